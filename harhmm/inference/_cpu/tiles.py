"""The inner loops of products with rows of states, with their vectors held in registers."""

from typing import Any

from numba.extending import intrinsic

from harhmm._vectors.simd import LANES, Typed
from harhmm.inference._cpu.emit import INDEX, Place, generator, sums


def _row_times_panel(vectors: int) -> Any:
    """`out[to:] = sum of row[at + i step] * matrix[column + i step width:]`, i < the even count."""
    copies = 2 if vectors <= 4 else 1  # separate sums hide the latency of an addition

    def write(
        builder: Any,
        row: Place,
        at: Any,
        matrix: Place,
        column: Any,
        step: Any,
        width: Any,
        count: Any,
        out: Place,
        to: Any,
    ) -> None:
        def factors(index: Any) -> list[tuple[Any, Any]]:
            pairs = []
            for copy in range(copies):
                i = builder.mul(builder.add(builder.mul(index, INDEX(copies)), INDEX(copy)), step)
                weight = row.moved(at).moved(i).spread()
                panel = matrix.moved(column).moved(i, width)
                pairs += [
                    (panel.moved(vector, LANES).vector(), weight) for vector in range(vectors)
                ]
            return pairs

        totals = sums(row, builder.udiv(count, INDEX(copies)), copies * vectors, factors)
        for vector in range(vectors):
            total = builder.fadd(*totals[vector::vectors]) if copies > 1 else totals[vector]
            out.moved(to).moved(vector, LANES).write(total)

    @intrinsic
    def multiply(
        _: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
    ) -> Typed:
        return generator(write, a, b, c, d, e, f, g, h, i)

    return multiply


times_8, times_16, times_24, times_32, times_64 = map(_row_times_panel, (1, 2, 3, 4, 8))


@intrinsic
def add_outer_tile(
    _: Any, left: Any, at: Any, right: Any, right_at: Any, width: Any, count: Any, out: Any, to: Any
) -> Typed:
    """Add to a square tile of the float64 `out` the outer products of `count` pairs of vectors."""

    def write(
        _: Any, left: Place, at: Any, right: Place, right_at: Any, width: Any, count: Any,
        out: Place, to: Any,
    ) -> None:  # fmt: skip
        def factors(index: Any) -> list[tuple[Any, Any]]:
            vector = right.moved(right_at).moved(index, width).vector()
            weights = left.moved(at).moved(index, width)
            return [(vector, weights.moved(row).spread()) for row in range(LANES)]

        for row, total in enumerate(sums(right, count, LANES, factors)):
            out.moved(to).moved(row, width).add(total)

    return generator(write, left, at, right, right_at, width, count, out, to)
