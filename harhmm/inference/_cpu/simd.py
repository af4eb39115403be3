"""Explicit vectors for Numba.

LLVM does not vectorise loops over a handful of states, so the kernels name their vectors. These are
portable LLVM vectors: the compiler maps them to whatever registers the CPU has. `+ - * /` and `< >`
work lane by lane, and a number on the right is spread over the lanes. Offsets count the elements
of a C-contiguous array from its start, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

Vec = Any  # a vector, inside compiled code
Typed = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator
_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """The Numba type of `LANES` numbers or truth values."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        if vector.dtype == types.boolean:
            element = ir.IntType(1)
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _constant(kind: Any, value: Any) -> Any:
    return ir.Constant(kind, [kind.element(value)] * kind.count)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, LANES)(None), number, _I32(0))
    return _shuffle(builder, first, [0] * LANES)


def convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Vector) -> Any:
    if not isinstance(kind, Vector):
        return spread(builder, context.cast(builder, value, kind, wanted.dtype))
    if kind.dtype == wanted.dtype:
        return value
    resize = builder.fpext if kind.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [offset])


def _first_lanes(builder: Any, count: Any) -> Any:
    limit = spread(builder, builder.trunc(count, _I32))
    return builder.icmp_signed("<", limit.type(list(range(LANES))), limit)


def _suffix(kind: Any) -> str:
    return f"v{kind.count}{kind.element.intrinsic_name}"


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def masked_load(builder: Any, pointer: Any, count: Any, rest: Any) -> Any:
    pointer = builder.bitcast(pointer, rest.type.as_pointer())
    mask = _first_lanes(builder, count)
    name = f"llvm.masked.load.{_suffix(rest.type)}.p0"
    return _call(builder, name, rest.type, pointer, _I32(1), mask, rest)


def masked_store(builder: Any, pointer: Any, count: Any, vector: Any) -> None:
    pointer = builder.bitcast(pointer, vector.type.as_pointer())
    mask = _first_lanes(builder, count)
    name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
    _call(builder, name, ir.VoidType(), vector, pointer, _I32(1), mask)


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call(builder, f"llvm.fmuladd.{_suffix(a.type)}", a.type, a, b, c)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, lowest power first: half the latency of Horner's."""
    terms = [_constant(x.type, value) for value in coefficients]
    while len(terms) > 1:
        pairs = [fused(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2])]  # noqa: B905
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


@intrinsic
def keep_loops_short(_: Any) -> Typed:
    """Stop LLVM from unrolling the caller's loops, which run only a few times each."""
    return types.void(), lambda _, builder, *__: builder.function.attributes.add("optsize")


@intrinsic
def full(_: Any, array: Any, value: Any) -> Typed:
    """A vector of the array's type with `value` in each lane."""
    result = Vector(array.dtype)
    return result(array, value), lambda c, b, _, args: convert(c, b, args[1], value, result)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Typed:
    """`LANES` elements."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.get_value_type(result).as_pointer()
        return builder.load(builder.bitcast(address(context, builder, array, *args), kind), align=1)

    return result(array, types.intp), generate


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
    stored = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        kind = context.get_value_type(stored)
        if isinstance(array.dtype, types.Integer):
            value = builder.fptosi(args[2], ir.VectorType(_I32, LANES))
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
    result = Vector(types.float64)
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
    bits = ir.IntType(LANES)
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
            return Vector(types.boolean) if compares else left

        return typer

    @lower_builtin(function, Vector, types.Any)
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        return emit(builder, args[0], convert(context, builder, args[1], right, left))


def maximum(left: Vec, right: Vec) -> Vec:
    """The larger in each lane; `right` where either is NaN."""
    raise NotImplementedError("only in compiled code")


lane_sum = _reduction(ir.IRBuilder.fadd)
lane_max = _reduction(_larger)
_lanewise(maximum, _larger)
_lanewise(operator.add, ir.IRBuilder.fadd)
_lanewise(operator.sub, ir.IRBuilder.fsub)
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_lanewise(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)

# By bit width: `exp` returns 0 below this, so that no product of a recursion turns denormal.
EXP_CUTOFF = {32: -60.0, 64: -460.0}
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.42860682030941723212e-6


@intrinsic
def exp(_: Any, vector: Any) -> Typed:
    """e^x to the last place or two, for x below overflow: 2^n e^r with |r| <= ln(2) / 2."""
    width = vector.dtype.bitwidth
    info = np.finfo(vector.dtype.name)
    series = [1 / math.factorial(power) for power in range(8 if width == 32 else 14)]

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        x, kind = args[0], args[0].type
        bits = ir.VectorType(ir.IntType(width), kind.count)
        # Adding 1.5 * 2^mantissa rounds to an integer, and leaves n + bias in the low bits.
        rounder = _constant(kind, 1.5 * 2.0**info.nmant + info.maxexp - 1)
        rounded = fused(builder, x, _constant(kind, 1 / math.log(2)), rounder)
        n = builder.fsub(rounded, rounder)
        r = fused(builder, n, _constant(kind, -_LN2_HIGH), x)
        r = fused(builder, n, _constant(kind, -_LN2_LOW), r)
        power = builder.shl(builder.bitcast(rounded, bits), _constant(bits, info.nmant))
        negligible = builder.fcmp_ordered("<", x, _constant(kind, EXP_CUTOFF[width]))
        zero = _constant(kind, 0.0)
        power = builder.select(negligible, zero, builder.bitcast(power, kind))
        mantissa = builder.select(negligible, zero, _polynomial(builder, r, series))
        return builder.fmul(mantissa, power)

    return vector(vector), generate


@intrinsic
def log(_: Any, vector: Any) -> Typed:
    """ln(x) of normal, positive float64: n ln(2) + 2 atanh((m - 1) / (m + 1)), m near 1."""
    series = [2 / (2 * power + 1) for power in range(10)]
    root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        kind = args[0].type
        bits = ir.VectorType(_I64, kind.count)
        raw = builder.bitcast(args[0], bits)
        shifted = builder.add(raw, _constant(bits, (1023 << 52) - root_half))
        fraction = builder.and_(shifted, _constant(bits, (1 << 52) - 1))
        m = builder.bitcast(builder.add(fraction, _constant(bits, root_half)), kind)
        biased = builder.trunc(
            builder.lshr(shifted, _constant(bits, 52)), ir.VectorType(_I32, LANES)
        )
        n = builder.fsub(builder.sitofp(biased, kind), _constant(kind, 1023.0))
        one = _constant(kind, 1.0)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        atanh = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), series))
        return fused(builder, n, _constant(kind, math.log(2)), atanh)

    return vector(vector), generate
