"""The inner loops of products and transposes in lanes, with their vectors held in registers."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from harhmm._vectors.simd import (
    WIDE,
    Typed,
    constant,
    fused,
    lane_count,
    larger,
    masked_load,
    masked_store,
)
from harhmm.inference._cpu.emit import INDEX, Place, generator, sums
from harhmm.inference._cpu.rows import BLOCK

# The rows of a group's seats [field, lane]. All but the last count elements of the batch: where a
# lane's piece begins, its size, and within it the part whose results are kept.
FIRST, SIZE, KEPT_FROM, KEPT_TO, PIECE = range(5)
COLUMNS = 8  # weights for each edge of a tile
PITCH = BLOCK + 1  # so that the states' rows do not compete for the same lines of the cache
PAIR_ROWS, PAIR_COLUMNS = (6, 4) if WIDE else (4, 2)


def _in_lanes_of(array: Any, write: Callable[..., None], *kinds: Any) -> Typed:
    return generator(write, *kinds, lanes=lane_count(array.dtype.bitwidth))


def _tile(columns: int, accumulate: Callable[..., Any], empty: float) -> Any:
    """`nodes[target + column]` becomes the sum of `nodes[sources[e]] * weights[e, column]`.

    The sum is over `count` edges e from `edge`. The next `count` hold the columns past `COLUMNS`.
    """

    def write(
        builder: Any, sources: Place, weights: Place, edge: Any, count: Any, nodes: Place,
        target: Any,
    ) -> None:  # fmt: skip
        # Loads limit a wide tile. So two weights are read at once, into alternate lanes, and meet
        # the even sequences in one vector and the odd ones in another.
        paired = columns >= COLUMNS and isinstance(nodes.kind.element, ir.FloatType)

        def factors(index: Any) -> list[tuple[Any, Any]]:
            vector = nodes.moved(sources.moved(edge).moved(index).number(), nodes.lanes).vector()
            row = weights.moved(edge, COLUMNS).moved(index, COLUMNS)
            rows = row, row.moved(count, COLUMNS)
            own = [rows[n // COLUMNS].moved(n % COLUMNS) for n in range(columns)]
            if not paired:
                return [(vector, weight.spread()) for weight in own]
            halves = _swapped(builder, [vector, vector], 1)
            return [(half, two) for two in map(Place.spread_two, own[::2]) for half in halves]

        totals = sums(nodes, count, columns, factors, accumulate, empty)
        for column, total in enumerate(_swapped(builder, totals, 1) if paired else totals):
            nodes.moved(target, nodes.lanes).moved(column, nodes.lanes).write(total)

    @intrinsic
    def tile(_: Any, a: Any, b: Any, c: Any, d: Any, nodes: Any, f: Any) -> Typed:
        return _in_lanes_of(nodes, write, a, b, c, d, nodes, f)

    return tile


def _best_so_far(builder: Any, score: Any, weight: Any, best: Any) -> Any:
    return larger(builder, best, builder.fadd(score, weight))


SUMMING = [_tile(columns, fused, 0.0) for columns in (2, 4, 6, 8, 16)]
MAXIMISING = [_tile(columns, _best_so_far, -math.inf) for columns in (2, 4, 6, 8, 16)]


@intrinsic
def add_pair_tile(
    _: Any, left: Any, right: Any, source: Any, target: Any, first: Any, count: Any, out: Any,
    width: Any,
) -> Typed:  # fmt: skip
    """Add `count` steps' products of `left` and `right` [state, PITCH] to `out` [state, width]."""
    tile = [(row, column) for row in range(PAIR_ROWS) for column in range(PAIR_COLUMNS)]

    def write(
        builder: Any, left: Place, right: Place, source: Any, target: Any, first: Any, count: Any,
        out: Place, width: Any,
    ) -> None:  # fmt: skip
        lanes = out.lanes
        pitch, width = PITCH * lanes, builder.mul(width, INDEX(lanes))

        def factors(index: Any) -> list[tuple[Any, Any]]:
            rows = left.moved(source, pitch).moved(first, lanes).moved(index, lanes)
            columns = right.moved(target, pitch).moved(first, lanes).moved(index, lanes)
            return [
                (rows.moved(i, pitch).vector(), columns.moved(j, pitch).vector()) for i, j in tile
            ]

        corner = out.moved(source, width).moved(target, lanes)
        for (i, j), total in zip(tile, sums(left, count, len(tile), factors), strict=True):
            corner.moved(i, width).moved(j, lanes).add(total)

    return _in_lanes_of(out, write, left, right, source, target, first, count, out, width)


