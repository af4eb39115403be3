"""A Numba type for a message that stays in registers: a native vector for each of a few states.

`+ - *` work state by state, with another message or one vector on the right. The number of states
is part of the type, so every loop over them is unrolled when the code is generated.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from harhmm._jit.elementary import build_exp
from harhmm._jit.simd import (
    TypedCodegen,
    Vector,
    address,
    build_max,
    constant,
    lane_count,
    multiply_add,
)
from harhmm.inference._backends.cpu.codegen import Pointer

MAX_STATES, POINTER_BITS = 8, 3  # a step's backpointers fit a float32's 24-bit significand

Msg = Any  # a message, inside compiled code


class Message(types.Type):
    """The Numba type."""

    def __init__(self, vector: Vector, states: int) -> None:
        self.vector, self.states = vector, states
        super().__init__(f"Message({vector}, {states})")


@register_model(Message)
class _MessageModel(models.PrimitiveModel):
    def __init__(self, manager: Any, message: Message) -> None:
        vector = manager.lookup(message.vector).get_value_type()
        super().__init__(manager, message, ir.ArrayType(vector, message.states))


def _typed(result: Any, write: Callable[..., Any], *arg_types: Any) -> TypedCodegen:
    """Let `write` see messages as lists of vectors, and arrays as `Pointer`s."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def unpacked(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                start = address(context, builder, kind, value, ir.IntType(64)(0))
                return Pointer(builder, start, lane_count(kind.dtype.bitwidth))
            return cgutils.unpack_tuple(builder, value) if isinstance(kind, Message) else value

        def packed(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, list(map(packed, kind, value)))
            return cgutils.pack_array(builder, value) if isinstance(kind, Message) else value

        return packed(result, write(builder, *map(unpacked, arg_types, args)))

    return result(*arg_types), generate


def _tree(combine: Callable[[Any, Any], Any], terms: list[Any]) -> Any:
    """Reduce in pairs, which shortens the chain of dependent instructions."""
    half = len(terms) // 2
    return combine(_tree(combine, terms[:half]), _tree(combine, terms[half:])) if half else terms[0]


@intrinsic
def load_message(_: Any, rows: Any, index: Any, like: Any) -> TypedCodegen:
    """Load `rows[index:]` as [state, lane], for as many states as the tuple `like` has entries."""

    def write(_: Any, rows: Pointer, index: Any, __: Any) -> list[Any]:
        return [rows.plus(index).plus(state, rows.lanes).vector() for state in range(len(like))]

    vector = Vector(rows.dtype, lane_count(rows.dtype.bitwidth))
    return _typed(Message(vector, len(like)), write, rows, types.intp, like)


@intrinsic
def store_message(_: Any, rows: Any, index: Any, stride: Any, message: Any) -> TypedCodegen:
    """Write each state's vector, `stride` elements after the last."""

    def write(_: Any, rows: Pointer, index: Any, stride: Any, message: list[Any]) -> None:
        for state, vector in enumerate(message):
            rows.plus(index).plus(state, stride).write(vector)

    return _typed(types.void, write, rows, types.intp, types.intp, message)


@intrinsic
def exp_each(_: Any, message: Any) -> TypedCodegen:
    """The exponential of each state's value."""
    return _typed(message, lambda builder, own: [build_exp(builder, x) for x in own], message)


@intrinsic
def choose(_: Any, mask: Any, chosen: Any, other: Any) -> TypedCodegen:
    """Select `chosen` in the lanes where the mask holds, and `other` elsewhere."""

    def write(builder: Any, mask: Any, chosen: list[Any], other: list[Any]) -> list[Any]:
        return [builder.select(mask, *pair) for pair in zip(chosen, other, strict=True)]

    return _typed(chosen, write, mask, chosen, other)


@intrinsic
def total(_: Any, message: Any) -> TypedCodegen:
    """The sum over the states."""
    return _typed(message.vector, lambda builder, own: _tree(builder.fadd, own), message)


@intrinsic
def highest(_: Any, message: Any) -> TypedCodegen:
    """The maximum over the states."""
    return _typed(message.vector, lambda b, own: _tree(partial(build_max, b), own), message)


@intrinsic
def sum_product(_: Any, message: Any, matrix: Any) -> TypedCodegen:
    """Multiply by a matrix [from, to]."""

    def write(builder: Any, message: list[Any], matrix: Pointer) -> list[Any]:
        sums = [builder.fmul(message[0], matrix.plus(to).broadcast()) for to in range(len(message))]
        for source, vector in list(enumerate(message))[1:]:
            row = matrix.plus(source * len(message))
            sums = [
                multiply_add(builder, vector, row.plus(to).broadcast(), so_far)
                for to, so_far in enumerate(sums)
            ]
        return sums

    return _typed(message, write, message, matrix)


@intrinsic
def max_sum(_: Any, message: Any, matrix: Any) -> TypedCodegen:
    """Return each state's best arrival by a log matrix [from, to], and the backpointers.

    Bits 3j to 3j + 2 of that number hold state j's best predecessor; in a tie, the lowest.
    """

    def write(builder: Any, message: list[Any], matrix: Pointer) -> tuple[list[Any], Any]:
        def better(earlier: Any, later: Any) -> tuple[Any, Any]:
            wins = builder.fcmp_ordered(">", later[0], earlier[0])
            return build_max(builder, later[0], earlier[0]), builder.select(
                wins, later[1], earlier[1]
            )

        def arrival(source: int, to: int) -> tuple[Any, Any]:
            score = builder.fadd(
                message[source], matrix.plus(source * len(message) + to).broadcast()
            )
            return score, constant(score.type, source << POINTER_BITS * to)

        states = range(len(message))
        best = [_tree(better, [arrival(source, to) for source in states]) for to in states]
        return [score for score, _ in best], _tree(builder.fadd, [bits for _, bits in best])

    return _typed(types.Tuple([message, message.vector]), write, message, matrix)


def _state_by_state(function: Any, build: Callable[..., Any]) -> None:
    @type_callable(function)
    def result_type(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Message) else None

    def write(builder: Any, left: list[Any], right: Any) -> list[Any]:
        others = right if isinstance(right, list) else [right] * len(left)
        return [build(builder, *pair) for pair in zip(left, others, strict=True)]

    @lower_builtin(function, Message, types.Any)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _typed(signature.return_type, write, *signature.args)[1](
            context, builder, None, args
        )


_state_by_state(operator.add, ir.IRBuilder.fadd)
_state_by_state(operator.sub, ir.IRBuilder.fsub)
_state_by_state(operator.mul, ir.IRBuilder.fmul)
