"""What the functions that write LLVM code for an inner loop have in common."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from harhmm._vectors.simd import LANES, Typed, address, constant, fused, spread

INDEX = ir.IntType(64)


class Place:
    """A pointer into an array, from which vectors of `lanes` elements are read."""

    def __init__(self, builder: Any, pointer: Any, lanes: int) -> None:
        self.builder, self.pointer, self.lanes = builder, pointer, lanes
        self.kind = ir.VectorType(pointer.type.pointee, lanes)

    def moved(self, offset: Any, times: Any = 1) -> "Place":
        offset, times = (INDEX(n) if isinstance(n, int) else n for n in (offset, times))
        pointer = self.builder.gep(self.pointer, [self.builder.mul(offset, times)])
        return Place(self.builder, pointer, self.lanes)

    def number(self) -> Any:
        return self.builder.load(self.pointer)

    def spread(self) -> Any:
        return spread(self.builder, self.number(), self.lanes)

    def spread_two(self) -> Any:
        """Two float32 in alternate lanes."""
        both = self.builder.bitcast(self.pointer, ir.DoubleType().as_pointer())
        doubles = spread(self.builder, self.builder.load(both, align=1), self.lanes // 2)
        return self.builder.bitcast(doubles, self.kind)

    def vector(self) -> Any:
        return self.builder.load(self._vectors(), align=1)

    def fitted(self, vector: Any) -> Any:
        """A vector of floats in this array's precision."""
        if vector.type == self.kind:
            return vector
        wider = isinstance(self.kind.element, ir.DoubleType)
        return (self.builder.fpext if wider else self.builder.fptrunc)(vector, self.kind)

    def write(self, vector: Any) -> None:
        self.builder.store(self.fitted(vector), self._vectors(), align=1)

    def add(self, vector: Any) -> None:
        self.write(self.builder.fadd(self.vector(), self.fitted(vector)))

    def _vectors(self) -> Any:
        return self.builder.bitcast(self.pointer, self.kind.as_pointer())


def generator(write: Callable[..., None], *kinds: Any, lanes: int = LANES) -> Typed:
    """Type a call, and give `write` the builder, a `Place` for each array, and the integers."""
    kinds = tuple(kind if isinstance(kind, types.Array) else types.intp for kind in kinds)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        arguments = [
            Place(builder, address(context, builder, kind, value, INDEX(0)), lanes)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(kinds, args, strict=True)
        ]
        write(builder, *arguments)

    return types.void(*kinds), generate


def sums(
    like: Place,
    count: Any,
    number: int,
    factors: Callable[[Any], list[tuple[Any, Any]]],
    accumulate: Callable[..., Any] = fused,
    empty: float = 0.0,
) -> list[Any]:
    """`number` sums over i < count, each of the product of one pair of `factors(i)`.

    `accumulate(builder, left, right, total)` and `empty` may put other operations in their place.
    """
    builder = like.builder
    totals = [cgutils.alloca_once_value(builder, constant(like.kind, empty)) for _ in range(number)]
    with cgutils.for_range(builder, count) as loop:
        for total, pair in zip(totals, factors(loop.index), strict=True):
            builder.store(accumulate(builder, *pair, builder.load(total)), total)
    return [builder.load(total) for total in totals]
