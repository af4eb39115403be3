"""The inner loops of matrix products and transposes, with their vectors held in registers.

Each function here writes LLVM code. It is handed `(array, offset)` pairs as `_Place`s.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from harhmm.inference._cpu.simd import (
    LANES,
    Typed,
    address,
    fused,
    masked_load,
    masked_store,
    spread,
)

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)


class _Place:
    """A pointer into an array."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer = builder, pointer
        self.kind = ir.VectorType(pointer.type.pointee, LANES)

    def moved(self, offset: Any, times: Any = 1) -> "_Place":
        offset, times = (_INDEX(n) if isinstance(n, int) else n for n in (offset, times))
        return _Place(
            self.builder, self.builder.gep(self.pointer, [self.builder.mul(offset, times)])
        )

    def number(self) -> Any:
        return self.builder.load(self.pointer)

    def spread(self) -> Any:
        return spread(self.builder, self.number())

    def vector(self) -> Any:
        return self.builder.load(
            self.builder.bitcast(self.pointer, self.kind.as_pointer()), align=1
        )

    def write(self, vector: Any) -> None:
        self.builder.store(
            vector, self.builder.bitcast(self.pointer, self.kind.as_pointer()), align=1
        )

    def add(self, vector: Any) -> None:
        wide = vector if vector.type == self.kind else self.builder.fpext(vector, self.kind)
        self.write(self.builder.fadd(self.vector(), wide))


def _generator(write: Callable[..., None], *kinds: Any) -> Typed:
    """Type a call, and give `write` the builder, a `_Place` for each array, and the integers."""
    kinds = tuple(kind if isinstance(kind, types.Array) else types.intp for kind in kinds)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        arguments = [
            _Place(builder, address(context, builder, kind, value, _INDEX(0)))
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, args, strict=True)
        ]
        write(builder, *arguments)

    return types.void(*kinds), generate


def _sums(
    like: _Place, count: Any, number: int, factors: Callable[[Any], list[tuple[Any, Any]]]
) -> list[Any]:
    """`number` sums over i < count, each of the product of one pair of `factors(i)`."""
    builder = like.builder
    totals = [cgutils.alloca_once_value(builder, like.kind([0.0] * LANES)) for _ in range(number)]
    with cgutils.for_range(builder, count) as loop:
        for total, pair in zip(totals, factors(loop.index), strict=True):
            builder.store(fused(builder, *pair, builder.load(total)), total)
    return [builder.load(total) for total in totals]


def _row_times_panel(vectors: int) -> Any:
    """`out[to:] = sum of row[at + i step] * matrix[column + i step width:]`, i < the even count."""
    copies = 2 if vectors <= 4 else 1  # separate sums hide the latency of an addition

    def write(
        builder: Any,
        row: _Place,
        at: Any,
        matrix: _Place,
        column: Any,
        step: Any,
        width: Any,
        count: Any,
        out: _Place,
        to: Any,
    ) -> None:
        def factors(index: Any) -> list[tuple[Any, Any]]:
            pairs = []
            for copy in range(copies):
                i = builder.mul(builder.add(builder.mul(index, _INDEX(copies)), _INDEX(copy)), step)
                weight = row.moved(at).moved(i).spread()
                panel = matrix.moved(column).moved(i, width)
                pairs += [
                    (panel.moved(vector, LANES).vector(), weight) for vector in range(vectors)
                ]
            return pairs

        sums = _sums(row, builder.udiv(count, _INDEX(copies)), copies * vectors, factors)
        for vector in range(vectors):
            total = builder.fadd(*sums[vector::vectors]) if copies > 1 else sums[vector]
            out.moved(to).moved(vector, LANES).write(total)

    @intrinsic
    def multiply(
        _: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
    ) -> Typed:
        return _generator(write, a, b, c, d, e, f, g, h, i)

    return multiply


def _weighted(
    weights: _Place, pitch: Any, vectors: _Place, stride: Any, count: Any, columns: int
) -> list[Any]:
    """By column, the sum over i < count of `weights[i pitch + column] * vectors[i stride]`."""

    def factors(index: Any) -> list[tuple[Any, Any]]:
        vector = vectors.moved(index, stride).vector()
        row = weights.moved(index, pitch)
        return [(vector, row.moved(column).spread()) for column in range(columns)]

    return _sums(vectors, count, columns, factors)


