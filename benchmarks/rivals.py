"""What a user would build instead, as an emission, so that it gets the same chain and scoring."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot

from harhmm.emissions import Emission, Examples

_KERNELS = 2_000  # a fifth of aeon's default, which would take hours on two cores
_MOST_WINDOWS = 10_000
_PENALTIES = (10.0, 100.0, 1e3, 1e4)


class MiniRocket(Emission):
    """aeon's MiniRocket on raw windows, with a ridge classifier whose scores pass a softmax."""

    def __init__(self, n_states: int, n_features: int, channels: int = 6) -> None:
        super().__init__(n_states, n_features)
        self._channels = channels

    def _windows(self, features: Tensor) -> Any:
        return features.nan_to_num(0.0).numpy().reshape(len(features), self._channels, -1)

    def initialize(self, examples: Examples) -> None:
        from aeon.transformations.collection.convolution_based import MiniRocket as Transform
        from scipy.optimize import minimize_scalar

        every = 1 + len(examples.states) // _MOST_WINDOWS
        features, states = examples.features[::every], examples.states[::every]
        self._transform = Transform(n_kernels=_KERNELS, random_state=0)
        values = torch.from_numpy(self._transform.fit_transform(self._windows(features)))
        self._mean, self._deviation = values.mean(0), values.std(0).clamp(min=1e-6)
        values = (values - self._mean) / self._deviation
        targets = 2.0 * one_hot(states, self.n_states) - 1
        self._bias = targets.mean(0)
        # The last fifth of the windows, which is other subjects', chooses the penalty and the gain.
        cut = len(values) * 4 // 5
        (gram, sums), (more_gram, more_sums) = (
            (
                (values[at].T @ values[at]).double(),
                (values[at].T @ (targets[at] - self._bias)).double(),
            )
            for at in (slice(cut), slice(cut, None))
        )
        trials = []
        for penalty in _PENALTIES:
            scores = values[cut:] @ _ridge(gram, sums, penalty) + self._bias
            best = minimize_scalar(partial(_loss, scores, states[cut:]), bounds=(0.5, 10))
            trials.append((best.fun, penalty, float(best.x)))
        _, penalty, self._gain = min(trials)
        self._weights = _ridge(gram + more_gram, sums + more_sums, penalty)

    def forward(self, features: Tensor) -> Tensor:
        values = torch.from_numpy(self._transform.transform(self._windows(features)))
        scores = (values - self._mean) / self._deviation @ self._weights + self._bias
        return torch.log_softmax(self._gain * scores, 1)


def _ridge(gram: Tensor, sums: Tensor, penalty: float) -> Tensor:
    factor = torch.linalg.cholesky(gram + penalty * torch.eye(len(gram)))
    return torch.cholesky_solve(sums, factor).float()


def _loss(scores: Tensor, states: Tensor, gain: float) -> float:
    return float(cross_entropy(gain * scores, states))
