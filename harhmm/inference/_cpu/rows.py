"""Operations on rows of states, padded to whole vectors, that the sweeps share.

A sweep visits `count` steps of one sequence from `first`, forward (direction 0) or backward (1).
With W the transition matrix, or its transpose going backward, each step computes

    arriving[t] = leaving[previous step] @ W        leaving[t] = arriving[t] * emission[t]

up to a factor. A KEEP sweep stores `leaving`. A COMBINE sweep runs over steps that the other
direction has kept: `arriving` times the kept row is the posterior. Sweeps work through blocks of
`BLOCK` steps in scratch rows that stay in the first-level cache.
"""

from typing import Any

from numpy.typing import NDArray

from harhmm._compile import helper
from harhmm._vectors.simd import LANES, keep_loops_short, load, store, store_first
from harhmm.inference._cpu.tiles import (
    add_outer_tile,
    times_8,
    times_16,
    times_24,
    times_32,
    times_64,
)

Array = NDArray[Any]

BLOCK = 64
SCORE, KEEP, COMBINE, COMBINE_AFTER_FIRST = range(4)  # the last leaves out the first step's counts


NARROW = 4  # rows of up to this many vectors get kernels compiled for their width
Fixed = tuple[int, ...]  # an entry for each vector of a narrow row, or none: its length is its type


@helper
def row_width(fixed: Fixed, rows: Array) -> int:
    """The width of `rows`; for narrow rows a constant, so that loops over a row unroll."""
    return len(fixed) * LANES if len(fixed) else rows.shape[-1]


@helper
def product(fixed: Fixed, rows: Array, at: int, weights: Array, direction: int, out: Array) -> None:
    """`out[at:] = rows[at:] @ weights[direction]`, which has an even number of rows."""
    width = row_width(fixed, out)
    count = LANES if len(fixed) == 1 else weights.shape[1]
    column = direction * width * weights.shape[1]
    first = at
    step = 1
    if len(fixed) == 0:
        keep_loops_short()
        # Every other step starts with the weights that the last one left in the cache.
        if at // width & 1:
            column = column + (count - 1) * width
            first = at + count - 1
            step = -1
    left, panel = width, 256 // out.itemsize
    while len(fixed) == 0 and left >= panel:
        if panel == 64:
            times_64(rows, first, weights, column, step, width, count, out, at)
        else:
            times_32(rows, first, weights, column, step, width, count, out, at)
        left, column, at = left - panel, column + panel, at + panel
    if left >= 32:
        times_32(rows, first, weights, column, step, width, count, out, at)
        left, column, at = left - 32, column + 32, at + 32
    if left == 24:
        times_24(rows, first, weights, column, step, width, count, out, at)
    elif left == 16:
        times_16(rows, first, weights, column, step, width, count, out, at)
    elif left == 8:
        times_8(rows, first, weights, column, step, width, count, out, at)


@helper
def add_outer_products(
    left: Array, right: Array, row: int, end: int, total: Array, slot: int
) -> None:
    """`total[slot] += left[row:end].T @ right[row:end]`."""
    keep_loops_short()
    width = right.shape[-1]
    at = row * width
    for state in range(0, width, LANES):
        for lane in range(0, width, LANES):
            to = (slot * width + state) * width + lane
            add_outer_tile(left, at + state, right, at + lane, width, end - row, total, to)


@helper
def unpad(
    fixed: Fixed, rows: Array, row: int, count: int, step: int, out: Array, time: int
) -> None:
    """Copy `count` rows to the steps `time`, `time + step`, ... of `out`, over its whole batch."""
    keep_loops_short()
    width, states = row_width(fixed, rows), out.shape[-1]
    if step < 0:
        row, time = row + count - 1, time - count + 1
    end = (time + count) * states
    # In rising order each row overwrites the padding of the one before; the last must not spill.
    for to in range(time * states, end, states):
        for lane in range(0, width, LANES):
            if to + width <= end:
                store(out, to + lane, load(rows, row * width + lane))
            else:
                store_first(out, to + lane, states - lane, load(rows, row * width + lane))
        row += step
