"""The inner loops of products and transposes, as LLVM code whose vectors stay in registers."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from harhmm._jit.simd import (
    HAS_AVX512,
    TypedCodegen,
    build_max,
    constant,
    lane_count,
    masked_load,
    masked_store,
    multiply_add,
)
from harhmm.inference._backends.cpu.codegen import INDEX, Pointer, reduction_loop, typed_codegen
from harhmm.inference._backends.cpu.problem import TIME_BLOCK

# The fields of a lane schedule. The first four count elements: where a lane's chunk begins in the
# batch, its size, and the range within it whose results are valid. The last is the chunk's number.
OFFSET, SIZE, VALID_FROM, VALID_TO, CHUNK = range(5)
COLUMNS = 8  # weights for each edge of a tile
PITCH = TIME_BLOCK + 1  # so that the states' rows do not compete for the same lines of the cache
XI_ROWS, XI_COLUMNS = (6, 4) if HAS_AVX512 else (4, 2)


def _native_codegen(array: Any, write: Callable[..., None], *arg_types: Any) -> TypedCodegen:
    return typed_codegen(write, *arg_types, lanes=lane_count(array.dtype.bitwidth))


def _tile(columns: int, accumulate: Callable[..., Any], identity: float) -> Any:
    """Make a tile: `nodes[target + column] = sum of nodes[sources[e]] * weights[e, column]`.

    The sum is over `count` edges e from `edge`. The next `count` hold the columns past `COLUMNS`.
    """

    def write(
        builder: Any, sources: Pointer, weights: Pointer, edge: Any, count: Any, nodes: Pointer,
        target: Any,
    ) -> None:  # fmt: skip
        # Loads limit a wide tile. So two weights are read at once, into alternate lanes, and meet
        # the even sequences in one vector and the odd ones in another.
        paired = columns >= COLUMNS and isinstance(nodes.vector_type.element, ir.FloatType)

        def factors(index: Any) -> list[tuple[Any, Any]]:
            vector = nodes.plus(sources.plus(edge).plus(index).scalar(), nodes.lanes).vector()
            row = weights.plus(edge, COLUMNS).plus(index, COLUMNS)
            rows = row, row.plus(count, COLUMNS)
            scalars = [rows[n // COLUMNS].plus(n % COLUMNS) for n in range(columns)]
            if not paired:
                return [(vector, weight.broadcast()) for weight in scalars]
            halves = _swap_quarters(builder, [vector, vector], 1)
            pairs = map(Pointer.broadcast_pair, scalars[::2])
            return [(half, pair) for pair in pairs for half in halves]

        totals = reduction_loop(nodes, count, columns, factors, accumulate, identity)
        for column, total in enumerate(_swap_quarters(builder, totals, 1) if paired else totals):
            nodes.plus(target, nodes.lanes).plus(column, nodes.lanes).write(total)

    @intrinsic
    def tile(_: Any, a: Any, b: Any, c: Any, d: Any, nodes: Any, f: Any) -> TypedCodegen:
        return _native_codegen(nodes, write, a, b, c, d, nodes, f)

    return tile


def _max_of_sum(builder: Any, score: Any, weight: Any, best: Any) -> Any:
    return build_max(builder, best, builder.fadd(score, weight))


SUM_PRODUCT_TILES = [_tile(columns, multiply_add, 0.0) for columns in (2, 4, 6, 8, 16)]
MAX_SUM_TILES = [_tile(columns, _max_of_sum, -math.inf) for columns in (2, 4, 6, 8, 16)]


@intrinsic
def add_xi_tile(
    _: Any, left: Any, right: Any, source: Any, target: Any, first: Any, count: Any, out: Any,
    width: Any,
) -> TypedCodegen:  # fmt: skip
    """Add `count` steps' products of `left` and `right` [state, PITCH] to `out` [state, width]."""
    tile = [(row, column) for row in range(XI_ROWS) for column in range(XI_COLUMNS)]

    def write(
        builder: Any, left: Pointer, right: Pointer, source: Any, target: Any, first: Any,
        count: Any, out: Pointer, width: Any,
    ) -> None:  # fmt: skip
        lanes = out.lanes
        pitch, width = PITCH * lanes, builder.mul(width, INDEX(lanes))

        def factors(index: Any) -> list[tuple[Any, Any]]:
            rows = left.plus(source, pitch).plus(first, lanes).plus(index, lanes)
            columns = right.plus(target, pitch).plus(first, lanes).plus(index, lanes)
            return [
                (rows.plus(i, pitch).vector(), columns.plus(j, pitch).vector()) for i, j in tile
            ]

        corner = out.plus(source, width).plus(target, lanes)
        totals = reduction_loop(left, count, len(tile), factors)
        for (i, j), total in zip(tile, totals, strict=True):
            corner.plus(i, width).plus(j, lanes).add(total)

    return _native_codegen(out, write, left, right, source, target, first, count, out, width)


