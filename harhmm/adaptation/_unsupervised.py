"""MAP adaptation on the model's own confident decoding.

Adapted to its own mistakes, a model would only confirm them. So the decoded runs are dealt into
parts, and each part is decoded anew by a model that was adapted on the other parts alone. The
general model keeps half of the say, since a wearer need not do an activity the same way twice.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from harhmm.adaptation._map import with_labels
from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._recording import UNLABELLED, Array
from harhmm.data._windows import Windows, per_recording
from harhmm.models._activity import ActivityModel
from harhmm.models._anchoring import FEWEST_GUESSED
from harhmm.training._batches import log_emissions
from harhmm.training._recipe import Recipe

if TYPE_CHECKING:
    from harhmm.training._runner import Runner

_PARTS = 3


def _parts(answers: Array) -> Array:
    """Each activity's runs go to the parts in turn."""
    parts = np.zeros_like(answers)
    opens = np.diff(answers, prepend=-1) != 0
    for activity in np.unique(answers):
        parts[answers == activity] = opens[answers == activity].cumsum() % _PARTS
    return parts


def without_labels(
    general: ActivityModel,
    corpus: Sequence[Windows],
    settings: AdaptSettings,
    recipe: Recipe,
    seed: int,
    runner: "Runner | None" = None,
) -> ActivityModel:
    """Improve the decoding for `settings.rounds`, then adapt on all of it."""

    def adapted(posteriors: Array, usable: Array | bool) -> ActivityModel:
        confident = visible & usable & (posteriors.max(1) >= settings.min_confidence)
        labels = per_recording(corpus, np.where(confident, posteriors.argmax(1), UNLABELLED))
        guessed = [replace(windows, labels=own) for windows, own in labels]
        if not any(windows.labelled.any() for windows in guessed):
            return general.clone()
        return with_labels(general, guessed, settings, recipe, seed, runner, FEWEST_GUESSED)

    def scores(model: ActivityModel) -> torch.Tensor:
        return torch.cat([log_emissions(model, windows) for windows in corpus])

    general_scores = scores(general)
    visible = np.concatenate([windows.visible for windows in corpus])
    lengths = torch.from_numpy(np.concatenate([windows.lengths for windows in corpus]))

    def decoded(own: torch.Tensor) -> Array:
        return (
            general.decode_scores((own + general_scores) / 2, lengths.to(own.device))[1]
            .cpu()
            .numpy()
        )

    posteriors = decoded(general_scores)
    for _ in range(settings.rounds):
        parts, before = _parts(posteriors.argmax(1)), posteriors.copy()
        for part in np.unique(parts):
            own = parts == part
            posteriors[own] = decoded(scores(adapted(before, ~own)))[own]
    return adapted(posteriors, True)
