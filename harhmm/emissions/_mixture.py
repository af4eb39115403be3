"""A mixture of Gaussians for each state."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import require_range
from harhmm._parts.kmeans import kmeans
from harhmm._parts.parameters import checked_probabilities, checked_values, estimate
from harhmm._torch.devices import to_float64
from harhmm.emissions._base import Emission, Examples, Statistics, accumulate, unit_free
from harhmm.emissions._gaussian import Gaussian, chunk_rows


class GaussianMixture(Emission, rebuildable=True):
    """log sum_m weight[state, m] N(x; mean[state, m], covariance[state, m]).

    `components` holds the Gaussians, state after state, and takes the other arguments.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        n_components: the Gaussians of each state.
        covariance: "diag", "full", or "tied" for one full matrix that all states share.
        variance_floor: the least variance in any direction, as a fraction of the data's.
        shrinkage: how far each update pulls a covariance toward the pooled one, from 0 to 1.
        mean_prior, mean_weight: EM adds `mean_weight` windows at this mean to each Gaussian.

    Attributes:
        weights: [state, component], with rows that add up to 1. This and the next two may be
            assigned.
        means: [state, component, feature].
        covariances: [state, component, feature] for "diag", [state, component, feature, feature]
            for "full", and [feature, feature] for "tied".

    Examples:
        >>> GaussianMixture(3, 2, n_components=4).weights.shape
        torch.Size([3, 4])
    """

    takes_rows = takes_any_precision = True
    estimate_names = ("weights", "means", "covariances")

    def __init__(
        self,
        n_states: int,
        n_features: int,
        n_components: int = 2,
        covariance: str = "diag",
        variance_floor: float = 1e-6,
        shrinkage: float = 0.0,
        mean_prior: Any = None,
        mean_weight: float = 0.0,
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("n_components", n_components, 1)
        options = covariance, variance_floor, shrinkage, mean_prior, mean_weight
        self.components = Gaussian(n_states * n_components, n_features, *options)
        self.logits = nn.Parameter(torch.zeros(n_states, n_components))
        self.set_fit_state("default")

    @property
    def weights(self) -> Tensor:
        """[state, component]; may be assigned."""
        return estimate(self.logits.softmax(1), self.logits)

    @weights.setter
    def weights(self, value: Any) -> None:
        weights = checked_probabilities("weights", value, self.logits)
        self.logits.data.copy_(weights.clamp(min=1e-30).log())

    @property
    def means(self) -> Tensor:
        """[state, component, feature]; may be assigned."""
        values = torch.unflatten(self.components.means, 0, self.logits.shape)
        return estimate(values, self.components.offsets)

    @means.setter
    def means(self, value: Any) -> None:
        self.components.means = checked_values("means", value, to_float64(self.means)).flatten(0, 1)

    @property
    def covariances(self) -> Tensor:
        """As a `Gaussian`'s, with [state, component] in front unless tied; may be assigned."""
        values = self.components.covariances
        if self.components.covariance != "tied":
            values = torch.unflatten(values, 0, self.logits.shape)
        return estimate(values, self.components.log_scales, self.components.lower)

    @covariances.setter
    def covariances(self, value: Any) -> None:
        given = checked_values("covariances", value, to_float64(self.covariances))
        self.components.covariances = given.reshape(self.components.covariances.shape)

    def n_free_values(self, name: str) -> int:
        return self.logits.numel() - self.n_states

    def _joint(self, features: Tensor) -> Tensor:
        """Joint log densities [..., component, state], as torch sums a short last axis slowly."""
        scores: Tensor = self.components(features).unflatten(-1, self.logits.shape)
        return (scores + self.logits.log_softmax(1)).mT.contiguous()

    def forward(self, features: Tensor) -> Tensor:
        chunks = features.reshape(-1, features.shape[-1]).split(
            chunk_rows(features, self.logits.numel())
        )
        scores = torch.cat([self._joint(chunk).logsumexp(-2) for chunk in chunks])
        return scores.view(*features.shape[:-1], self.n_states)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # The components' statistics, and each one's occupancy.
        total, step = Statistics(), chunk_rows(features, self.logits.numel())
        for rows, weights in zip(features.split(step), posteriors.split(step), strict=True):
            gammas = to_float64(self._joint(rows).softmax(-2) * weights[:, None]).mT.flatten(1)
            total = accumulate(
                total, self.components.statistics(rows, gammas) | {"occupancy": gammas.sum(0)}
            )
        return total

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        self.components.update(statistics)
        self.logits.copy_((statistics["occupancy"].view_as(self.logits) + 1e-10).log())

    def adopt_units(self, features: Tensor) -> None:
        self.components.adopt_units(features)

    def cold_update(self, features: Tensor, posteriors: Tensor) -> None:
        rows, states = (posteriors > 0.3).nonzero().T
        self.initialize(Examples(features[rows], states))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Cluster each state's examples.
        count = self.logits.shape[1]
        components = examples.states * count
        for state in examples.states.unique():
            members = examples.states == state
            components[members] += kmeans(
                unit_free(examples.features[members]), count, examples.seed
            )[1]
        self.components.initialize(examples._replace(states=components))
        self.logits.copy_(
            (components.bincount(minlength=self.logits.numel()) + 1).log().view_as(self.logits)
        )

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        # Draw a component for each of the states [window], and features from it.
        components = torch.multinomial(self.weights[states].cpu(), 1, generator=generator)[:, 0]
        return self.components.sample(
            states * self.logits.shape[1] + components.to(states.device), generator
        )

    def means_given(self, rows: Tensor) -> Tensor:
        return (self.weights[..., None] * self.means).sum(1)[None]
