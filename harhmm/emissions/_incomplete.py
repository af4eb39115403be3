"""Missing features under Gaussians with full covariances: their conditional distribution."""

from typing import NamedTuple

import torch
from torch import Tensor

from harhmm._torch.devices import holds, linear_algebra
from harhmm.emissions._base import Statistics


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
