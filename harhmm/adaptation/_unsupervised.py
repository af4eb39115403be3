"""MAP adaptation on the model's own confident decoding.

Adapted to its own mistakes, a model would only confirm them. So the decoded bouts are dealt into
folds, and each fold is decoded anew by a model that was adapted on the other folds alone. The
subject-independent model keeps half of the weight, since a wearer need not do an activity the same
way twice.
"""

import copy
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from harhmm._types import Array
from harhmm.adaptation._map import MAPAdaptation
from harhmm.adaptation._settings import MIN_DECODED
from harhmm.adaptation._splits import Split, first_share
from harhmm.data import UNLABELLED, Windows, per_recording
from harhmm.models import (
    HMM,
)
from harhmm.training import score_windows, trellis_of

if TYPE_CHECKING:
    from harhmm.training import Runner

_FOLDS = 3


def _folds(answers: Array) -> Array:
    """Deal each activity's bouts to the folds in turn, and return each window's fold."""
    folds = np.zeros_like(answers)
    opens = np.diff(answers, prepend=-1) != 0
    for activity in np.unique(answers):
        folds[answers == activity] = opens[answers == activity].cumsum() % _FOLDS
    return folds


class UnsupervisedAdaptation(MAPAdaptation):
    """Improves the decoding by cross-adaptation for some rounds, and then adapts on all of it."""

    keys = MAPAdaptation.keys | {"min_confidence", "rounds"}
    needs_labels, ignores_labels, scores_all_windows = False, True, True

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return first_share(corpus, self.fraction), corpus

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        visible = np.concatenate([windows.visible for windows in corpus])
        lengths = np.concatenate([windows.lengths for windows in corpus])

        def adapted(posteriors: Array, usable: Array | bool) -> HMM:
            confident = visible & usable & (posteriors.max(1) >= self.settings.min_confidence)
            if not confident.any():
                return copy.deepcopy(self.general)
            labels = per_recording(corpus, np.where(confident, posteriors.argmax(1), UNLABELLED))
            decoded = [replace(windows, labels=guesses) for windows, guesses in labels]
            return self._fit(self.general, decoded, MIN_DECODED, runner)

        def scores(hmm: HMM) -> torch.Tensor:
            return torch.cat([score_windows(hmm, w.features, w.lengths) for w in corpus])

        def posteriors_under(adapted_scores: torch.Tensor) -> Array:
            trellis = trellis_of(
                self.general.transitions, (adapted_scores + general_scores) / 2, lengths
            )
            return np.asarray(trellis.decode()[1].cpu().numpy())

        general_scores = scores(self.general)
        posteriors = posteriors_under(general_scores)
        for _ in range(self.settings.rounds):
            folds, before = _folds(posteriors.argmax(1)), posteriors.copy()
            for fold in np.unique(folds):
                held_out = folds == fold
                anew = posteriors_under(scores(adapted(before, ~held_out)))
                posteriors[held_out] = anew[held_out]
        return adapted(posteriors, True)
