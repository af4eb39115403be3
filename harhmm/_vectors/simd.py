"""Explicit vectors for Numba.

LLVM does not vectorise loops over a handful of states, so the kernels name their vectors. These are
portable LLVM vectors: the compiler maps them to whatever registers the CPU has. `+ - * /` and `< >`
work lane by lane, and a number on the right is spread over the lanes. Offsets count the elements
of a C-contiguous array from its start, and are not checked.

A vector of states has `LANES` lanes on every CPU. A vector of sequences has `lane_count`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

Vec = Any  # a vector, inside compiled code
Typed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator
_I32, _I64 = ir.IntType(32), ir.IntType(64)
# Numba keys its cache by the same features.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDE = "+avx512f" in _FEATURES  # 32 registers of 64 bytes


def lane_count(bits: int) -> int:
    """How many sequences share a vector of numbers of this many bits."""
    return 512 // bits if WIDE else LANES


class Vector(types.Type):
    """The Numba type of `count` numbers or truth values."""

    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        if vector.dtype == types.boolean:
            element = ir.IntType(1)
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def constant(kind: Any, value: Any) -> Any:
    return ir.Constant(kind, [kind.element(value)] * kind.count)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def spread(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _I32(0))
    return _shuffle(builder, first, [0] * count)


def convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if not isinstance(kind, Vector):
        return spread(builder, context.cast(builder, value, kind, wanted.dtype), wanted.count)
    if kind.dtype == wanted.dtype:
        return value
    resize = builder.fpext if kind.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    limit = spread(builder, builder.trunc(count, _I32), lanes)
    return builder.icmp_signed("<", limit.type(list(range(lanes))), limit)


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def masked_load(builder: Any, pointer: Any, count: Any, rest: Any) -> Any:
    pointer = builder.bitcast(pointer, rest.type.as_pointer())
    mask = _first_lanes(builder, count, rest.type.count)
    name = f"llvm.masked.load.{_suffix(rest.type)}.p0"
    return _call(builder, name, rest.type, pointer, _I32(1), mask, rest)


def masked_store(builder: Any, pointer: Any, count: Any, vector: Any) -> None:
    pointer = builder.bitcast(pointer, vector.type.as_pointer())
    mask = _first_lanes(builder, count, vector.type.count)
    name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
    _call(builder, name, ir.VoidType(), vector, pointer, _I32(1), mask)


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.{_suffix(a.type)}", a.type, a, b, c)


def builtin(builder: Any, name: str, vector: Any) -> Any:
    return _call(builder, f"llvm.{name}.{_suffix(vector.type)}", vector.type, vector)


def smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def keep_loops_short(_: Any) -> Typed:
    """Stop LLVM from unrolling the caller's loops, which run only a few times each."""
    return types.void(), lambda _, builder, *__: builder.function.attributes.add("optsize")


def _makers(count: Callable[[int], int]) -> tuple[Any, Any]:
    """`full` and `load`, for vectors whose lanes follow from the bits of an element."""

    @intrinsic
    def full(_: Any, array: Any, value: Any) -> Typed:
        """A vector of the array's type with `value` in each lane."""
        result = Vector(array.dtype, count(array.dtype.bitwidth))
        return result(array, value), lambda c, b, _, args: convert(c, b, args[1], value, result)

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> Typed:
        """An element for each lane."""
        result = Vector(array.dtype, count(array.dtype.bitwidth))

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            kind = context.get_value_type(result).as_pointer()
            pointer = builder.bitcast(address(context, builder, array, *args), kind)
            return builder.load(pointer, align=1)

        return result(array, types.intp), generate

    return full, load


full, load = _makers(lambda _: LANES)
full_lanes, load_lanes = _makers(lane_count)


@intrinsic
def lanes_of(_: Any, array: Any) -> Typed:
    """`lane_count` for the array's type, as a constant."""
    return types.intp(array), lambda *_: _I64(lane_count(array.dtype.bitwidth))


