"""Operations that the scaled and log-space passes share, on rows of states padded to whole vectors.

A pass visits `count` steps of one sequence from `first`, forward (direction 0) or backward (1).
With W the transition matrix, or its transpose going backward, each step computes, up to a factor,

    predicted[t] = messages[previous step] @ W        messages[t] = predicted[t] * emission[t]

So going forward `messages` is alpha, and going backward `predicted` is beta. A STORE pass stores
the messages. A SMOOTH pass runs over steps that the other direction has stored: `predicted` times
the stored row is the posterior. SMOOTH_AFTER_FIRST leaves its first transition out of the counts.
"""

import math

from harhmm._jit.compile import helper
from harhmm._jit.simd import (
    LANES,
    full,
    load,
    load_first,
    maximum,
    no_unrolling,
    reduce_max,
    store,
    store_first,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.state_parallel.microkernels import (
    add_outer_tile,
    product_8,
    product_16,
    product_24,
    product_32,
    product_64,
)

LOWEST = -1.7e308  # stands in for a maximum of -inf, which cannot be subtracted
MAX_STATIC_VECTORS = 4  # rows of up to this many vectors get kernels compiled for their width
# One entry per vector of such a row, else empty. Numba compiles anew for each length of a tuple.
StaticWidth = tuple[int, ...]


@helper
def row_width(static: StaticWidth, rows: Array) -> int:
    """Return the width of `rows`: a constant if it is static, so that loops over a row unroll."""
    return len(static) * LANES if len(static) else rows.shape[-1]


@helper
def best_emission(emissions: Array, time: int) -> float:
    """Return the highest emission of a step. Less that, even a wild step rounds no message away."""
    no_unrolling()
    states, best = emissions.shape[-1], full(emissions, -math.inf)
    for lane in range(0, states, LANES):
        best = maximum(load_first(emissions, time * states + lane, states - lane, -math.inf), best)
    peak: float = reduce_max(best)
    return max(peak, LOWEST)


@helper
def vecmat(
    static: StaticWidth, rows: Array, offset: int, weights: Array, direction: int, out: Array
) -> None:
    """Compute one row of `out = rows @ weights[direction]`; the matrix's height must be even."""
    width = row_width(static, out)
    count = LANES if len(static) == 1 else weights.shape[1]
    column = direction * width * weights.shape[1]
    first = offset
    step = 1
    if len(static) == 0:
        no_unrolling()
        # Every other step starts with the weights that the last one left in the cache.
        if offset // width & 1:
            column = column + (count - 1) * width
            first = offset + count - 1
            step = -1
    remaining, panel = width, 256 // out.itemsize
    while len(static) == 0 and remaining >= panel:
        if panel == 64:
            product_64(rows, first, weights, column, step, width, count, out, offset)
        else:
            product_32(rows, first, weights, column, step, width, count, out, offset)
        remaining, column, offset = remaining - panel, column + panel, offset + panel
    if remaining >= 32:
        product_32(rows, first, weights, column, step, width, count, out, offset)
        remaining, column, offset = remaining - 32, column + 32, offset + 32
    if remaining == 24:
        product_24(rows, first, weights, column, step, width, count, out, offset)
    elif remaining == 16:
        product_16(rows, first, weights, column, step, width, count, out, offset)
    elif remaining == 8:
        product_8(rows, first, weights, column, step, width, count, out, offset)


@helper
def add_outer_products(
    left: Array, right: Array, row: int, end: int, total: Array, slot: int
) -> None:
    """Compute `total[slot] += left[row:end].T @ right[row:end]`."""
    no_unrolling()
    width = right.shape[-1]
    offset = row * width
    for state in range(0, width, LANES):
        for lane in range(0, width, LANES):
            target = (slot * width + state) * width + lane
            columns = offset + lane
            add_outer_tile(left, offset + state, right, columns, width, end - row, total, target)


@helper
def unpad(
    static: StaticWidth, rows: Array, row: int, count: int, step: int, out: Array, time: int
) -> None:
    """Copy `count` rows to the steps `time`, `time + step`, ... of `out`, over its whole batch."""
    no_unrolling()
    width, states = row_width(static, rows), out.shape[-1]
    if step < 0:
        row, time = row + count - 1, time - count + 1
    end = (time + count) * states
    # In rising order each row overwrites the padding of the one before; the last must not spill.
    for target in range(time * states, end, states):
        for lane in range(0, width, LANES):
            if target + width <= end:
                store(out, target + lane, load(rows, row * width + lane))
            else:
                store_first(out, target + lane, states - lane, load(rows, row * width + lane))
        row += step
