"""Adapt window by window, without labels or with them."""

from collections.abc import Sequence

import numpy as np

from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._recording import Array
from harhmm.data._windows import Windows
from harhmm.models._activity import ActivityModel
from harhmm.models._recursive import RecursiveEstimator
from harhmm.training._batches import projected


def estimator_for(general: ActivityModel, settings: AdaptSettings) -> RecursiveEstimator:
    """One that starts from the general model."""
    return RecursiveEstimator(
        general,
        settings.prior_weight,
        covariance_weight=settings.covariance_weight,
        forgetting=settings.forgetting,
        responsibilities=settings.responsibilities,
        min_confidence=settings.min_confidence,
        anchored=True,
    )


def online(
    general: ActivityModel, corpus: Sequence[Windows], settings: AdaptSettings, learn: bool = True
) -> tuple[ActivityModel, list[Array]]:
    """The model at the end, and each recording's posteriors [window, activity].

    Each window's posterior is from before it was learned; unless `learn`, none is.
    """
    estimator = estimator_for(general, settings)
    posteriors = []
    for windows in corpus:
        features = projected(general, windows)
        # Held-out windows are only predicted.
        cuts = np.flatnonzero(np.diff(windows.visible)) + 1
        parts = [
            estimator.run(
                features[at],
                windows.opens[at],
                windows.labels[at],
                learn and bool(windows.visible[at.start]),
            )[1]
            for at in map(slice, [0, *cuts], [*cuts, len(windows)])
        ]
        posteriors.append(np.concatenate(parts))
    return estimator.model(), posteriors