@intrinsic
def load_integers(_: Any, array: Any, offset: Any, like: Any) -> Typed:
    """An int64 for each lane of the array `like`, as float64."""
    result = Vector(types.float64, lane_count(like.dtype.bitwidth))

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = ir.VectorType(_I64, result.count).as_pointer()
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), kind)
        return builder.sitofp(builder.load(pointer, align=1), context.get_value_type(result))

    return result(array, types.intp, like), generate


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any, fill: Any) -> Typed:
    """At most `count` elements; the other lanes hold `fill`, and their memory is not touched."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        rest = convert(context, builder, args[3], fill, result)
        return masked_load(builder, address(context, builder, array, *args[:2]), args[2], rest)

    return result(array, types.intp, types.intp, fill), generate


@intrinsic
def item(_: Any, array: Any, offset: Any) -> Typed:
    """One element, without the test for a negative index."""
    return array.dtype(array, types.intp), lambda c, b, _, args: b.load(address(c, b, array, *args))


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Typed:
    """Start to bring an element into the second cache. Any offset is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        place = builder.bitcast(address(context, builder, array, *args), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _I32(0), _I32(2), _I32(1))

    return types.void(array, types.intp), generate


@intrinsic
def gather(_: Any, array: Any, base: Any, indices: Any, offset: Any) -> Typed:
    """`array[base + indices[offset + lane]]` in each lane."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        values = address(context, builder, array, *args[:2])
        positions = address(context, builder, indices, *args[2:])
        vector = context.get_value_type(result)(None)
        for lane in range(LANES):
            position = builder.load(builder.gep(positions, [_I32(lane)]))
            value = builder.load(builder.gep(values, [position]))
            vector = builder.insert_element(vector, value, _I32(lane))
        return vector

    return result(array, types.intp, indices, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Typed:
    """Write every lane, converted to the array's type."""
    stored = Vector(array.dtype, vector.count)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        kind = context.get_value_type(stored)
        if isinstance(array.dtype, types.Integer):
            value = builder.fptosi(args[2], ir.VectorType(_I32, vector.count))
            value = (builder.trunc if array.dtype.bitwidth <= 32 else builder.sext)(value, kind)
        else:
            value = convert(context, builder, args[2], vector, stored)
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), kind.as_pointer())
        builder.store(value, pointer, align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> Typed:
    """Write at most `count` lanes. Slow on some CPUs."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        value = convert(context, builder, args[3], vector, Vector(array.dtype))
        masked_store(builder, address(context, builder, array, *args[:2]), args[2], value)

    return types.void(array, types.intp, types.intp, vector), generate


@intrinsic
def widen(_: Any, vector: Any) -> Typed:
    """The same lanes in float64."""
    result = Vector(types.float64, vector.count)
    return result(vector), lambda c, b, _, args: convert(c, b, args[0], vector, result)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Typed:
    """`chosen`, a vector or a number, where the mask holds; `other` elsewhere."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(args[0], convert(context, builder, args[1], chosen, other), args[2])

    return other(mask, chosen, other), generate


@intrinsic
def anywhere(_: Any, mask: Any) -> Typed:
    """Whether the mask holds in some lane."""
    bits = ir.IntType(mask.count)
    return types.boolean(mask), lambda _, b, __, args: b.icmp_unsigned(
        "!=", b.bitcast(args[0], bits), bits(0)
    )


def _reduction(emit: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> Typed:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            value = args[0]
            while (half := value.type.count // 2) > 0:
                low = _shuffle(builder, value, list(range(half)))
                value = emit(builder, low, _shuffle(builder, value, list(range(half, 2 * half))))
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), generate

    return operation


def _lanewise(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    """Give `function(vector, vector or number)` a meaning in compiled code."""

    @type_callable(function)
    def result_type(_: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if not isinstance(left, Vector):
                return None
            return Vector(types.boolean, left.count) if compares else left

        return typer

    @lower_builtin(function, Vector, types.Any)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        return emit(builder, args[0], convert(context, builder, args[1], right, left))


def maximum(left: Vec, right: Vec) -> Vec:
    """The larger in each lane; `right` where either is NaN."""
    raise NotImplementedError("only in compiled code")


def minimum(left: Vec, right: Vec) -> Vec:
    """The smaller in each lane; `right` where either is NaN."""
    raise NotImplementedError("only in compiled code")


lane_sum = _reduction(ir.IRBuilder.fadd)
lane_max = _reduction(larger)
_lanewise(maximum, larger)
_lanewise(minimum, smaller)
_lanewise(operator.add, ir.IRBuilder.fadd)
_lanewise(operator.sub, ir.IRBuilder.fsub)
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_lanewise(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)
