"""Ponce et al.'s test for activities that a model has never seen."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from harhmm._errors import InputError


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
