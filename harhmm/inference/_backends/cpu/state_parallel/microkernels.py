"""The inner loops of the matrix products, as LLVM code whose accumulators stay in registers."""

from typing import Any

from numba.extending import intrinsic

from harhmm._jit.simd import LANES, TypedCodegen
from harhmm.inference._backends.cpu.codegen import INDEX, Pointer, reduction_loop, typed_codegen


def _panel_product(vectors: int) -> Any:
    """Make the product of a row with a panel of `vectors` vectors of columns, for an even `count`.

    `out[target:]` is the sum over i of `row[offset + i step] * matrix[column + i step width:]`.
    """
    unroll = 2 if vectors <= 4 else 1  # separate sums hide the latency of an addition

    def write(
        builder: Any,
        row: Pointer,
        offset: Any,
        matrix: Pointer,
        column: Any,
        step: Any,
        width: Any,
        count: Any,
        out: Pointer,
        target: Any,
    ) -> None:
        def factors(index: Any) -> list[tuple[Any, Any]]:
            pairs = []
            for part in range(unroll):
                i = builder.mul(builder.add(builder.mul(index, INDEX(unroll)), INDEX(part)), step)
                weight = row.plus(offset).plus(i).broadcast()
                panel = matrix.plus(column).plus(i, width)
                pairs += [(panel.plus(vector, LANES).vector(), weight) for vector in range(vectors)]
            return pairs

        totals = reduction_loop(row, builder.udiv(count, INDEX(unroll)), unroll * vectors, factors)
        for vector in range(vectors):
            total = builder.fadd(*totals[vector::vectors]) if unroll > 1 else totals[vector]
            out.plus(target).plus(vector, LANES).write(total)

    @intrinsic
    def multiply(
        _: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
    ) -> TypedCodegen:
        return typed_codegen(write, a, b, c, d, e, f, g, h, i)

    return multiply


product_8, product_16, product_24, product_32, product_64 = map(_panel_product, (1, 2, 3, 4, 8))


@intrinsic
def add_outer_tile(
    _: Any, left: Any, offset: Any, right: Any, right_offset: Any, width: Any, count: Any, out: Any,
    target: Any,
) -> TypedCodegen:  # fmt: skip
    """Add to a square tile of the float64 `out` the outer products of `count` pairs of vectors."""

    def write(
        _: Any, left: Pointer, offset: Any, right: Pointer, right_offset: Any, width: Any,
        count: Any, out: Pointer, target: Any,
    ) -> None:  # fmt: skip
        def factors(index: Any) -> list[tuple[Any, Any]]:
            vector = right.plus(right_offset).plus(index, width).vector()
            weights = left.plus(offset).plus(index, width)
            return [(vector, weights.plus(row).broadcast()) for row in range(LANES)]

        for row, total in enumerate(reduction_loop(right, count, LANES, factors)):
            out.plus(target).plus(row, width).add(total)

    return typed_codegen(write, left, offset, right, right_offset, width, count, out, target)
