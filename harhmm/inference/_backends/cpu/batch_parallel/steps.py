"""The parts of a step that the batch-parallel kernels share. Scratch arrays end in the lane axis.

`group` is one group [field, lane] of a lane schedule, which counts in elements: steps times states.
"""

import math
from collections.abc import Callable
from typing import Any

from harhmm._jit.compile import helper
from harhmm._jit.simd import (
    HAS_AVX512,
    Vec,
    full_native,
    item,
    lanes_of,
    load_integers,
    load_native,
    maximum,
    no_unrolling,
    prefetch,
    store,
    where,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import (
    CHUNK,
    MAX_SUM_TILES,
    OFFSET,
    SUM_PRODUCT_TILES,
    VALID_FROM,
    VALID_TO,
    XI_COLUMNS,
    XI_ROWS,
    add_xi_tile,
    deinterleave,
    interleave,
)
from harhmm.inference._backends.cpu.problem import TIME_BLOCK

RING = 16  # steps in a ring buffer: a whole number of vectors for any number of states
PREFETCH = 256  # the prefetch distance in elements, beyond the next step
_FLUSH_STEPS = 64 * TIME_BLOCK  # summing the counts in two levels keeps float32 precise
_PANEL, _PANEL_STEPS = 48, 32  # target states that fit the L2 cache, and steps that fit the L1

# What to prefetch during a product, which itself touches no new memory: the group, a batch with an
# element of it, and two scratch arrays with an offset each.
Upcoming = tuple[Array, Array, int, Array, int, Array, int]


def _over_tiles(by_width: list[Any]) -> Callable[[Array, Array, Array, Array, Upcoming], None]:
    two, four, six, eight, sixteen = by_width

    def run_tiles(
        tiles: Array, sources: Array, weights: Array, nodes: Array, upcoming: Upcoming
    ) -> None:
        """Run one direction of a `SparsityPattern` over the `nodes`, and prefetch meanwhile."""
        no_unrolling()
        group, batch, element, scratch, ahead, scratch2, ahead2 = upcoming
        lanes = lanes_of(nodes)
        for index in range(0, tiles.size, 4):
            edge, count = item(tiles, index), item(tiles, index + 1)
            target, columns = item(tiles, index + 2), item(tiles, index + 3)
            for _ in range(columns):
                lane = element & lanes - 1
                prefetch(batch, item(group, OFFSET * lanes + lane) + element - lane)
                prefetch(scratch, ahead)
                prefetch(scratch2, ahead2)
                element, ahead, ahead2 = element + 1, ahead + lanes, ahead2 + lanes
            if HAS_AVX512 and columns > 8:
                sixteen(sources, weights, edge, count, nodes, target)
            elif columns > 6:
                eight(sources, weights, edge, count, nodes, target)
            elif columns > 4:
                six(sources, weights, edge, count, nodes, target)
            elif columns > 2:
                four(sources, weights, edge, count, nodes, target)
            else:
                two(sources, weights, edge, count, nodes, target)

    run_tiles.__qualname__ += "_sums" if by_width is SUM_PRODUCT_TILES else "_maxima"
    return helper(run_tiles)


sum_product, max_sum = _over_tiles(SUM_PRODUCT_TILES), _over_tiles(MAX_SUM_TILES)


@helper
def load_field(group: Array, row: int, like: Array) -> Vec:
    """Load one field of the group for all lanes, in float64."""
    return load_integers(group, row * lanes_of(like), like)


@helper
def if_valid(group: Array, offset: int, value: Vec, like: Array) -> Vec:
    """Return `value` in the lanes whose valid range holds `offset`, and 0 in the others."""
    value = where(load_field(group, VALID_FROM, like) > offset, 0, value)
    return where(load_field(group, VALID_TO, like) < offset + 1, 0, value)


@helper
def read_step(emissions: Array, group: Array, time: int, out: Array, index: int) -> None:
    """Read a step's emissions to `out[index:]`, in whole vectors that may reach later steps."""
    no_unrolling()
    states, lanes = emissions.shape[2], lanes_of(out)
    for state in range(-time * states & lanes - 1, states, lanes):
        interleave(emissions, group, time * states + state, out, index + state * lanes)


@helper
def write_step(posteriors: Array, group: Array, time: int, rows: Array, index: int) -> None:
    """Write a step's posteriors in whole vectors, for which the later steps must be done."""
    no_unrolling()
    states, lanes = posteriors.shape[2], lanes_of(rows)
    for state in range(-time * states & lanes - 1, states, lanes):
        deinterleave(posteriors, group, time * states + state, rows, index + state * lanes)


@helper
def row_maximum(rows: Array, index: int, states: int) -> Vec:
    """Return the highest of a step's values `rows[index:]`, or 0 if all are -inf."""
    no_unrolling()
    peak = full_native(rows, -math.inf)
    for i in range(index, index + states * lanes_of(rows), lanes_of(rows)):
        peak = maximum(load_native(rows, i), peak)
    return where(peak > -math.inf, peak, full_native(rows, 0))


@helper
def subtract(rows: Array, index: int, states: int, shift: Vec) -> Vec:
    """Subtract `shift` from a step's values `rows[index:]`, and return it."""
    no_unrolling()
    for i in range(index, index + states * lanes_of(rows), lanes_of(rows)):
        store(rows, i, load_native(rows, i) - shift)
    return shift


@helper
def add_initial(group: Array, initial: Any, rows: Array, index: int) -> None:
    """Add the initial scores to `rows[index:]`, in the lanes whose chunk starts a sequence."""
    no_unrolling()
    later = load_field(group, VALID_FROM, rows) > 0
    for state in range(len(initial)):
        target = index + state * lanes_of(rows)
        score = where(later, 0, full_native(rows, initial[state]))
        store(rows, target, load_native(rows, target) + score)


@helper
def fill(array: Array, value: float) -> None:
    """Set every element of a scratch array."""
    no_unrolling()
    for index in range(0, array.size, lanes_of(array)):
        store(array, index, full_native(array, value))


@helper
def write_boundaries(
    group: Array, offset: int, rows: Array, index: int, count: int, boundaries: Array,
    direction: int,
) -> None:  # fmt: skip
    """Record `count` values of `rows[index:]` for lanes whose valid range begins or ends here."""
    no_unrolling()
    lanes = lanes_of(rows)
    for lane in range(lanes if boundaries.size else 0):
        for side in range(2):
            if group[VALID_FROM + side, lane] == offset and group[CHUNK, lane] >= 0:
                chunk = group[CHUNK, lane]
                for n in range(count):
                    boundaries[chunk, side, direction, n] = item(rows, index + n * lanes + lane)


@helper
def write_scores(group: Array, score: Vec, lane_scores: Array, scores: Array) -> None:
    """Write each lane's score to its chunk, by way of the scratch array `lane_scores`."""
    no_unrolling()
    store(lane_scores, 0, score)
    for lane in range(group.shape[1]):
        if group[CHUNK, lane] >= 0:
            scores[group[CHUNK, lane]] = lane_scores[lane]


@helper
def flush_counts(group: Array, xi_sums: Array, counts: Array) -> None:
    """Add `xi_sums` [row, column, lane] to `counts` [chunk, row, column], and clear them."""
    no_unrolling()
    width, lanes = xi_sums.shape[1], lanes_of(xi_sums)
    for row in range(counts.shape[1]):
        for lane in range(lanes):
            if group[CHUNK, lane] >= 0:
                out, index = counts[group[CHUNK, lane], row], row * width * lanes + lane
                for column in range(len(out)):
                    out[column] += item(xi_sums, index + column * lanes)
    fill(xi_sums, 0)


@helper
def add_xi(
    group: Array, time: int, count: int, xi_from: Array, xi_to: Array, xi_sums: Array, counts: Array
) -> None:
    """Add the outer products of the block at `time` to any `counts`, tiled for the caches."""
    no_unrolling()
    states = counts.shape[1] if counts.size > 0 else 0
    width, lanes = len(xi_sums), lanes_of(xi_sums)
    for panel in range(0, states, _PANEL):
        for source in range(0, states, XI_ROWS):
            for first in range(0, count, _PANEL_STEPS):
                steps = min(_PANEL_STEPS, count - first)
                for target in range(panel, min(panel + _PANEL, states), XI_COLUMNS):
                    for row in range(source, source + XI_ROWS):
                        for column in range(XI_COLUMNS):
                            prefetch(xi_sums, (row * width + target + column) * lanes)
                    add_xi_tile(xi_from, xi_to, source, target, first, steps, xi_sums, width)
    if states and time % _FLUSH_STEPS == 0:
        flush_counts(group, xi_sums, counts)