def _swap_quarters(builder: Any, vectors: list[Any], half: int) -> list[Any]:
    """Swap the off-diagonal quarters of each square of `2 * half` vectors and lanes."""
    lanes = vectors[0].type.count
    low = [lanes + lane - half if lane & half else lane for lane in range(lanes)]
    masks = [ir.VectorType(ir.IntType(32), lanes)([lane + by for lane in low]) for by in (0, half)]
    return [
        builder.shuffle_vector(vectors[n & ~half], vectors[n | half], masks[bool(n & half)])
        for n in range(len(vectors))
    ]


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    for power in range(len(vectors).bit_length() - 1):
        vectors = _swap_quarters(builder, vectors, 1 << power)
    return vectors


def _field(group: Pointer, field: int, lane: int) -> Any:
    return group.plus(field * group.lanes + lane).scalar()


@intrinsic
def interleave(_: Any, batch: Any, group: Any, offset: Any, out: Any, index: Any) -> TypedCodegen:
    """Transpose a vector of each lane's chunk into `out` [element, lane]; zeros past its end."""

    def write(
        builder: Any, batch: Pointer, group: Pointer, offset: Any, out: Pointer, index: Any
    ) -> None:
        def remaining(lane: int) -> Any:
            return builder.sub(_field(group, SIZE, lane), offset)

        def read(lane: int, whole: bool) -> Any:
            pointer = batch.plus(offset).plus(_field(group, OFFSET, lane))
            if whole:
                return pointer.vector()
            zeros = constant(batch.vector_type, 0.0)
            return masked_load(builder, pointer.pointer, remaining(lane), zeros)

        shortest = remaining(out.lanes - 1)
        all_full = builder.icmp_signed(">=", shortest, INDEX(out.lanes))
        with builder.if_else(all_full) as branches:
            for branch, whole in zip(branches, (True, False), strict=True):
                with branch:
                    rows = [read(lane, whole) for lane in range(out.lanes)]
                    for element, vector in enumerate(_transpose(builder, rows)):
                        out.plus(index).plus(element, out.lanes).write(vector)

    return _native_codegen(out, write, batch, group, offset, out, index)


@intrinsic
def deinterleave(
    _: Any, batch: Any, group: Any, offset: Any, rows: Any, index: Any
) -> TypedCodegen:
    """Transpose `rows` [element, lane] back into the batch, within each chunk's valid range."""

    def write(
        builder: Any, batch: Pointer, group: Pointer, offset: Any, rows: Pointer, index: Any
    ) -> None:
        lanes = rows.lanes
        vectors = [batch.cast(rows.plus(index).plus(n, lanes).vector()) for n in range(lanes)]
        for lane, vector in enumerate(_transpose(builder, vectors)):
            pointer = batch.plus(offset).plus(_field(group, OFFSET, lane))
            begun = builder.icmp_signed(">=", offset, _field(group, VALID_FROM, lane))
            remaining = builder.sub(_field(group, VALID_TO, lane), offset)
            whole = builder.icmp_signed(">=", remaining, INDEX(lanes))
            with builder.if_then(begun, True), builder.if_else(whole, True) as (unmasked, masked):
                with unmasked:
                    pointer.write(vector)
                with masked, builder.if_then(builder.icmp_signed(">", remaining, INDEX(0))):
                    masked_store(builder, pointer.pointer, remaining, vector)

    return _native_codegen(rows, write, batch, group, offset, rows, index)
