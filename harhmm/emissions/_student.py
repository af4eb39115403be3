"""Emissions with heavy tails."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._parts.parameters import checked_values, estimate
from harhmm._torch.devices import to_float64
from harhmm.emissions._base import Emission, Examples, Statistics, centre_and_spread
from harhmm.emissions._gaussian import Gaussian

_INITIAL_DEGREES, _MIN_DEGREES, _MAX_DEGREES = 5.0, 0.5, 500.0
_FAR = 20.0  # robust standard deviations from the median


def _robust_weights(features: Tensor) -> Tensor:
    """Weigh windows [window] so that none adds more to a variance than one at `_FAR` would."""
    centre, spread = centre_and_spread(features := to_float64(features))
    distances = ((features - centre) / spread).nan_to_num(0.0).abs().amax(1)
    return (_FAR / distances.clamp(min=_FAR)).square()


class StudentT(Emission, rebuildable=True):
    """A multivariate Student t for each state, which is robust to outliers. NaN is missing.

    It is a Gaussian whose precision each window multiplies by a hidden gamma-distributed factor.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        covariance: the form of the scale matrices: "diag", "full", or "tied" for a shared one.
        variance_floor: the least variance in any direction, as a fraction of the data's.
        degrees_of_freedom: fixed at this value; if None, each state learns its own.

    Attributes:
        means: [state, feature]. This and the next two may be assigned.
        scales: the scale matrices; [state, feature] for "diag", [state, feature, feature] for
            "full", and [feature, feature] for "tied".
        degrees_of_freedom: [state].

    Examples:
        >>> cauchy = StudentT(1, 1, degrees_of_freedom=1)
        >>> cauchy.means, cauchy.scales = [[0.0]], [[1.0]]
        >>> round(1 / cauchy(torch.zeros(1, 1)).exp().item(), 4)
        3.1416
    """

    takes_rows = takes_any_precision = True
    estimate_names = ("means", "scales", "degrees_of_freedom")
    log_degrees: Tensor

    def __init__(
        self,
        n_states: int,
        n_features: int,
        covariance: str = "diag",
        variance_floor: float = 1e-6,
        degrees_of_freedom: float | None = None,
    ) -> None:
        super().__init__(n_states, n_features)
        initial = _INITIAL_DEGREES if degrees_of_freedom is None else degrees_of_freedom
        require_range("degrees_of_freedom", initial, 1e-2, 1e6)
        self.gaussian = Gaussian(n_states, n_features, covariance, variance_floor)
        logs = torch.full((n_states,), math.log(initial))
        if degrees_of_freedom is None:
            self.log_degrees = nn.Parameter(logs)
        else:
            self.register_buffer("log_degrees", logs)
        self.set_fit_state("blank")

    @property
    def means(self) -> Tensor:
        """[state, feature]; may be assigned."""
        return self.gaussian.means

    @means.setter
    def means(self, value: Any) -> None:
        self.gaussian.means = value

    @property
    def scales(self) -> Tensor:
        """The scale matrices, shaped as a `Gaussian`'s covariances; may be assigned."""
        return self.gaussian.covariances

    @scales.setter
    def scales(self, value: Any) -> None:
        self.gaussian.covariances = value

    @property
    def degrees_of_freedom(self) -> Tensor:
        """[state]; may be assigned."""
        return estimate(self.log_degrees.exp(), self.log_degrees)

    @degrees_of_freedom.setter
    def degrees_of_freedom(self, value: Any) -> None:
        if ((degrees := checked_values("degrees_of_freedom", value, self.log_degrees)) <= 0).any():
            raise InputError("degrees_of_freedom must be positive")
        self.log_degrees.data.copy_(degrees.log())

    def _terms(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The Gaussian's normalisers and distances, nu / 2, and each row's observed dimension."""
        parts = zip(*self.gaussian.normalisers_and_distances(rows), strict=True)
        normalisers, distances = (torch.cat(chunks) for chunks in parts)
        return (
            normalisers,
            distances,
            to_float64(self.log_degrees).exp() / 2,
            (~rows.isnan()).sum(1),
        )

    def _half_dimensions(self, half_nu: Tensor) -> Tensor:
        """[n_features + 1, 1]: half of each number of features that a row may have."""
        return (
            torch.arange(self.n_features + 1, device=half_nu.device, dtype=half_nu.dtype)[:, None]
            / 2
        )

    def forward(self, features: Tensor) -> Tensor:
        self._check(features)
        normalisers, distances, half_nu, n_observed = self._terms(
            features.reshape(-1, self.n_features)
        )
        extra = self._half_dimensions(half_nu)
        constants = (half_nu + extra).lgamma() - half_nu.lgamma() - extra * half_nu.log()
        scores = (
            normalisers
            + constants[n_observed]
            - (half_nu + extra[n_observed]) * (distances / (2 * half_nu)).log1p()
        )
        return scores.to(self.log_degrees.dtype).view(*features.shape[:-1], self.n_states)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # Those of the Gaussian, with each window weighted by its expected precision factor.
        _, distances, half_nu, n_observed = self._terms(features)
        weights = to_float64(posteriors) * (n_observed > 0)[:, None]
        shapes, rates = half_nu + self._half_dimensions(half_nu), half_nu + distances / 2
        factors = shapes[n_observed] / rates
        if self.gaussian.covariance == "diag":
            moments = self.gaussian.statistics(features, weights * factors)
            divisors = weights.T @ to_float64(~features.isnan())
        else:
            moments = self.gaussian.weighted_statistics(features, weights * factors, weights)
            divisors = weights.sum(0)[:, None].expand(-1, self.n_features)
        gaps = factors - shapes.digamma()[n_observed] + rates.log() - 1
        return moments | {
            "divisors": divisors,
            "occupancy": weights.sum(0),
            "gaps": (weights * gaps).sum(0),
        }

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        self.gaussian.update(statistics)
        if not self.log_degrees.requires_grad:
            return
        # Half the degrees solve log(h) - digamma(h) = gap, by Minka's generalised Newton steps.
        gap = (statistics["gaps"] / statistics["occupancy"]).clamp(min=1e-9)
        half_nu = 0.5 / gap
        for _ in range(5):
            slope = half_nu**2 * (1 / half_nu - half_nu.polygamma(1))
            half_nu = 1 / (1 / half_nu + (half_nu.log() - half_nu.digamma() - gap) / slope)
        degrees = (2 * half_nu).clamp(_MIN_DEGREES, _MAX_DEGREES)
        self.log_degrees.copy_(
            degrees.log().where(statistics["occupancy"] > 1e-8, self.log_degrees)
        )

    def adopt_units(self, features: Tensor) -> None:
        self.gaussian.adopt_units(features)

    def cold_update(self, features: Tensor, posteriors: Tensor) -> None:
        self.gaussian.cold_update(features, posteriors * _robust_weights(features)[:, None])
        if self.log_degrees.requires_grad:
            self.log_degrees.data.fill_(math.log(_INITIAL_DEGREES))
        for _ in range(3):
            super().cold_update(features, posteriors)

    def initialize(self, examples: Examples) -> None:
        weights = _robust_weights(examples.features)
        weights = weights if examples.weights is None else weights * examples.weights
        self.gaussian.initialize(examples._replace(weights=weights))

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        half_nu = self.degrees_of_freedom[states].cpu().double() / 2
        factors = torch._standard_gamma(half_nu, generator) / half_nu  # noqa: SLF001
        noise = torch.randn(len(states), self.n_features, generator=generator)
        return self.gaussian.from_noise(states, noise / factors.sqrt()[:, None])

    def reorder_states(self, order: Tensor) -> None:
        self.gaussian.reorder_states(order)
        self.log_degrees.data = self.log_degrees.data[order]

    def means_given(self, rows: Tensor) -> Tensor:
        return self.means[None]
