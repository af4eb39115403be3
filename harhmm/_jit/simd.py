"""A SIMD vector type for Numba, with its loads, stores, arithmetic and reductions.

LLVM does not vectorise loops over a handful of states, so the kernels use explicit vectors. These
are portable LLVM vectors, which the compiler maps to the CPU's registers. `+ - * /` and `< >` work
lane by lane, and a scalar on the right is broadcast. Offsets count the elements of a C-contiguous
array from its start, and are not checked. Functions that take a `builder` generate LLVM code.

`full` and `load` give `LANES` lanes on every CPU; `full_native` and `load_native`, `lane_count`.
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
TypedCodegen = tuple[Any, Callable[..., Any]]  # an intrinsic's signature and its code generator
_I32, _I64 = ir.IntType(32), ir.IntType(64)
# Numba's cache key holds these CPU features too, so cached code has the right vector width.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_AVX512 = "+avx512f" in _FEATURES  # 32 registers of 64 bytes


def lane_count(bits: int) -> int:
    """The number of lanes in a native vector whose elements have this many bits."""
    return 512 // bits if HAS_AVX512 else LANES


class Vector(types.Type):
    """The Numba type of a vector of `count` numbers or booleans."""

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


def constant(type_: Any, value: Any) -> Any:
    return ir.Constant(type_, [type_.element(value)] * type_.count)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def broadcast(builder: Any, number: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, count)(None), number, _I32(0))
    return _shuffle(builder, first, [0] * count)


def convert(context: Any, builder: Any, value: Any, type_: Any, target: Vector) -> Any:
    if not isinstance(type_, Vector):
        return broadcast(builder, context.cast(builder, value, type_, target.dtype), target.count)
    if type_.dtype == target.dtype:
        return value
    resize = builder.fpext if type_.dtype.bitwidth < target.dtype.bitwidth else builder.fptrunc
    return resize(value, context.get_value_type(target))


def address(context: Any, builder: Any, type_: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(type_)(context, builder, array).data, [offset])


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    limit = broadcast(builder, builder.trunc(count, _I32), lanes)
    return builder.icmp_signed("<", limit.type(list(range(lanes))), limit)


def _suffix(type_: Any) -> str:
    return f"v{type_.count}{type_.element.intrinsic_name}"


def _call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def masked_load(builder: Any, pointer: Any, count: Any, fallback: Any) -> Any:
    pointer = builder.bitcast(pointer, fallback.type.as_pointer())
    mask = _first_lanes(builder, count, fallback.type.count)
    name = f"llvm.masked.load.{_suffix(fallback.type)}.p0"
    return _call_llvm(builder, name, fallback.type, pointer, _I32(1), mask, fallback)


def masked_store(builder: Any, pointer: Any, count: Any, vector: Any) -> None:
    pointer = builder.bitcast(pointer, vector.type.as_pointer())
    mask = _first_lanes(builder, count, vector.type.count)
    name = f"llvm.masked.store.{_suffix(vector.type)}.p0"
    _call_llvm(builder, name, ir.VoidType(), vector, pointer, _I32(1), mask)


def multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _call_llvm(builder, f"llvm.fmuladd.{_suffix(a.type)}", a.type, a, b, c)


def llvm_unary(builder: Any, name: str, vector: Any) -> Any:
    return _call_llvm(builder, f"llvm.{name}.{_suffix(vector.type)}", vector.type, vector)


def build_min(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def build_max(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def no_unrolling(_: Any) -> TypedCodegen:
    """Stop LLVM from unrolling the caller's loops, which run only a few times each."""
    return types.void(), lambda _, builder, *__: builder.function.attributes.add("optsize")


def _full_and_load(count: Callable[[int], int]) -> tuple[Any, Any]:
    """Define `full` and `load` for vectors of `count(bits of an element)` lanes."""

    @intrinsic
    def full(_: Any, array: Any, value: Any) -> TypedCodegen:
        """A vector of the array's type with `value` in each lane."""
        result = Vector(array.dtype, count(array.dtype.bitwidth))
        return result(array, value), lambda c, b, _, args: convert(c, b, args[1], value, result)

    @intrinsic
    def load(_: Any, array: Any, offset: Any) -> TypedCodegen:
        """Load consecutive elements, one into each lane."""
        result = Vector(array.dtype, count(array.dtype.bitwidth))

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            type_ = context.get_value_type(result).as_pointer()
            pointer = builder.bitcast(address(context, builder, array, *args), type_)
            return builder.load(pointer, align=1)

        return result(array, types.intp), generate

    return full, load


full, load = _full_and_load(lambda _: LANES)
full_native, load_native = _full_and_load(lane_count)


@intrinsic
def lanes_of(_: Any, array: Any) -> TypedCodegen:
    """The `lane_count` of the array's dtype, as a compile-time constant."""
    return types.intp(array), lambda *_: _I64(lane_count(array.dtype.bitwidth))


@intrinsic
def load_integers(_: Any, array: Any, offset: Any, like: Any) -> TypedCodegen:
    """Load int64 elements as float64, as many as a native vector of `like` has lanes."""
    result = Vector(types.float64, lane_count(like.dtype.bitwidth))

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        type_ = ir.VectorType(_I64, result.count).as_pointer()
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), type_)
        return builder.sitofp(builder.load(pointer, align=1), context.get_value_type(result))

    return result(array, types.intp, like), generate


