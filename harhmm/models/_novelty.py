"""Ponce et al.'s test for activities that a model has never seen."""

import torch
from torch import Tensor, nn


class NoveltyDetector(nn.Module):
    """A window is unknown if it lies farther from every centre than training windows usually do."""

    centres: Tensor
    radius: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centres", torch.empty(0))
        self.register_buffer("radius", torch.tensor(torch.inf))

    def _distances(self, features: Tensor) -> Tensor:
        return torch.cdist(features.nan_to_num(0.0), self.centres).amin(1)

    @torch.no_grad()
    def fit(self, features: Tensor, centres: Tensor, deviations: float = 1.5) -> None:
        """The radius is the `reach` of these features."""
        self.centres = centres.detach().to(features, copy=True)
        self.radius = self.reach(features, deviations)

    def reach(self, features: Tensor, deviations: float) -> Tensor:
        """The mean distance to the nearest centre, plus so many deviations."""
        distances = self._distances(features)
        return distances.mean() + deviations * distances.std(correction=0)

    def forward(self, features: Tensor) -> Tensor:
        """[window, feature] to [window], True where unknown."""
        return self._distances(features) > self.radius
