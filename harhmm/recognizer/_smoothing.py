"""Smooth the predictions of any classifier with an HMM."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from harhmm._errors import counted
from harhmm._types import Array
from harhmm.data import read_confusion, read_scores
from harhmm.models import WOHMM


def _kept(labels: Array | None) -> Array | None:
    """Choose the labels that the answer repeats, and say so. Complete ones only calibrate."""
    if labels is None or not (count := int((labels >= 0).sum())):
        return None
    if count == len(labels):
        message = "every row has a label; the labels calibrate the model, and fix no row's answer"
    else:
        message = f"the answer repeats the label in {counted(count)}; leave those out of any score"
    warnings.warn(message, stacklevel=3)
    return None if count == len(labels) else labels


def smooth(
    scores: Any, *, labels: Any = None, confusion: Any = None, decoder: str = "posterior"
) -> pd.DataFrame:
    """Smooth a classifier's predictions over time with an HMM.

    Args:
        scores: a file, DataFrame or array with a column for each activity, of probabilities, logits
            or votes. A column `label` may hold some true labels; a column `recording` or `subject`
            starts a new sequence wherever it changes.
        labels: the true activity of each row, None where it is not known; or a file of them.
            They calibrate the model. Unless every row has one, those rows also keep theirs.
        confusion: [true, predicted] counts or shares, from predictions out of fold.
        decoder: "posterior", "viterbi", or "revise", which changes only low-confidence rows.

    Returns:
        A table of `activity, confidence`, row for row.
    """
    activities, values, lengths, codes = read_scores(scores, labels)
    counts = None if confusion is None else read_confusion(confusion, activities)
    model = WOHMM(len(activities), counts)
    model.fit(values, lengths, labels=codes)
    predictions, posteriors = model.decode(values, lengths, labels=_kept(codes), decoder=decoder)
    is_frame = isinstance(scores, pd.DataFrame)
    numbered = activities == [str(n) for n in range(len(activities))]
    return pd.DataFrame(
        {
            "activity": predictions if numbered else np.array(activities, object)[predictions],
            "confidence": posteriors[np.arange(len(predictions)), predictions]
            .astype(np.float64)
            .round(4),
        },
        index=scores.index if is_frame else None,
    )
