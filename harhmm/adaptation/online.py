"""Adapt window by window, without labels or with them."""

from collections.abc import Sequence

import numpy as np

from harhmm.adaptation.settings import AdaptSettings
from harhmm.data.recording import Array
from harhmm.data.windows import Windows
from harhmm.models.activity import ActivityModel
from harhmm.models.recursive import RecursiveEstimator
from harhmm.training.batches import projected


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
    estimator, posteriors = estimator_for(general, settings), []
    for windows in corpus:
        opens = np.roll(~np.isnan(windows.closes), 1)
        posteriors.append(
            estimator.run(projected(general, windows), opens, windows.labels, learn)[1]
        )
    return estimator.model(), posteriors
