"""Adapt window by window, without labels or with them."""

from collections.abc import Sequence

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
        posteriors.append(estimator.run(features, windows.opens, windows.labels, learn)[1])
    return estimator.model(), posteriors
