"""Adapt window by window, with labels or without."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._torch.devices import dtype_of
from harhmm._types import Array
from harhmm.adaptation._base import Adaptation, Trial, first_share, is_gaussian, unlabelled
from harhmm.adaptation._recursive import RecursiveEstimator
from harhmm.adaptation._settings import AdaptSettings
from harhmm.data import Windows
from harhmm.models import HMM, members_of, scores_with_emission
from harhmm.training import chunks, project_windows, trellis_of

if TYPE_CHECKING:
    from harhmm.training import Runner

_KEYS = ("covariance_weight", "forgetting", "responsibilities", "min_confidence")


def online_estimator(general: HMM, settings: AdaptSettings) -> RecursiveEstimator:
    """Make an estimator that starts from the subject-independent model."""
    options = {key: getattr(settings, key) for key in _KEYS}
    return RecursiveEstimator(general, settings.prior_weight, back_off=True, **options)


class OnlineAdaptation(Adaptation):
    """Predicts each window, and then updates the Gaussians with it."""

    keys = frozenset({"fraction", "prior_weight", *_KEYS})
    scores_all_windows = True

    @classmethod
    def check(cls, settings: AdaptSettings, emission: nn.Module) -> None:
        if not is_gaussian(emission):
            name = type(emission).__name__
            raise InputError(f"adapt=online needs Gaussian emissions, and this model has {name}")
        super().check(settings, emission)

    def _run(
        self, corpus: list[Windows], learn: bool = True
    ) -> tuple[HMM, list[tuple[Array, ...]]]:
        """Return the final model, and each recording's results from `RecursiveEstimator.run`."""
        estimator, results = online_estimator(self.general, self.settings), []
        for windows in corpus:
            features = project_windows(self.general, windows)
            cuts = np.flatnonzero(np.diff(windows.visible)) + 1  # held-out windows teach nothing
            pieces = [
                estimator.run(
                    features[rows],
                    windows.opens[rows],
                    windows.labels[rows],
                    learn and bool(windows.visible[rows.start]),
                )
                for rows in map(slice, [0, *cuts], [*cuts, len(windows)])
            ]
            results.append(tuple(map(np.concatenate, zip(*pieces, strict=True))))
        return estimator.model(), results

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        return self._run(corpus)[0]

    @torch.no_grad()
    def _filtered(self, windows: Windows, scores: Array, posteriors: Array) -> Tensor:
        """Return the causal posteriors [window, activity] of the whole model."""
        hmm = self.general
        alone = members_of(hmm).names == ["emission"]
        if alone and self.settings.responsibilities == "independent":  # as in the paper
            return torch.from_numpy(posteriors)
        features = list(chunks(windows.features, hmm.device))
        emitted = torch.from_numpy(scores).to(hmm.device, dtype_of(hmm.transitions))
        pairs = zip(emitted.split(list(map(len, features))), features, strict=True)
        fused = torch.cat([scores_with_emission(hmm, *pair) for pair in pairs])
        filtered: Tensor = trellis_of(hmm.transitions, fused, windows.lengths).filter()
        return filtered @ hmm.transitions.membership()

    def test(self, corpus: list[Windows], seed: int, runner: "Runner") -> Trial:
        """Compare the causal filter while it learns with the same filter frozen."""
        everything = [replace(w, visible=np.ones(len(w), bool)) for w in unlabelled(corpus)]
        given, answers = first_share(everything, self.fraction), {}
        for column, learn in (("predicted_before", False), ("predicted", True)):
            adapted, results = self._run(given, learn)
            filtered = (self._filtered(w, *r) for w, r in zip(corpus, results, strict=True))
            answers[column] = [(posteriors.argmax(1), posteriors) for posteriors in filtered]
        return Trial(adapted, corpus, answers)
