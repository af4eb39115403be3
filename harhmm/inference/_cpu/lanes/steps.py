"""What the kernels in lanes share. Their scratch arrays have the lanes as the last axis.

They count a piece's time in elements, which is steps times states, as its `seats` do.
"""

from collections.abc import Callable
from typing import Any

from harhmm._compile import helper
from harhmm._vectors.simd import (
    WIDE,
    Vec,
    full_lanes,
    item,
    keep_loops_short,
    lanes_of,
    load_integers,
    load_lanes,
    prefetch,
    store,
    where,
)
from harhmm.inference._cpu.lanes.tiles import (
    FIRST,
    KEPT_FROM,
    KEPT_TO,
    MAXIMISING,
    PIECE,
    SUMMING,
    interleave,
    separate,
)
from harhmm.inference._cpu.rows import Array

RING = 16  # steps that end with a whole vector, whatever the number of states
AHEAD = 256  # elements: how far memory is read ahead, beyond the next step

# A step's worth of what is needed soon: the seats, a batch and an element of it, and two scratch
# arrays with an offset each. A product touches no new memory, so that can arrive meanwhile.
Soon = tuple[Array, Array, int, Array, int, Array, int]


def _over_tiles(by_width: list[Any]) -> Callable[[Array, Array, Array, Array, Soon], None]:
    two, four, six, eight, sixteen = by_width

    def reach(tiles: Array, sources: Array, weights: Array, nodes: Array, soon: Soon) -> None:
        """Run one direction of a `wiring.Wiring` over the `nodes`, while memory is read ahead."""
        keep_loops_short()
        seats, batch, element, one, one_at, other, other_at = soon
        lanes = lanes_of(nodes)
        for at in range(0, tiles.size, 4):
            edge, count = item(tiles, at), item(tiles, at + 1)
            target, columns = item(tiles, at + 2), item(tiles, at + 3)
            for _ in range(columns):
                lane = element & lanes - 1
                prefetch(batch, item(seats, FIRST * lanes + lane) + element - lane)
                prefetch(one, one_at)
                prefetch(other, other_at)
                element, one_at, other_at = element + 1, one_at + lanes, other_at + lanes
            if WIDE and columns > 8:
                sixteen(sources, weights, edge, count, nodes, target)
            elif columns > 6:
                eight(sources, weights, edge, count, nodes, target)
            elif columns > 4:
                six(sources, weights, edge, count, nodes, target)
            elif columns > 2:
                four(sources, weights, edge, count, nodes, target)
            else:
                two(sources, weights, edge, count, nodes, target)

    reach.__qualname__ += "_sums" if by_width is SUMMING else "_maxima"
    return helper(reach)


sum_over_sources, best_over_sources = _over_tiles(SUMMING), _over_tiles(MAXIMISING)


@helper
def field(seats: Array, row: int, like: Array) -> Vec:
    """One row of the seats, in float64."""
    return load_integers(seats, row * lanes_of(like), like)


@helper
def if_kept(seats: Array, offset: int, value: Vec, like: Array) -> Vec:
    """`value` in the lanes that keep the results of this element, and 0 in the others."""
    value = where(field(seats, KEPT_FROM, like) > offset, 0, value)
    return where(field(seats, KEPT_TO, like) < offset + 1, 0, value)


@helper
def read_step(emissions: Array, seats: Array, time: int, out: Array, at: int) -> None:
    """Complete the step at `out[at:]`. Whole vectors are read, so it may begin the next ones."""
    keep_loops_short()
    states, lanes = emissions.shape[2], lanes_of(out)
    for state in range(-time * states & lanes - 1, states, lanes):
        interleave(emissions, seats, time * states + state, out, at + state * lanes)


@helper
def write_step(posteriors: Array, seats: Array, time: int, rows: Array, at: int) -> None:
    """The reverse of `read_step`, for a sweep that has been through the later steps."""
    keep_loops_short()
    states, lanes = posteriors.shape[2], lanes_of(rows)
    for state in range(-time * states & lanes - 1, states, lanes):
        separate(posteriors, seats, time * states + state, rows, at + state * lanes)


@helper
def add_start(seats: Array, start: Array, rows: Array, at: int) -> None:
    """Add the start to `rows[at:]`, in the lanes whose piece is the first of its sequence."""
    keep_loops_short()
    later = field(seats, KEPT_FROM, rows) > 0
    for state in range(len(start)):
        place = at + state * lanes_of(rows)
        own = where(later, 0, full_lanes(rows, item(start, state)))
        store(rows, place, load_lanes(rows, place) + own)


@helper
def fill(array: Array, value: float) -> None:
    """Set every element."""
    keep_loops_short()
    for at in range(0, array.size, lanes_of(array)):
        store(array, at, full_lanes(array, value))


@helper
def note_seams(
    seats: Array, offset: int, rows: Array, at: int, count: int, seams: Array, direction: int
) -> None:
    """Copy `count` numbers from `rows[at:]`, for the lanes whose kept part begins or ends here."""
    keep_loops_short()
    lanes = lanes_of(rows)
    for lane in range(lanes if seams.size else 0):
        for side in range(2):
            if seats[KEPT_FROM + side, lane] == offset and seats[PIECE, lane] >= 0:
                for n in range(count):
                    seams[seats[PIECE, lane], side, direction, n] = item(
                        rows, at + n * lanes + lane
                    )


@helper
def note_scores(seats: Array, score: Vec, numbers: Array, scores: Array) -> None:
    """Write each lane's score to its piece, by way of the scratch `numbers`."""
    keep_loops_short()
    store(numbers, 0, score)
    for lane in range(seats.shape[1]):
        if seats[PIECE, lane] >= 0:
            scores[seats[PIECE, lane]] = numbers[lane]
