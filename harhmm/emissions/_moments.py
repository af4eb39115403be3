"""How Gaussians keep their means and covariances: relative to the data's centre and spread."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._parts.parameters import checked_values, estimate
from harhmm._torch.devices import holds, linear_algebra, to_float64
from harhmm.emissions._base import Emission, Statistics


class Moments(Emission):
    """The parameters of a `Gaussian`, and what users read and assign."""

    covariance: str
    variance_floor: float
    origin: Tensor
    unit: Tensor
    offsets: nn.Parameter
    log_scales: nn.Parameter
    lower: nn.Parameter

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, covariance={self.covariance}"

    @property
    def means(self) -> Tensor:
        """[state, feature]; may be assigned."""
        return estimate(self.origin + self.unit * self.offsets, self.offsets)

    @means.setter
    def means(self, value: Any) -> None:
        value = checked_values("means", value, to_float64(self.offsets))
        self.offsets.data.copy_((value - self.origin) / self.unit)

    @property
    def covariances(self) -> Tensor:
        """[state, feature] variances, [state, feature, feature], or one matrix; may be assigned."""
        unit = to_float64(self.unit)
        if self.covariance == "diag":
            values = (self.factor_diagonal() * unit).square()
        else:
            factor = self.factor() * unit[:, None]
            values = factor @ factor.mT
        values = values[0] if self.covariance == "tied" else values
        return estimate(values.to(self.unit.dtype), self.log_scales, self.lower)

    @covariances.setter
    def covariances(self, value: Any) -> None:
        value = checked_values("covariances", value, to_float64(self.covariances))
        diagonal = self.covariance == "diag"
        if ((value if diagonal else torch.linalg.eigvalsh(value.cpu())) <= 0).any():
            raise InputError("covariances must be positive definite")
        variances = value if diagonal else value.diagonal(dim1=-2, dim2=-1)
        smallest = variances.reshape(-1, self.n_features).amin(0)
        if (too_coarse := smallest < self.variance_floor * self.unit**2).any():
            self.change_units(self.origin, smallest.sqrt().where(too_coarse, self.unit))
        unit = to_float64(self.unit)
        self._store(value / (unit**2 if diagonal else unit[:, None] * unit))

    @torch.no_grad()
    def change_units(self, origin: Tensor, unit: Tensor) -> None:
        """Keep the parameters relative to another centre and spread. The Gaussians stay the same.

        Args:
            origin, unit: [feature], that centre and that spread.
        """
        origin, unit = origin.to(self.origin), unit.to(self.unit)
        ratio = to_float64(self.unit) / unit
        self.offsets.copy_((to_float64(self.origin) - origin) / unit + ratio * self.offsets)
        self.log_scales.copy_((self.factor_diagonal() * ratio).log())
        if self.lower.numel():
            self.lower.mul_(ratio[:, None].to(self.lower))
        self.origin.copy_(origin)
        self.unit.copy_(unit)

    def n_free_values(self, name: str) -> int:
        triangles = len(self.lower) * math.comb(self.lower.shape[1], 2)
        return triangles if name == "lower" else super().n_free_values(name)

    def factor_diagonal(self) -> Tensor:
        """Give the diagonal of `factor`: for diagonal covariances, the standard deviations.

        Returns:
            [state or 1, feature].
        """
        return to_float64(self.log_scales).clamp(min=0.5 * math.log(self.variance_floor)).exp()

    def factor(self) -> Tensor:
        """Give the Cholesky factors of the covariances, for standardised features.

        Returns:
            [state or 1, feature, feature], lower triangular.
        """
        diagonal = torch.diag_embed(self.factor_diagonal())
        return diagonal if self.covariance == "diag" else diagonal + to_float64(self.lower).tril(-1)

    def whitener(self) -> Tensor:
        """Invert `factor`, to turn standardised residuals into independent ones of variance 1.

        Returns:
            [state or 1, feature, feature].
        """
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

    def _store(self, covariances: Tensor) -> None:
        """Set the covariances of the standardised features, with their eigenvalues floored."""
        if self.covariance == "diag":
            self.log_scales.data.copy_(0.5 * covariances.clamp(min=self.variance_floor).log())
            return
        # The matrices are small and come once in an iteration, and not every device has `eigh`.
        values, vectors = np.linalg.eigh(covariances.detach().cpu().double().numpy())
        # The second bound limits the condition number, so that the Cholesky factor exists.
        values = np.maximum(values.clip(min=self.variance_floor), 1e-11 * values[..., -1:])
        factor = np.linalg.cholesky(vectors * values[..., None, :] @ vectors.mT)
        self.set_factor(torch.from_numpy(factor).to(covariances))

    def set_factor(self, factor: Tensor) -> None:
        """Set full or tied covariances from their Cholesky factors.

        Args:
            factor: [state or 1, feature, feature], as `factor` gives it.
        """
        self.log_scales.data.copy_(factor.diagonal(dim1=-2, dim2=-1).log())
        self.lower.data.copy_(factor.tril(-1))


class Imputation(NamedTuple):
    """The distribution of each window's missing features under each state, given the observed."""

    residuals: Tensor  # [window, state, feature]: the missing ones at their conditional mean
    columns: Tensor  # [window, slot]: the missing features, then others as padding
    mask: Tensor  # [window, 1, slot, slot]: where both slots are missing features
    factor: Tensor  # [window, state or 1, slot, slot]: Cholesky factor of their precision


