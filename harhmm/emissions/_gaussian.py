"""Gaussian emissions with diagonal, full or tied covariance."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice, require_range
from harhmm._torch.devices import is_transformed, to_float64
from harhmm.emissions._base import Examples, Statistics, accumulate, centre_and_spread, rounded
from harhmm.emissions._moments import Moments, expected_statistics, has_missing, impute

COVARIANCES = ("diag", "full", "tied")
_LOG_TAU = math.log(math.tau)
_CHUNK_VALUES = 1 << 18  # temporaries of this size stay in a CPU's cache
_MIN_KERNEL_VALUES = 100_000
_NO_DATA = 1e-8  # a state with less occupancy keeps its parameters


def chunk_rows(features: Tensor, values_per_row: int) -> int:
    """How many windows to take at once, if each needs that many temporary values."""
    if is_transformed(features):
        return 1 << 60
    return max(64, (_CHUNK_VALUES if features.is_cpu else _CHUNK_VALUES << 7) // values_per_row)


class Gaussian(Moments, rebuildable=True):
    """log N(x; mean, covariance) for each state, with NaN features marginalised out.

    Parameters are kept relative to the training data's centre and spread, and scored by matrix
    products in float64. So an offset of a million costs no precision, and one learning rate fits.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        covariance: "diag", "full", or "tied" for one full matrix that all states share.
        variance_floor: the least variance in any direction, as a fraction of the data's.
        shrinkage: how far each update pulls a state's covariance toward the pooled one, 0 to 1.
        mean_prior, mean_weight: EM adds `mean_weight` windows at this mean to each state. It is a
            number, [feature] or [state, feature]; by default the data's centre.

    Attributes:
        means: [state, feature]. Like `covariances`, it may be assigned, and frozen or unfrozen with
            `requires_grad_`.
        covariances: [state, feature] for "diag", [state, feature, feature] for "full", and
            [feature, feature] for "tied".

    Examples:
        >>> gaussian = Gaussian(1, 1)
        >>> gaussian.means, gaussian.covariances = [[3.0]], [[4.0]]
        >>> round(gaussian(torch.tensor([[3.0]])).exp().item(), 4)
        0.1995
    """

    takes_rows = takes_any_precision = True
    prior_options = ("mean_weight",)
    estimate_names = ("means", "covariances")

    def __init__(
        self,
        n_states: int,
        n_features: int,
        covariance: str = "diag",
        variance_floor: float = 1e-6,
        shrinkage: float = 0.0,
        mean_prior: Any = None,
        mean_weight: float = 0.0,
    ) -> None:
        super().__init__(n_states, n_features)
        require_choice("covariance", covariance, COVARIANCES)
        require_range("variance_floor", variance_floor, 1e-12)
        require_range("shrinkage", shrinkage, 0, 1)
        self.covariance, self.variance_floor, self.shrinkage = covariance, variance_floor, shrinkage
        require_range("mean_weight", mean_weight, 0)
        if mean_prior is not None and not mean_weight:
            raise InputError("mean_prior needs a mean_weight above 0")
        self.mean_prior, self.mean_weight = mean_prior, mean_weight
        matrices = 1 if covariance == "tied" else n_states
        size = 0 if covariance == "diag" else n_features
        self.register_buffer("origin", torch.zeros(n_features))
        self.register_buffer("unit", torch.ones(n_features))
        self.offsets = nn.Parameter(torch.randn(n_states, n_features))
        # The Cholesky factor: the logarithm of its diagonal, and its lower triangle.
        self.log_scales = nn.Parameter(torch.zeros(matrices, n_features))
        self.lower = nn.Parameter(torch.zeros(matrices, size, size))
        self.set_fit_state("default")

    def _chunks(
        self, features: Tensor, values_per_row: int
    ) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Yield each chunk's slice, its standardised features with 0 for NaN, and any NaN mask."""
        if is_transformed(features):
            rows = self.standardise(features)
            yield slice(None), rows.nan_to_num(0.0), rows.isnan()
            return
        step = chunk_rows(features, values_per_row)
        any_missing = has_missing(features)
        if any_missing and self.covariance != "diag":
            slots = int(features.isnan().sum(1).remainder(self.n_features).max())
            step = max(1, min(step, (_CHUNK_VALUES << 4) // (self.n_states * slots**2 + 1)))
        for at in range(0, max(1, len(features)), step):
            rows = self.standardise(features[at : at + step])
            missing = rows.isnan() if any_missing else None
            yield (
                slice(at, at + step),
                rows if missing is None else rows.masked_fill(missing, 0),
                missing,
            )

    def forward(self, features: Tensor) -> Tensor:
        self._check(features)
        score = self._diagonal_scores if self.covariance == "diag" else self._full_scores
        parts = [
            rounded(part, self.offsets.dtype)
            for part in score(features.reshape(-1, self.n_features))
        ]
        scores = parts[0] if len(parts) == 1 else torch.cat(parts)
        return scores.contiguous().view(*features.shape[:-1], self.n_states)

    def _diagonal_scores(self, features: Tensor) -> Iterator[Tensor]:
        scales, means = self.factor_diagonal(), to_float64(self.offsets)
        linear, quadratic = means / scales**2, -0.5 / scales**2
        constant = -(
            0.5 * (means / scales) ** 2 + (scales * to_float64(self.unit)).log() + _LOG_TAU / 2
        )
        for _, rows, missing in self._chunks(features, self.n_features + self.n_states):
            base = (
                constant.sum(1, keepdim=True)
                if missing is None
                else constant @ to_float64(~missing).T
            )
            # With the windows along the columns, these narrow products run twice as fast.
            scores = torch.addmm(base, linear, rows.T)
            add = scores.addmm if is_transformed(rows) else scores.addmm_
            yield add(quadratic, (rows * rows).T).T

    def _full_scores(self, features: Tensor) -> Iterator[Tensor]:
        return (
            constant - 0.5 * distances
            for constant, distances in self.normalisers_and_distances(features)
        )

    def normalisers_and_distances(self, features: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Compute the two terms of the log density, on which other elliptical families build.

        Args:
            features: [window, feature].

        Returns:
            For one chunk of windows after another, the log normalisers and the squared Mahalanobis
            distances, both [window, state].
        """
        means, scales = to_float64(self.offsets), self.factor_diagonal()
        per_feature = to_float64(self.unit).log() + _LOG_TAU / 2
        if self.covariance == "diag":
            for _, rows, missing in self._chunks(features, self.n_features + self.n_states):
                present = torch.ones_like(rows) if missing is None else to_float64(~missing)
                terms = torch.cat([scales**-2, -2 * means / scales**2, (means / scales) ** 2], 1)
                distances = torch.cat([rows * rows, rows, present], 1) @ terms.T
                yield -present @ (scales.log() + per_feature).T, distances.clamp(min=0)
            return
        whitener = self.whitener()
        centres = (whitener @ means[..., None])[..., 0]
        constant = -scales.log().sum(1) - per_feature.sum()
        size = len(whitener) * self.n_features + self.n_states
        for _, rows, missing in self._chunks(features, size):
            if self.covariance == "tied":
                white = rows @ whitener[0].T
                distances = white.square().sum(1, keepdim=True) - 2 * white @ centres.T
                distances = distances + centres.square().sum(1)
            else:
                white = torch.addmm(-centres.flatten(), rows, whitener.flatten(0, 1).T)
                distances = white.square().view(rows.shape[0], *centres.shape).sum(2)
            normalisers = constant.expand_as(distances)
            if missing is not None:
                absent = missing.all(1, keepdim=True)
                partial = missing.any(1) & ~absent[:, 0]
                if is_transformed(rows):  # a trace cannot branch, and inference rejects the NaN
                    normalisers = normalisers.masked_fill(partial[:, None], torch.nan)
                elif partial.any():
                    imputed = impute(rows[partial, None] - means, missing[partial], whitener)
                    white = torch.einsum("sij,wsj->wsi", whitener, imputed.residuals)
                    log_det = imputed.factor.diagonal(dim1=2, dim2=3).log().sum(2)
                    dropped = missing[partial].to(rows.dtype) @ per_feature
                    normalisers = normalisers.index_put(
                        (partial,), constant + dropped[:, None] - log_det
                    )
                    distances = distances.index_put((partial,), white.square().sum(2))
                normalisers, distances = (
                    normalisers.masked_fill(absent, 0),
                    distances.masked_fill(absent, 0),
                )
            yield normalisers, distances

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # Counts [state, feature], and the sums of the standardised features and their squares.
        # With few features and many states, matrix products beat the kernel. On little data it
        # would never save the time that it takes to compile.
        pays = self.n_states < 3 * self.n_features and features.numel() >= _MIN_KERNEL_VALUES
        if self.covariance == "diag" and features.is_cpu and pays:
            from harhmm.emissions._kernels import (
                diagonal_statistics,  # Numba takes a moment to import
            )

            self._check(features)
            return diagonal_statistics(features, posteriors, self.origin, self.unit)
        return self.weighted_statistics(features, posteriors)

    def weighted_statistics(
        self, features: Tensor, posteriors: Tensor, occupancy: Tensor | None = None
    ) -> Statistics:
        """Compute `statistics` in plain torch, also for windows that are weighted down.

        Args:
            features, posteriors: [window, feature], and each window's weight [window, state].
            occupancy: [window, state], the posteriors before any such weighting. They weigh the
                conditional covariance of missing features.

        Returns:
            The `counts`, `sums` and `squares` of the standardised features.
        """
        self._check(features)
        diagonal, total = self.covariance == "diag", Statistics()
        size = (
            self.n_states * self.n_features
            if self.covariance == "full"
            else self.n_states + self.n_features
        )
        for at, rows, missing in self._chunks(features, size):
            weights = to_float64(posteriors[at])
            if missing is not None and not diagonal:
                partial = missing.any(1) & ~missing.all(1)
                if partial.any():
                    means, tied = to_float64(self.offsets), self.covariance == "tied"
                    imputed = impute(rows[partial, None] - means, missing[partial], self.whitener())
                    gammas = weights if occupancy is None else to_float64(occupancy[at])
                    expected = expected_statistics(
                        imputed, means, weights[partial], gammas[partial], tied
                    )
                    total = accumulate(total, expected)
                weights = weights * ~missing.any(1, keepdim=True)
                missing = None
            counts = (
                weights.sum(0)[:, None].expand(-1, self.n_features)
                if missing is None
                else weights.T @ to_float64(~missing)
            )
            if diagonal:
                squares = weights.T @ (rows * rows)
            elif self.covariance == "tied":
                squares = ((rows * weights.sum(1, keepdim=True)).T @ rows)[None]
            else:
                squares = ((weights[..., None] * rows[:, None]).flatten(1).T @ rows).view(
                    self.lower.shape
                )
            total = accumulate(
                total, {"counts": counts, "sums": weights.T @ rows, "squares": squares}
            )
        return total

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        # The weighted means and covariances, shrunk and floored.
        counts, sums, scatter = statistics["counts"], statistics["sums"], statistics["squares"]
        divisors: Tensor = statistics["divisors" if "divisors" in statistics else "counts"]
        old_means = to_float64(self.offsets)
        diagonal = self.covariance == "diag"

        def outer(left: Tensor, right: Tensor) -> Tensor:
            product = left * right if diagonal else left[..., None] * right[:, None]
            return product.sum(0, keepdim=True) if self.covariance == "tied" else product

        if self.mean_weight:  # the prior acts as pseudo-observations at its mean
            prior = self.origin if self.mean_prior is None else self.mean_prior
            prior = self.standardise(torch.as_tensor(prior, dtype=sums.dtype).to(sums.device))
            prior_sums = self.mean_weight * prior.expand_as(sums)
            counts, sums = counts + self.mean_weight, sums + prior_sums
            scatter = scatter + outer(prior_sums, prior.expand_as(sums))
        means = (sums / counts).where(counts > _NO_DATA, old_means)
        scatter = scatter - outer(sums, means)
        if self.offsets.requires_grad:
            self.offsets.copy_(means)
        else:
            scatter = scatter + outer(counts * (means - old_means), means - old_means)
        self.set_scatter(scatter, divisors)

    def set_scatter(self, scatter: Tensor, divisors: Tensor) -> None:
        """Take the M step of the covariances alone, with shrinkage and the floor.

        Args:
            scatter: the weighted sum of the standardised residuals' squares, or outer products.
            divisors: [state, feature], the sum of those weights.
        """
        if self.covariance == "diag":
            old = self.factor_diagonal() ** 2
        else:
            divisors, old = divisors[:, :1, None], self.factor() @ self.factor().mT
            divisors = divisors.sum(0, keepdim=True) if self.covariance == "tied" else divisors
        pooled = scatter.sum(0) / divisors.sum(0)
        shrunk = (1 - self.shrinkage) * scatter / divisors + self.shrinkage * pooled
        self._store(shrunk.where(divisors > _NO_DATA, old))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Take the data's centre and spread, and fit each state to its examples.
        features = examples.features
        for buffer, value in zip(
            (self.origin, self.unit), centre_and_spread(features), strict=True
        ):
            buffer.copy_(value)
        for parameter in self.parameters():
            parameter.zero_()
        self.update(self.statistics(features, examples.posteriors(self.n_states)))

    def adopt_units(self, features: Tensor) -> None:
        if self.fit_state() != "fitted" and features.shape[1] == self.n_features:
            centre, spread = centre_and_spread(features)
            # Values that the user has frozen stay bit for bit, where the floor allows it.
            frozen = not all(parameter.requires_grad for parameter in self.parameters())
            if not frozen or (spread < 0.1 * self.unit).any():
                self.change_units(centre, spread)

    def distance(self, other: "Gaussian") -> Tensor:
        """Say how far the means lie from those of other Gaussians.

        Args:
            other: Gaussians with the same centre and spread.

        Returns:
            A scalar: half the sum of each mean's squared Mahalanobis distance under `other`.
        """
        shifts = to_float64(self.offsets - other.offsets)[..., None]
        return 0.5 * (other.whitener() @ shifts).square().sum()

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.from_noise(
            states, torch.randn(len(states), self.n_features, generator=generator)
        )

    def means_given(self, rows: Tensor) -> Tensor:
        return self.means[None]

    def from_noise(self, states: Tensor, noise: Tensor) -> Tensor:
        """Transform standard normal noise into samples.

        Args:
            states, noise: [window] and [window, feature].

        Returns:
            [window, feature], from the Gaussians of those states.
        """
        noise = noise.to(to_float64(self.unit), copy=True)
        for state, factor in enumerate(self.factor().expand(self.n_states, -1, -1)):
            noise[states == state] = noise[states == state] @ factor.T
        return (self.origin + self.unit * (self.offsets[states] + noise)).to(self.unit.dtype)
