"""Windows that lack some features, under Gaussians with full covariances."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

from harhmm.emissions._base import Statistics


class Completion(NamedTuple):
    """The missing features of each window under each state, given those that are there."""

    residuals: Tensor  # [window, state, feature]: from the mean; the missing at their best guess
    columns: Tensor  # [window, slot]: the missing features, then others as filler
    real: Tensor  # [window, 1, slot, slot]: where both slots are missing features
    factor: Tensor  # [window, state or 1, slot, slot]: Cholesky factor of their precision


def complete(residuals: Tensor, missing: Tensor, whitener: Tensor) -> Completion:
    """For residuals [window, state, feature]; `whitener` inverts each Cholesky factor."""
    precision = whitener.mT @ whitener
    slots = int(missing.sum(1).max())
    columns = missing.byte().argsort(dim=1, descending=True, stable=True)[:, :slots]
    used = missing.gather(1, columns)[:, None]
    real = used[..., None] & used[..., None, :]
    block = precision[:, columns[:, :, None], columns[:, None, :]].transpose(0, 1)
    factor = torch.linalg.cholesky(block.where(real, torch.eye(slots).to(block)))
    residuals = residuals.masked_fill(missing[:, None], 0)
    places = columns[:, None].expand(-1, residuals.shape[1], -1)
    pull = torch.einsum("sij,wsj->wsi", precision, residuals).gather(2, places) * used
    guess = -torch.cholesky_solve(pull[..., None], factor)[..., 0]
    return Completion(residuals.scatter_add(2, places, guess), columns, real, factor)


def uncertainty(filled: Completion, weights: Tensor, n_features: int) -> Tensor:
    """[state, feature, feature]: the covariances of the guesses, summed with `weights`."""
    each = torch.cholesky_inverse(filled.factor) * filled.real * weights[..., None, None]
    cells = (filled.columns[:, :, None] * n_features + filled.columns[:, None, :]).flatten()
    total = each.new_zeros(weights.shape[1], n_features**2)
    return total.index_add_(1, cells, each.transpose(0, 1).flatten(1)).view(
        -1, n_features, n_features
    )


def expected_statistics(
    filled: Completion, means: Tensor, weights: Tensor, occupancy: Tensor, tied: bool
) -> Statistics:
    """The values count with `weights` [window, state], and their uncertainty with `occupancy`."""
    n_features = means.shape[1]
    values = filled.residuals + means
    weighted = values * weights[..., None]
    squares = torch.einsum("wsi,wsj->sij", weighted, values)
    squares = squares + uncertainty(filled, occupancy, n_features)
    return {
        "counts": weights.sum(0)[:, None].expand(-1, n_features),
        "sums": weighted.sum(0),
        "squares": squares.sum(0, keepdim=True) if tied else squares,
    }


_ALL_PRESENT = ContextVar("all_present", default=False)


@contextmanager
def nothing_missing() -> Iterator[None]:
    """The caller's word that no feature is NaN. To look, the host would wait for the device."""
    token = _ALL_PRESENT.set(True)
    try:
        yield
    finally:
        _ALL_PRESENT.reset(token)


def has_holes(features: Tensor) -> bool:
    """Whether any feature is missing."""
    return (features.is_cpu or not _ALL_PRESENT.get()) and bool(features.sum().isnan())
