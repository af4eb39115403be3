"""Adapt window by window, without labels or with them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._recording import Array
from harhmm.data._windows import Windows
from harhmm.models._activity import ActivityModel
from harhmm.models._ragged import Ragged
from harhmm.models._recursive import RecursiveEstimator
from harhmm.training._batches import chunks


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
        with torch.no_grad():
            inputs = torch.cat([general.inputs(part) for part in chunks(general, windows.features)])
        features = inputs[:, : general.n_projected]
        cuts = np.flatnonzero(np.diff(windows.visible)) + 1  # held-out windows are only predicted
        parts = [
            estimator.run(
                features[at],
                windows.opens[at],
                windows.labels[at],
                learn and bool(windows.visible[at.start]),
            )
            for at in map(slice, [0, *cuts], [*cuts, len(windows)])
        ]
        scores, own = map(np.concatenate, zip(*parts, strict=True))
        posteriors.append(
            own
            if general.second_opinion is None
            else _with_opinion(general, scores, inputs, windows)
        )
    return estimator.model(), posteriors


@torch.no_grad()
def _with_opinion(model: ActivityModel, scores: Array, inputs: Tensor, windows: Windows) -> Array:
    """The filtered posteriors, if the network's scores join those of the learning Gaussians."""
    both = model.emission_scale * (torch.from_numpy(scores).to(inputs) + model.opinion_in(inputs))
    ragged = Ragged(torch.from_numpy(windows.lengths).to(inputs.device))
    return (ragged.filter(both, *model.chain()) @ model.graph.membership()).cpu().numpy()