def impute(residuals: Tensor, missing: Tensor, whitener: Tensor) -> Imputation:
    """Condition on residuals [window, state, feature]; `whitener` inverts each Cholesky factor."""
    precision = whitener.mT @ whitener
    slots = int(missing.sum(1).max())
    columns = missing.byte().argsort(dim=1, descending=True, stable=True)[:, :slots]
    used = missing.gather(1, columns)[:, None]
    mask = used[..., None] & used[..., None, :]
    block = precision[:, columns[:, :, None], columns[:, None, :]].transpose(0, 1)
    factor = linear_algebra(torch.linalg.cholesky, block.where(mask, torch.eye(slots).to(block)))
    residuals = residuals.masked_fill(missing[:, None], 0)
    indices = columns[:, None].expand(-1, residuals.shape[1], -1)
    gradient = torch.einsum("sij,wsj->wsi", precision, residuals).gather(2, indices) * used
    expected = -linear_algebra(torch.cholesky_solve, gradient[..., None], factor)[..., 0]
    return Imputation(residuals.scatter_add(2, indices, expected), columns, mask, factor)


def conditional_covariance(imputed: Imputation, weights: Tensor, n_features: int) -> Tensor:
    """The weighted sum [state, feature, feature] of the missing features' covariances."""
    inverses = linear_algebra(torch.cholesky_inverse, imputed.factor)
    covariances = inverses * imputed.mask * weights[..., None, None]
    cells = (imputed.columns[:, :, None] * n_features + imputed.columns[:, None, :]).flatten()
    total = covariances.new_zeros(weights.shape[1], n_features**2)
    return total.index_add_(1, cells, covariances.transpose(0, 1).flatten(1)).view(
        -1, n_features, n_features
    )


def expected_statistics(
    imputed: Imputation, means: Tensor, weights: Tensor, occupancy: Tensor, tied: bool
) -> Statistics:
    """Expected sufficient statistics. `weights` weigh the values, `occupancy` the covariances."""
    n_features = means.shape[1]
    values = imputed.residuals + means
    weighted = values * weights[..., None]
    squares = torch.einsum("wsi,wsj->sij", weighted, values)
    squares = squares + conditional_covariance(imputed, occupancy, n_features)
    return {
        "counts": weights.sum(0)[:, None].expand(-1, n_features),
        "sums": weighted.sum(0),
        "squares": squares.sum(0, keepdim=True) if tied else squares,
    }


def has_missing(features: Tensor) -> bool:
    """Say whether any feature is missing."""
    return not holds(~features.detach().sum().isnan())
