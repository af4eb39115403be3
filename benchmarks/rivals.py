"""What a user would build instead, as an emission, so that it gets the same chain and scoring."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from harhmm.emissions import Emission, Examples

_KERNELS = 2_000  # a fifth of aeon's default, which would take hours on two cores
_MOST_WINDOWS = 10_000


class MiniRocket(Emission):
    """aeon's MiniRocket on raw windows, with a ridge classifier whose scores pass a softmax."""

    def __init__(self, n_states: int, n_features: int, channels: int = 6) -> None:
        super().__init__(n_states, n_features)
        self._channels = channels
        self._parts: Any = None

    def _windows(self, features: Tensor) -> Any:
        return features.nan_to_num(0.0).numpy().reshape(len(features), self._channels, -1)

    def initialize(self, examples: Examples) -> None:
        from aeon.transformations.collection.convolution_based import MiniRocket as Transform
        from scipy.optimize import minimize_scalar
        from sklearn.linear_model import RidgeClassifierCV
        from sklearn.preprocessing import StandardScaler

        every = 1 + len(examples.states) // _MOST_WINDOWS
        features, states = examples.features[::every], examples.states[::every]
        transform, scaler = Transform(n_kernels=_KERNELS, random_state=0), StandardScaler()
        values = scaler.fit_transform(transform.fit_transform(self._windows(features)))
        ridge = RidgeClassifierCV(np.logspace(0, 4, 5)).fit(values, states.numpy())
        self._parts = transform, scaler, ridge, 1.0
        scores = self._scores(values)
        loss = torch.nn.functional.cross_entropy
        best = minimize_scalar(lambda gain: float(loss(gain * scores, states)), bounds=(0.5, 5))
        self._parts = transform, scaler, ridge, float(best.x)

    def _scores(self, values: Any) -> Tensor:
        scores = torch.from_numpy(self._parts[2].decision_function(values)).float()
        return torch.stack([-scores, scores], 1) if scores.ndim == 1 else scores

    def forward(self, features: Tensor) -> Tensor:
        transform, scaler, _, gain = self._parts
        values = scaler.transform(transform.transform(self._windows(features)))
        return torch.log_softmax(gain * self._scores(values), 1)
