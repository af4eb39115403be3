"""Compiled loops: the statistics of diagonal Gaussians, and a switching linear recurrence."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from harhmm._errors import InputError
from harhmm._jit.compile import kernel
from harhmm._jit.threads import run_all
from harhmm._types import Array

_Floats = NDArray[np.floating]
_CHUNKS, _MIN_ROWS = 16, 2048  # fixed, so that the number of threads does not change the sums
_NEGLIGIBLE = 1e-30  # far below the rounding of any sum that an update uses


@kernel
def _add(
    features: _Floats,  # [window, feature]
    posteriors: _Floats,  # [window, state]
    origin: _Floats,  # [feature]
    inverse_unit: _Floats,  # [feature]
    terms: _Floats,  # scratch: [3 feature]
    totals: _Floats,  # [state, 3 feature]: counts, sums and squares
) -> None:
    size = len(origin)
    for window in range(len(features)):
        for column in range(size):
            value = (features[window, column] - origin[column]) * inverse_unit[column]
            present = value == value
            value = value if present else 0.0
            terms[column] = 1.0 if present else 0.0
            terms[size + column] = value
            terms[2 * size + column] = value * value
        for state in range(len(totals)):
            weight = posteriors[window, state]
            if weight > _NEGLIGIBLE:
                total = totals[state]
                for term in range(len(terms)):
                    total[term] += weight * terms[term]


def diagonal_statistics(
    features: Tensor, posteriors: Tensor, origin: Tensor, unit: Tensor
) -> dict[str, Tensor]:
    """The weighted counts, sums and squares [state, feature] of the standardised features."""
    if len(features) != len(posteriors):  # the kernel checks no bounds
        raise InputError(f"{len(features)} windows do not match {len(posteriors)} posteriors")
    rows, weights = (
        part.detach().to(torch.promote_types(part.dtype, torch.float32)).contiguous().numpy()
        for part in (features, posteriors)
    )
    scaling = origin.double().numpy(), 1 / unit.double().numpy()
    step = max(_MIN_ROWS, -(-len(rows) // _CHUNKS))
    totals = np.zeros((-(-len(rows) // step), weights.shape[1], 3 * len(origin)))

    def add(chunk: int) -> None:
        at = slice(chunk * step, (chunk + 1) * step)
        _add(rows[at], weights[at], *scaling, np.empty(totals.shape[2]), totals[chunk])

    run_all(add, range(len(totals)))
    counts, sums, squares = torch.from_numpy(totals.sum(0)).chunk(3, 1)
    return {"counts": counts, "sums": sums, "squares": squares}


@kernel
def recur(coefficients: Array, states: Array, values: Array) -> None:
    """Add to each step of `values` what the steps before it predict, in place."""
    _, size, lags, _ = coefficients.shape
    for step in range(len(states)):
        for feature in range(size):
            for lag in range(min(lags, step)):
                for source in range(size):
                    weight = coefficients[states[step], feature, lag, source]
                    values[step, feature] += weight * values[step - 1 - lag, source]