def _lanes_times_columns(columns: int) -> Any:
    """`out[to:] = rows[at:] @ the first columns of the panel at matrix[column:]`, in each lane."""

    def write(
        _: Any,
        matrix: _Place,
        column: Any,
        rows: _Place,
        at: Any,
        states: Any,
        out: _Place,
        to: Any,
    ) -> None:
        for index, total in enumerate(
            _weighted(matrix.moved(column), LANES, rows.moved(at), LANES, states, columns)
        ):
            out.moved(to).moved(index, LANES).write(total)

    @intrinsic
    def multiply(_: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Typed:
        return _generator(write, a, b, c, d, e, f, g)

    return multiply


times_8, times_16, times_24, times_32, times_64 = map(_row_times_panel, (1, 2, 3, 4, 8))
into_2, into_4, into_6, into_8 = map(_lanes_times_columns, (2, 4, 6, 8))


@intrinsic
def add_outer_tile(
    _: Any, left: Any, at: Any, right: Any, right_at: Any, width: Any, count: Any, out: Any, to: Any
) -> Typed:
    """Add to a square tile of the float64 `out` the outer products of `count` pairs of vectors."""

    def write(
        _: Any,
        left: _Place,
        at: Any,
        right: _Place,
        right_at: Any,
        width: Any,
        count: Any,
        out: _Place,
        to: Any,
    ) -> None:
        for row, total in enumerate(
            _weighted(left.moved(at), width, right.moved(right_at), width, count, LANES)
        ):
            out.moved(to).moved(row, width).add(total)

    return _generator(write, left, at, right, right_at, width, count, out, to)


@intrinsic
def add_pair_tile(
    _: Any,
    left: Any,
    at: Any,
    right: Any,
    right_at: Any,
    pitch: Any,
    count: Any,
    out: Any,
    to: Any,
    width: Any,
) -> Typed:
    """The same in each lane, for a tile of 4 by 2 states."""
    tile = [(row, column) for row in range(4) for column in range(2)]

    def write(
        _: Any,
        left: _Place,
        at: Any,
        right: _Place,
        right_at: Any,
        pitch: Any,
        count: Any,
        out: _Place,
        to: Any,
        width: Any,
    ) -> None:
        def factors(index: Any) -> list[tuple[Any, Any]]:
            rows = left.moved(at).moved(index, pitch)
            columns = right.moved(right_at).moved(index, pitch)
            return [
                (rows.moved(i, LANES).vector(), columns.moved(j, LANES).vector()) for i, j in tile
            ]

        for (i, j), total in zip(tile, _sums(left, count, len(tile), factors), strict=True):
            out.moved(to).moved(i * LANES, width).moved(j, LANES).add(total)

    return _generator(write, left, at, right, right_at, pitch, count, out, to, width)


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Three rounds of shuffles that AVX does in one instruction each."""
    rounds = [
        ([(0, 1), (2, 3), (4, 5), (6, 7)], [0, 8, 1, 9, 4, 12, 5, 13], 2),
        ([(0, 2), (1, 3), (4, 6), (5, 7)], [0, 1, 8, 9, 4, 5, 12, 13], 2),
        ([(0, 4), (1, 5), (2, 6), (3, 7)], [0, 1, 2, 3, 8, 9, 10, 11], 4),
    ]
    for pairs, order, shift in rounds:
        masks = [ir.VectorType(_LANE, LANES)([lane + by for lane in order]) for by in (0, shift)]
        vectors = [
            builder.shuffle_vector(vectors[a], vectors[b], mask) for a, b in pairs for mask in masks
        ]
    return vectors[::2] + vectors[1::2]


def _each_lane(
    builder: Any, batch: _Place, starts: _Place, sizes: _Place, offset: Any
) -> list[tuple[_Place, Any]]:
    """Where `offset` lies in each lane's sequence, and how many elements that has left."""
    return [
        (
            batch.moved(starts.moved(lane).number()).moved(offset),
            builder.sub(sizes.moved(lane).number(), offset),
        )
        for lane in range(LANES)
    ]


@intrinsic
def interleave(
    _: Any, batch: Any, starts: Any, sizes: Any, offset: Any, out: Any, to: Any
) -> Typed:
    """Copy `LANES` elements of each lane's sequence to `out[to:]` [element, lane]; then zeros."""

    def write(
        builder: Any,
        batch: _Place,
        starts: _Place,
        sizes: _Place,
        offset: Any,
        out: _Place,
        to: Any,
    ) -> None:
        lanes = _each_lane(builder, batch, starts, sizes, offset)
        # The last lane is the shortest.
        with builder.if_else(builder.icmp_signed(">=", lanes[-1][1], _INDEX(LANES))) as branches:
            for branch, whole in zip(branches, (True, False), strict=True):
                with branch:
                    zeros = batch.kind([0.0] * LANES)
                    rows = [
                        place.vector()
                        if whole
                        else masked_load(builder, place.pointer, left, zeros)
                        for place, left in lanes
                    ]
                    for element, vector in enumerate(_transposed(builder, rows)):
                        out.moved(to).moved(element, LANES).write(vector)

    return _generator(write, batch, starts, sizes, offset, out, to)


@intrinsic
def separate(_: Any, batch: Any, starts: Any, sizes: Any, offset: Any, rows: Any, at: Any) -> Typed:
    """The reverse of `interleave`; nothing is written past a sequence's end."""

    def write(
        builder: Any,
        batch: _Place,
        starts: _Place,
        sizes: _Place,
        offset: Any,
        rows: _Place,
        at: Any,
    ) -> None:
        vectors = _transposed(
            builder, [rows.moved(at).moved(i, LANES).vector() for i in range(LANES)]
        )
        for vector, (place, left) in zip(
            vectors, _each_lane(builder, batch, starts, sizes, offset), strict=True
        ):
            with builder.if_else(builder.icmp_signed(">=", left, _INDEX(LANES)), likely=True) as (
                whole,
                part,
            ):
                with whole:
                    place.write(vector)
                with part, builder.if_then(builder.icmp_signed(">", left, _INDEX(0))):
                    masked_store(builder, place.pointer, left, vector)

    return _generator(write, batch, starts, sizes, offset, rows, at)
