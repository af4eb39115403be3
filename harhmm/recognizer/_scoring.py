"""Compare the segments that `predict` would write with the labels, by time."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from harhmm._errors import InputError, require_choice
from harhmm._types import Array
from harhmm.data import Windows, activity_key
from harhmm.features import FeatureExtractor
from harhmm.recognizer._timeline import Decoded, named, spans


def _holding(starts: Array, ends: Array, moments: Array) -> Array:
    """Return for each moment the interval that it lies in, or -1."""
    before = np.searchsorted(starts, moments, "right") - 1
    return np.where((before >= 0) & (moments < ends[before]), before, -1)


def seconds_beside_truth(
    windows: Windows, extractor: FeatureExtractor, names: Sequence[str], decoded: Decoded
) -> pd.DataFrame:
    """Add up the `seconds` of each pair of `truth` and `predicted`, which is "" for no answer.

    Time that is nearest to a window which is not visible is not scored.
    """
    bouts = windows.bouts
    if bouts is None or not len(bouts.labels):
        return pd.DataFrame(columns=["subject", "truth", "predicted", "seconds"])
    starts, ends, segments = spans(windows, extractor, decoded)
    centres = windows.starts + extractor.window_s / 2
    between = (centres[1:] + centres[:-1]) / 2
    changes = between[np.diff(windows.visible)]
    edges = np.unique(np.concatenate([bouts.starts, bouts.ends, starts, ends, changes]))
    moments = (edges[1:] + edges[:-1]) / 2
    bout, segment = _holding(bouts.starts, bouts.ends, moments), _holding(starts, ends, moments)
    spelling = {activity_key(name): name for name in names}
    truths = np.array([spelling.get(activity_key(name), name) for name in bouts.activities], object)
    table = pd.DataFrame({
        "subject": windows.subject,
        "truth": truths[bouts.labels[bout]],
        "predicted": np.where(segment >= 0, named(names, segments.activities[segment]), ""),
        "seconds": np.diff(edges),
    })  # fmt: skip
    scored = table[(bout >= 0) & windows.visible[np.searchsorted(between, moments)]]
    return scored.groupby(["subject", "truth", "predicted"], as_index=False).sum()


def renamed(
    windows: pd.DataFrame, seconds: pd.DataFrame, known: Sequence[str], rename: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Rename activities in the two tables of an evaluation, and among those that a model knows."""
    labels = [*windows["truth"].dropna().unique(), *seconds["truth"].unique()]
    spelling = {activity_key(name): name for name in (*labels, *known)}
    new: dict[str, str] = {}
    for old, name in rename.items():
        old = spelling.get(activity_key(str(old)), old)
        require_choice("activity to rename", old, spelling.values())
        new[old] = spelling.setdefault(activity_key(name), name) if name else ""
    answers = {old: name for old, name in new.items() if name}  # a dropped answer is just wrong
    windows, seconds = (t.replace({"truth": new, "predicted": answers}) for t in (windows, seconds))
    windows["truth"] = windows["truth"].mask(windows["truth"] == "")
    names = list(dict.fromkeys(answers.get(name, name) for name in known))
    if len(labels) and not set(names) & set(windows["truth"]):
        raise InputError(
            f"the labels ({', '.join(dict.fromkeys(labels))}) and the model ({', '.join(known)}) "
            "share no activity; the option rename maps names"
        )
    return windows, seconds[seconds["truth"] != ""], names
