"""Gaussian emissions with diagonal, full or tied covariance."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_choice, require_range
from harhmm._tracing import is_transformed
from harhmm.emissions._base import Emission, Examples, Statistics, accumulate, to_float64

COVARIANCES = ("diag", "full", "tied")
_LOG_TAU = math.log(math.tau)
_CHUNK_VALUES = 1 << 18  # temporaries of this size stay in a CPU's cache
_NO_DATA = 1e-8  # a state with less occupancy keeps its parameters


def chunk_rows(features: Tensor, values_a_row: int) -> int:
    """How many windows to take at once, if each needs so many temporary values."""
    if is_transformed(features):
        return 1 << 60
    return max(64, (_CHUNK_VALUES if features.is_cpu else _CHUNK_VALUES << 7) // values_a_row)


class _Completion(NamedTuple):
    """The missing features of each window under each state, given those that are there."""

    residuals: Tensor  # [window, state, feature]: from the mean; the missing at their best guess
    columns: Tensor  # [window, slot]: the missing features, then others as filler
    real: Tensor  # [window, 1, slot, slot]: where both slots are missing features
    factor: Tensor  # [window, state or 1, slot, slot]: Cholesky factor of their precision


class Gaussian(Emission):
    """log N(x; mean, covariance) for each state, with NaN features marginalised out.

    Parameters are kept relative to the training data's centre and spread, and scored by matrix
    products in float64. So an offset of a million costs no precision, and one learning rate fits.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        covariance: "diag", "full", or "tied" for one full matrix that all states share.
        variance_floor: the least variance in any direction, as a share of the data's.
        shrinkage: how far each update pulls a state's covariance toward the pooled one, 0 to 1.

    Example:
        >>> gaussian = Gaussian(1, 1)
        >>> gaussian.means, gaussian.covariances = [[3.0]], [[4.0]]
        >>> round(gaussian(torch.tensor([[3.0]])).exp().item(), 4)
        0.1995
    """

    _takes_any_precision = True
    origin: Tensor
    unit: Tensor

    def __init__(
        self,
        n_states: int,
        n_features: int,
        covariance: str = "diag",
        variance_floor: float = 1e-6,
        shrinkage: float = 0.0,
    ) -> None:
        super().__init__(n_states, n_features)
        require_choice("covariance", covariance, COVARIANCES)
        require_range("variance_floor", variance_floor, 1e-12)
        require_range("shrinkage", shrinkage, 0, 1)
        self.covariance, self.variance_floor, self.shrinkage = covariance, variance_floor, shrinkage
        matrices = 1 if covariance == "tied" else n_states
        size = 0 if covariance == "diag" else n_features
        self.register_buffer("origin", torch.zeros(n_features))
        self.register_buffer("unit", torch.ones(n_features))
        self.offsets = nn.Parameter(torch.randn(n_states, n_features))
        # The Cholesky factor: the logarithm of its diagonal, and what lies below.
        self.log_scales = nn.Parameter(torch.zeros(matrices, n_features))
        self.lower = nn.Parameter(torch.zeros(matrices, size, size))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, covariance={self.covariance}"

    @property
    def means(self) -> Tensor:
        """[state, feature]; may be assigned."""
        return self.origin + self.unit * self.offsets

    @means.setter
    def means(self, value: Any) -> None:
        value = self._assigned("means", value, self.offsets.shape)
        self.offsets.data.copy_((value - self.origin) / self.unit)

    @property
    def covariances(self) -> Tensor:
        """[state, feature] variances, [state, feature, feature], or one matrix; may be assigned."""
        unit = to_float64(self.unit)
        if self.covariance == "diag":
            return (self._scales() * unit).square().to(self.unit.dtype)
        factor = self.factor() * unit[:, None]
        matrices = (factor @ factor.mT).to(self.unit.dtype)
        return matrices[0] if self.covariance == "tied" else matrices

    @covariances.setter
    def covariances(self, value: Any) -> None:
        value = self._assigned("covariances", value, self.covariances.shape)
        unit = to_float64(self.unit)
        diagonal = self.covariance == "diag"
        if ((value if diagonal else torch.linalg.eigvalsh(value)) <= 0).any():
            raise InputError("covariances must be positive definite")
        self._store(value / (unit**2 if diagonal else unit[:, None] * unit))

    def _assigned(self, name: str, value: Any, shape: torch.Size) -> Tensor:
        tensor = torch.as_tensor(
            value, dtype=to_float64(self.unit).dtype, device=self.unit.device
        ).detach()
        if tensor.shape != shape or not tensor.isfinite().all():
            raise InputError(f"{name} must be finite, and of shape {list(shape)}")
        return tensor

    def _scales(self) -> Tensor:
        return to_float64(self.log_scales).clamp(min=0.5 * math.log(self.variance_floor)).exp()

    def factor(self) -> Tensor:
        """Give the Cholesky factors of the covariances, for standardised features.

        Returns:
            [state or 1, feature, feature], lower triangular.
        """
        diagonal = torch.diag_embed(self._scales())
        return diagonal if self.covariance == "diag" else diagonal + to_float64(self.lower).tril(-1)

    def _whitener(self) -> Tensor:
        identity = torch.diag(torch.ones_like(to_float64(self.unit)))
        inverse: Tensor = torch.linalg.solve_triangular(self.factor(), identity, upper=False)
        return inverse

    def standardise(self, features: Tensor) -> Tensor:
        """Bring features into the units of the parameters.

        Args:
            features: [..., feature].

        Returns:
            [..., feature], in float64.
        """
        return (to_float64(features) - to_float64(self.origin)).div_(to_float64(self.unit))

    def _chunks(
        self, features: Tensor, values_a_row: int
    ) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """Rows, their standardised features with 0 for the missing, and which those are, if any."""
        if is_transformed(features):
            rows = self.standardise(features)
            yield slice(None), rows.nan_to_num(0.0), rows.isnan()
            return
        step = chunk_rows(features, values_a_row)
        holes = bool(features.sum().isnan())
        if holes and self.covariance != "diag":
            most = int(features.isnan().sum(1).remainder(self.n_features).max())
            step = max(1, min(step, (_CHUNK_VALUES << 4) // (self.n_states * most**2 + 1)))
        for at in range(0, max(1, len(features)), step):
            rows = self.standardise(features[at : at + step])
            missing = rows.isnan() if holes else None
            yield (
                slice(at, at + step),
                rows if missing is None else rows.masked_fill(missing, 0),
                missing,
            )

    def _check(self, features: Tensor) -> None:
        if features.shape[-1] != self.n_features:
            raise InputError(f"expected {self.n_features} features, not {features.shape[-1]}")

    def forward(self, features: Tensor) -> Tensor:
        self._check(features)
        score = self._diagonal_scores if self.covariance == "diag" else self._full_scores
        parts = [
            part.to(self.offsets.dtype) for part in score(features.reshape(-1, self.n_features))
        ]
        return torch.cat(parts).contiguous().view(*features.shape[:-1], self.n_states)

    def _diagonal_scores(self, features: Tensor) -> Iterator[Tensor]:
        scales, means = self._scales(), to_float64(self.offsets)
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
        whitener, means = self._whitener(), to_float64(self.offsets)
        centres = (whitener @ means[..., None])[..., 0]
        per_feature = to_float64(self.unit).log() + _LOG_TAU / 2
        constant = -self._scales().log().sum(1) - per_feature.sum()
        for _, rows, missing in self._chunks(
            features, len(whitener) * self.n_features + self.n_states
        ):
            if self.covariance == "tied":
                white = rows @ whitener[0].T
                distances = (
                    white.square().sum(1, keepdim=True)
                    - 2 * white @ centres.T
                    + centres.square().sum(1)
                )
            else:
                white = torch.addmm(-centres.flatten(), rows, whitener.flatten(0, 1).T)
                distances = white.square().view(len(rows), *centres.shape).sum(2)
            scores = constant - 0.5 * distances
            if missing is not None:
                partial = missing.any(1) & ~missing.all(1)
                if is_transformed(rows):  # inference then refuses the NaN
                    scores = scores.masked_fill(partial[:, None], torch.nan)
                elif partial.any():
                    filled = self._complete(rows[partial], missing[partial], whitener)
                    white = torch.einsum("sij,wsj->wsi", whitener, filled.residuals)
                    volume = filled.factor.diagonal(dim1=2, dim2=3).log().sum(2)
                    dropped = missing[partial].to(rows.dtype) @ per_feature
                    marginal = constant + dropped[:, None] - volume - 0.5 * white.square().sum(2)
                    scores = scores.index_put((partial,), marginal)
                scores = scores.masked_fill(missing.all(1, keepdim=True), 0)
            yield scores

    def _complete(self, rows: Tensor, missing: Tensor, whitener: Tensor) -> _Completion:
        precision = whitener.mT @ whitener
        slots = int(missing.sum(1).max())
        columns = missing.byte().argsort(dim=1, descending=True, stable=True)[:, :slots]
        used = missing.gather(1, columns)[:, None]
        real = used[..., None] & used[..., None, :]
        block = precision[:, columns[:, :, None], columns[:, None, :]].transpose(0, 1)
        factor = torch.linalg.cholesky(block.where(real, torch.eye(slots).to(block)))
        residuals = (rows[:, None] - to_float64(self.offsets)).masked_fill(missing[:, None], 0)
        places = columns[:, None].expand(-1, self.n_states, -1)
        pull = torch.einsum("sij,wsj->wsi", precision, residuals).gather(2, places) * used
        guess = -torch.cholesky_solve(pull[..., None], factor)[..., 0]
        return _Completion(residuals.scatter_add(2, places, guess), columns, real, factor)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # Counts [state, feature], and the sums of the standardised features and their squares.
        if self.covariance == "diag" and features.is_cpu:
            from harhmm.emissions import _diagonal  # Numba takes a moment to import

            self._check(features)
            return _diagonal.statistics(features, posteriors, self.origin, self.unit)
        return self._plain_statistics(features, posteriors)

    def _plain_statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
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
                    total = accumulate(
                        total, self._expected(rows[partial], missing[partial], weights[partial])
                    )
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

    def _expected(self, rows: Tensor, missing: Tensor, weights: Tensor) -> Statistics:
        filled = self._complete(rows, missing, self._whitener())
        values = filled.residuals + to_float64(self.offsets)
        weighted = values * weights[..., None]
        uncertainty = torch.cholesky_inverse(filled.factor) * filled.real * weights[..., None, None]
        cells = (
            filled.columns[:, :, None] * self.n_features + filled.columns[:, None, :]
        ).flatten()
        squares = torch.einsum("wsi,wsj->sij", weighted, values).contiguous()
        squares.view(self.n_states, -1).index_add_(1, cells, uncertainty.transpose(0, 1).flatten(1))
        return {
            "counts": weights.sum(0)[:, None].expand(-1, self.n_features),
            "sums": weighted.sum(0),
            "squares": squares.sum(0, keepdim=True) if self.covariance == "tied" else squares,
        }

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        # The weighted means and covariances, shrunk and floored.
        counts, sums, scatter = statistics["counts"], statistics["sums"], statistics["squares"]
        seen = counts > _NO_DATA
        means = (sums / counts).where(seen, to_float64(self.offsets))
        if self.covariance == "diag":
            scatter, old = scatter - sums * means, self._scales() ** 2
        else:
            explained = sums[..., None] * means[:, None]
            counts = counts[:, :1, None]
            factor = self.factor()
            if self.covariance == "tied":
                explained, counts = explained.sum(0, keepdim=True), counts.sum(0, keepdim=True)
            scatter, old = scatter - explained, factor @ factor.mT
        pooled = scatter.sum(0) / counts.sum(0)
        shrunk = (1 - self.shrinkage) * scatter / counts + self.shrinkage * pooled
        self.offsets.copy_(means)
        self._store(shrunk.where(counts > _NO_DATA, old))

    def _store(self, covariances: Tensor) -> None:
        if self.covariance == "diag":
            self.log_scales.data.copy_(0.5 * covariances.clamp(min=self.variance_floor).log())
            return
        values, vectors = torch.linalg.eigh(covariances)
        # The second bound keeps the matrix factorable beside one huge variance.
        values = values.clamp(min=self.variance_floor).maximum(1e-11 * values[..., -1:])
        self.set_factor(torch.linalg.cholesky(vectors * values[..., None, :] @ vectors.mT))

    def set_factor(self, factor: Tensor) -> None:
        """Set full or tied covariances from their Cholesky factors.

        Args:
            factor: [state or 1, feature, feature], as `factor` gives it.
        """
        self.log_scales.data.copy_(factor.diagonal(dim1=-2, dim2=-1).log())
        self.lower.data.copy_(factor.tril(-1))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Take the data's centre and spread, and fit each state to its examples.
        features = examples.features
        self.origin.copy_(features.nanmedian(0).values.nan_to_num(0.0))
        distances = (features - self.origin).abs()
        # The median shrugs off an outlier; the mean serves where most values are equal.
        typical = 1.4826 * distances.nanmedian(0).values
        mean = distances.nanmean(0)
        self.unit.copy_(typical.where(typical > 0, mean.where(mean > 0, 1)))
        for parameter in self.parameters():
            parameter.zero_()
        weights = to_float64(one_hot(examples.states, self.n_states))
        weights = weights if examples.weights is None else weights * examples.weights[:, None]
        self.update(self.statistics(features, weights))

    def distance(self, other: "Gaussian") -> Tensor:
        """Say how far the means lie from those of other Gaussians.

        Args:
            other: Gaussians with the same centre and spread.

        Returns:
            A scalar: half the sum of each mean's squared Mahalanobis distance under `other`.
        """
        shifts = to_float64(self.offsets - other.offsets)[..., None]
        return 0.5 * (other._whitener() @ shifts).square().sum()

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        noise = torch.randn(len(states), self.n_features, generator=generator).to(
            to_float64(self.unit)
        )
        for state, factor in enumerate(self.factor().expand(self.n_states, -1, -1)):
            noise[states == state] = noise[states == state] @ factor.T
        return (self.origin + self.unit * (self.offsets[states] + noise)).to(self.unit.dtype)
