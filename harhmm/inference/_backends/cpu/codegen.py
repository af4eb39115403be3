"""Tools with which the microkernels generate the LLVM code of their inner loops."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from harhmm._jit.simd import LANES, TypedCodegen, address, broadcast, constant, multiply_add

INDEX = ir.IntType(64)


class Pointer:
    """A pointer into an array, through which vectors of `lanes` elements are read and written."""

    def __init__(self, builder: Any, pointer: Any, lanes: int) -> None:
        self.builder, self.pointer, self.lanes = builder, pointer, lanes
        self.vector_type = ir.VectorType(pointer.type.pointee, lanes)

    def plus(self, offset: Any, times: Any = 1) -> "Pointer":
        offset, times = (INDEX(n) if isinstance(n, int) else n for n in (offset, times))
        pointer = self.builder.gep(self.pointer, [self.builder.mul(offset, times)])
        return Pointer(self.builder, pointer, self.lanes)

    def scalar(self) -> Any:
        return self.builder.load(self.pointer)

    def broadcast(self) -> Any:
        return broadcast(self.builder, self.scalar(), self.lanes)

    def broadcast_pair(self) -> Any:
        """Broadcast two consecutive float32 into alternate lanes."""
        both = self.builder.bitcast(self.pointer, ir.DoubleType().as_pointer())
        doubles = broadcast(self.builder, self.builder.load(both, align=1), self.lanes // 2)
        return self.builder.bitcast(doubles, self.vector_type)

    def vector(self) -> Any:
        return self.builder.load(self._vectors(), align=1)

    def cast(self, vector: Any) -> Any:
        """Convert a vector of floats to this array's precision."""
        if vector.type == self.vector_type:
            return vector
        wider = isinstance(self.vector_type.element, ir.DoubleType)
        return (self.builder.fpext if wider else self.builder.fptrunc)(vector, self.vector_type)

    def write(self, vector: Any) -> None:
        self.builder.store(self.cast(vector), self._vectors(), align=1)

    def add(self, vector: Any) -> None:
        self.write(self.builder.fadd(self.vector(), self.cast(vector)))

    def _vectors(self) -> Any:
        return self.builder.bitcast(self.pointer, self.vector_type.as_pointer())


def typed_codegen(write: Callable[..., None], *arg_types: Any, lanes: int = LANES) -> TypedCodegen:
    """Make an intrinsic whose code `write(builder, ...)` generates; arrays become `Pointer`s."""
    arg_types = tuple(kind if isinstance(kind, types.Array) else types.intp for kind in arg_types)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        arguments = [
            Pointer(builder, address(context, builder, kind, value, INDEX(0)), lanes)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(arg_types, args, strict=True)
        ]
        write(builder, *arguments)

    return types.void(*arg_types), generate


def reduction_loop(
    like: Pointer,
    count: Any,
    number: int,
    factors: Callable[[Any], list[tuple[Any, Any]]],
    accumulate: Callable[..., Any] = multiply_add,
    identity: float = 0.0,
) -> list[Any]:
    """Generate a loop over i < count that sums `number` products, one per pair of `factors(i)`.

    `accumulate(builder, left, right, total)` and `identity` select another semiring.
    """
    builder = like.builder
    start = constant(like.vector_type, identity)
    totals = [cgutils.alloca_once_value(builder, start) for _ in range(number)]
    with cgutils.for_range(builder, count) as loop:
        for total, pair in zip(totals, factors(loop.index), strict=True):
            builder.store(accumulate(builder, *pair, builder.load(total)), total)
    return [builder.load(total) for total in totals]