@intrinsic
def load_first(_: Any, array: Any, offset: Any, count: Any, fill: Any) -> TypedCodegen:
    """Load at most `count` elements with a mask; the other lanes hold `fill`."""
    result = Vector(array.dtype)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        fallback = convert(context, builder, args[3], fill, result)
        return masked_load(builder, address(context, builder, array, *args[:2]), args[2], fallback)

    return result(array, types.intp, types.intp, fill), generate


@intrinsic
def item(_: Any, array: Any, offset: Any) -> TypedCodegen:
    """Load one element, without Numba's test for a negative index."""
    return array.dtype(array, types.intp), lambda c, b, _, args: b.load(address(c, b, array, *args))


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> TypedCodegen:
    """Write one element, without Numba's test for a negative index."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, array, *args[:2]))

    return types.void(array, types.intp, array.dtype), generate


@intrinsic
def first_aligned(_: Any, array: Any) -> TypedCodegen:
    """The offset of the first element at the start of a cache line."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        start = builder.ptrtoint(address(context, builder, array, args[0], _I64(0)), _I64)
        return builder.udiv(
            builder.and_(builder.neg(start), _I64(63)), _I64(array.dtype.bitwidth // 8)
        )

    return types.intp(array), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> TypedCodegen:
    """Prefetch an element into the L2 cache. Any offset is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        element = address(context, builder, array, *args)
        pointer = builder.bitcast(element, ir.IntType(8).as_pointer())
        _call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))

    return types.void(array, types.intp), generate


@intrinsic
def gather(_: Any, array: Any, base: Any, indices: Any, offset: Any) -> TypedCodegen:
    """Load `array[base + indices[offset + lane]]` into each lane."""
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
def store(_: Any, array: Any, offset: Any, vector: Any) -> TypedCodegen:
    """Write every lane, converted to the array's type."""
    stored = Vector(array.dtype, vector.count)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        type_ = context.get_value_type(stored)
        if isinstance(array.dtype, types.Integer):
            value = builder.fptosi(args[2], ir.VectorType(_I32, vector.count))
            value = (builder.trunc if array.dtype.bitwidth <= 32 else builder.sext)(value, type_)
        else:
            value = convert(context, builder, args[2], vector, stored)
        pointer = builder.bitcast(address(context, builder, array, *args[:2]), type_.as_pointer())
        builder.store(value, pointer, align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def store_first(_: Any, array: Any, offset: Any, count: Any, vector: Any) -> TypedCodegen:
    """Write at most `count` lanes with a masked store, which is slow on some CPUs."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> None:
        value = convert(context, builder, args[3], vector, Vector(array.dtype))
        masked_store(builder, address(context, builder, array, *args[:2]), args[2], value)

    return types.void(array, types.intp, types.intp, vector), generate


@intrinsic
def widen(_: Any, vector: Any) -> TypedCodegen:
    """Convert each lane to float64."""
    result = Vector(types.float64, vector.count)
    return result(vector), lambda c, b, _, args: convert(c, b, args[0], vector, result)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> TypedCodegen:
    """Select `chosen`, a vector or a scalar, where the mask holds, and `other` elsewhere."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.select(args[0], convert(context, builder, args[1], chosen, other), args[2])

    return other(mask, chosen, other), generate


@intrinsic
def any_lane(_: Any, mask: Any) -> TypedCodegen:
    """Whether the mask holds in some lane."""
    bits = ir.IntType(mask.count)
    return types.boolean(mask), lambda _, b, __, args: b.icmp_unsigned(
        "!=", b.bitcast(args[0], bits), bits(0)
    )


def _reduction(build: Callable[..., Any]) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> TypedCodegen:
        def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
            value = args[0]
            while (half := value.type.count // 2) > 0:
                low = _shuffle(builder, value, list(range(half)))
                value = build(builder, low, _shuffle(builder, value, list(range(half, 2 * half))))
            return builder.extract_element(value, _I32(0))

        return vector.dtype(vector), generate

    return operation


def _lanewise(function: Any, build: Callable[..., Any], compares: bool = False) -> None:
    """Overload `function(vector, vector or scalar)` in compiled code."""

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
        return build(builder, args[0], convert(context, builder, args[1], right, left))


def maximum(left: Vec, right: Vec) -> Vec:
    """The maximum in each lane; `right` where either is NaN."""
    raise NotImplementedError("only in compiled code")


def minimum(left: Vec, right: Vec) -> Vec:
    """The minimum in each lane; `right` where either is NaN."""
    raise NotImplementedError("only in compiled code")


reduce_sum = _reduction(ir.IRBuilder.fadd)
reduce_max = _reduction(build_max)
_lanewise(maximum, build_max)
_lanewise(minimum, build_min)
_lanewise(operator.add, ir.IRBuilder.fadd)
_lanewise(operator.sub, ir.IRBuilder.fsub)
_lanewise(operator.mul, ir.IRBuilder.fmul)
_lanewise(operator.truediv, ir.IRBuilder.fdiv)
_lanewise(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_lanewise(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)