def _swapped(builder: Any, vectors: list[Any], half: int) -> list[Any]:
    """Swap the off-diagonal quarters of each square of `2 * half` vectors and lanes."""
    lanes = vectors[0].type.count
    low = [lanes + lane - half if lane & half else lane for lane in range(lanes)]
    masks = [ir.VectorType(ir.IntType(32), lanes)([lane + by for lane in low]) for by in (0, half)]
    return [
        builder.shuffle_vector(vectors[n & ~half], vectors[n | half], masks[bool(n & half)])
        for n in range(len(vectors))
    ]


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    for power in range(len(vectors).bit_length() - 1):
        vectors = _swapped(builder, vectors, 1 << power)
    return vectors


def _field(seats: Place, field: int, lane: int) -> Any:
    return seats.moved(field * seats.lanes + lane).number()


@intrinsic
def interleave(_: Any, batch: Any, seats: Any, offset: Any, out: Any, to: Any) -> Typed:
    """Copy a vector of each lane's piece to `out[to:]` [element, lane]; past its end, zeros."""

    def write(builder: Any, batch: Place, seats: Place, offset: Any, out: Place, to: Any) -> None:
        def left(lane: int) -> Any:
            return builder.sub(_field(seats, SIZE, lane), offset)

        def read(lane: int, whole: bool) -> Any:
            place = batch.moved(offset).moved(_field(seats, FIRST, lane))
            if whole:
                return place.vector()
            return masked_load(builder, place.pointer, left(lane), constant(batch.kind, 0.0))

        plenty = builder.icmp_signed(">=", left(out.lanes - 1), INDEX(out.lanes))  # the shortest
        with builder.if_else(plenty) as branches:
            for branch, whole in zip(branches, (True, False), strict=True):
                with branch:
                    rows = [read(lane, whole) for lane in range(out.lanes)]
                    for element, vector in enumerate(_transposed(builder, rows)):
                        out.moved(to).moved(element, out.lanes).write(vector)

    return _in_lanes_of(out, write, batch, seats, offset, out, to)


@intrinsic
def separate(_: Any, batch: Any, seats: Any, offset: Any, rows: Any, at: Any) -> Typed:
    """The reverse of `interleave`, for the kept part of each piece alone."""

    def write(builder: Any, batch: Place, seats: Place, offset: Any, rows: Place, at: Any) -> None:
        lanes = rows.lanes
        vectors = [batch.fitted(rows.moved(at).moved(n, lanes).vector()) for n in range(lanes)]
        for lane, vector in enumerate(_transposed(builder, vectors)):
            place = batch.moved(offset).moved(_field(seats, FIRST, lane))
            begun = builder.icmp_signed(">=", offset, _field(seats, KEPT_FROM, lane))
            left = builder.sub(_field(seats, KEPT_TO, lane), offset)
            whole = builder.icmp_signed(">=", left, INDEX(lanes))
            with builder.if_then(begun, True), builder.if_else(whole, True) as (every, some):
                with every:
                    place.write(vector)
                with some, builder.if_then(builder.icmp_signed(">", left, INDEX(0))):
                    masked_store(builder, place.pointer, left, vector)

    return _in_lanes_of(rows, write, batch, seats, offset, rows, at)
