"""How far to trust an answer: Platt scaling, and Ponce et al.'s test for unknown activities."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from harhmm._errors import InputError

UNCALIBRATED = torch.tensor([1.0, 0.0])


def confidence(posteriors: Tensor, calibration: Tensor) -> Tensor:
    """Return sigmoid(slope * logit(posterior) + intercept), for a calibration of those two."""
    slope, intercept = calibration.tolist()
    return torch.sigmoid(slope * posteriors.logit(1e-6) + intercept)


def calibrate(posteriors: Tensor, right: Tensor) -> Tensor:
    """Fit the slope and the intercept to validation answers, by Newton's method."""
    inputs = torch.stack([posteriors.logit(1e-6), torch.ones_like(posteriors)], 1).double()
    # Softened targets and a small ridge keep the fit finite when every answer is right.
    hits, misses = right.sum(), (~right).sum()
    targets = torch.where(right, (hits + 1) / (hits + 2), 1 / (misses + 2)).double()
    weights = inputs.new_zeros(2)
    ridge = torch.diag(torch.tensor([1.0, 0.01])).to(inputs)
    for _ in range(30):
        predicted = (inputs @ weights).sigmoid()
        hessian = inputs.T @ (inputs * (predicted * (1 - predicted))[:, None]) + ridge
        weights -= torch.linalg.solve(hessian, inputs.T @ (predicted - targets) + ridge @ weights)
        weights[0].clamp_(min=0)
    if not weights[0]:  # the posteriors say nothing, so every answer gets the same confidence
        weights[1] = targets.mean().logit()
    return weights.float()


class NoveltyDetector(NamedTuple):
    """A window is unknown if its projected features lie outside a radius around every centre."""

    centres: Tensor = torch.empty(0)
    radius: Tensor = torch.tensor(torch.inf)

    def _distances(self, features: Tensor) -> Tensor:
        if not len(self.centres):
            raise InputError("a checkpoint cannot tell unknown activities; use the finished model")
        return torch.cdist(features.nan_to_num(0.0), self.centres.to(features)).amin(1)

    def enclosing(self, features: Tensor, deviations: float) -> Self:
        """Set the radius to these windows' mean distance, plus so many standard deviations."""
        distances = self._distances(features)
        return self._replace(radius=(distances.mean() + deviations * distances.std(0, False)).cpu())

    def __call__(self, features: Tensor) -> Tensor:
        """Map [window, feature] to [window], True where unknown."""
        return self._distances(features) > self.radius
