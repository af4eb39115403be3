"""The mixing condition, and a transition matrix in the padded and sparse layouts of the kernels."""

from typing import Any, NamedTuple

import numpy as np

from harhmm._jit.elementary import EXP_CUTOFF
from harhmm._jit.memory import aligned, padded
from harhmm._jit.simd import LANES
from harhmm._types import Array
from harhmm.inference._backends.problem import MIXING_BOUND


def is_mixing(log_transition: Array, dtype: Any) -> bool:
    """Whether scaling is exact in `dtype`: no path can underflow and later become the likeliest."""
    lowest = log_transition.min()
    return bool(lowest > -np.inf and lowest - log_transition.max() >= MIXING_BOUND[dtype.itemsize])


def both_directions(log_transition: Array, dtype: Any) -> Array:
    """Exponentiate logs of at most 0 into [..., direction, state, width], padded with zeros."""
    weights = np.exp(
        log_transition, where=log_transition > EXP_CUTOFF[64], out=np.zeros(log_transition.shape)
    )
    *batch, _, states = weights.shape
    out = aligned((*batch, 2, max(LANES, states + states % 2), states + -states % LANES), dtype)
    out[..., 0, :states, :states] = weights
    out[..., 1, :states, :states] = weights.swapaxes(-1, -2)
    return out


class Edges(NamedTuple):
    """The allowed transitions in sliced ELLPACK form: a slice for each vector of target states."""

    bounds: Array  # [direction, vector + 1]: where each vector's edges start
    sources: Array  # [edge]: the state that the recursion comes from
    scores: Array  # [edge]: log transition; -inf where a state has fewer edges than its neighbour
    pairs: Array  # [edge]: from * states + to


def edges(log_transition: Array) -> Edges:
    """List the allowed transitions of both directions."""
    states = len(log_transition)
    matrices = padded(np.stack([log_transition, log_transition.T]), np.float64, -np.inf)
    by_vector = matrices.reshape(2, states, -1, LANES).transpose(0, 2, 1, 3)
    forbidden = by_vector == -np.inf
    degree = states - forbidden.sum(2).min(2)
    direction, vector, _ = used = np.nonzero(np.arange(states) < degree[..., None])
    order = np.argsort(forbidden, axis=2, kind="stable")
    sources = order[used]
    targets = np.minimum(vector[:, None] * LANES + np.arange(LANES), states - 1)
    pairs = np.where(direction[:, None], targets * states + sources, sources * states + targets)
    ends = LANES * degree.cumsum().reshape(degree.shape)
    return Edges(
        bounds=np.column_stack([[0, ends[0, -1]], ends]),
        sources=sources.ravel().astype(np.int32),
        scores=np.take_along_axis(by_vector, order, 2)[used].ravel(),
        pairs=pairs.ravel(),
    )


NO_EDGES = edges(np.full((1, 1), -np.inf))
