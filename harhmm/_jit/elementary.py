"""Vectorised elementary functions, which LLVM would otherwise compute one lane at a time."""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from harhmm._jit.compile import helper
from harhmm._jit.simd import (
    TypedCodegen,
    Vec,
    build_max,
    build_min,
    constant,
    llvm_unary,
    maximum,
    multiply_add,
    where,
)

# By bit width: `exp` returns 0 below this, so that no product of a recursion turns denormal.
EXP_CUTOFF = {32: -60.0, 64: -460.0}
_MIN_EXPONENT = {32: -100.0, 64: -600.0}
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.42860682030941723212e-6
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Evaluate a polynomial, lowest power first, by Estrin's scheme: half of Horner's latency."""
    terms = [constant(x.type, value) for value in coefficients]
    while len(terms) > 1:
        pairs = [multiply_add(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2])]  # noqa: B905
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


@cache
def _exp_series(bits: int) -> list[float]:
    """Coefficients of e^r for |r| <= ln(2) / 2; Chebyshev economisation saves Taylor terms."""
    bases = np.polynomial
    taylor = bases.Polynomial([1 / math.factorial(power) for power in range(1, 18)])
    truncated = taylor.convert([-0.35, 0.35], bases.Chebyshev).truncate(6 if bits == 32 else 11)
    return [1.0, *map(float, truncated.convert(kind=bases.Polynomial).coef)]


def _reduce_range(builder: Any, x: Any, n: Any) -> Any:
    """Compute x - n ln(2), with ln(2) in two parts for accuracy (Cody and Waite)."""
    high = multiply_add(builder, n, constant(x.type, -_LN2_HIGH), x)
    return multiply_add(builder, n, constant(x.type, -_LN2_LOW), high)


def _round_bias(vtype: Any, bits: int) -> Any:
    """Adding this constant rounds to an integer, left as a biased exponent in the low bits."""
    info = np.finfo(f"float{bits}")
    return constant(vtype, 1.5 * 2.0**info.nmant + info.maxexp - 1)


def _as_exponent(builder: Any, biased: Any, bits: int) -> Any:
    vtype = ir.VectorType(ir.IntType(bits), biased.type.count)
    shift = constant(vtype, np.finfo(f"float{bits}").nmant)
    return builder.bitcast(builder.shl(builder.bitcast(biased, vtype), shift), biased.type)


def build_exp(builder: Any, x: Any) -> Any:
    """Compute e^x within about 2 ulp, for x below overflow, as 2^n e^r with |r| <= ln(2) / 2."""
    vtype, bits = x.type, 32 if isinstance(x.type.element, ir.FloatType) else 64
    biased = multiply_add(builder, x, constant(vtype, 1 / math.log(2)), _round_bias(vtype, bits))
    r = _reduce_range(builder, x, builder.fsub(biased, _round_bias(vtype, bits)))
    power = _as_exponent(builder, biased, bits)
    result = builder.fmul(_polynomial(builder, r, _exp_series(bits)), power)
    negligible = builder.fcmp_ordered("<", x, constant(vtype, EXP_CUTOFF[bits]))
    return builder.select(negligible, constant(vtype, 0.0), result)


@intrinsic
def exp(_: Any, vector: Any) -> TypedCodegen:
    """The exponential in each lane."""
    return vector(vector), lambda _, builder, __, args: build_exp(builder, args[0])


@intrinsic
def split_exp(_: Any, vector: Any) -> TypedCodegen:
    """Compute e^x for any x, as a mantissa near 1 and a base-2 exponent."""
    result, series = types.UniTuple(vector, 2), _exp_series(vector.dtype.bitwidth)

    def generate(context: Any, builder: Any, __: Any, args: Any) -> Any:
        x, vtype = args[0], args[0].type
        n = llvm_unary(builder, "rint", builder.fmul(x, constant(vtype, 1 / math.log(2))))
        # For an infinite or huge x the remainder is meaningless, so it is clamped.
        r = build_max(builder, _reduce_range(builder, x, n), constant(vtype, -0.5))
        r = build_min(builder, r, constant(vtype, 0.5))
        return context.make_tuple(builder, result, [_polynomial(builder, r, series), n])

    return result(vector), generate


@intrinsic
def power_of_two(_: Any, vector: Any) -> TypedCodegen:
    """Compute 2^n for integer n below overflow; 0 for NaN and near the slow denormal range."""
    bits = vector.dtype.bitwidth

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        n, vtype = args[0], args[0].type
        power = _as_exponent(builder, builder.fadd(n, _round_bias(vtype, bits)), bits)
        large = builder.fcmp_ordered(">", n, constant(vtype, _MIN_EXPONENT[bits]))
        return builder.select(large, power, constant(vtype, 0.0))

    return vector(vector), generate


@intrinsic
def split_float(_: Any, vector: Any) -> TypedCodegen:
    """Split a positive float into a mantissa in [1, 2) and a base-2 exponent."""
    result, info = types.UniTuple(vector, 2), np.finfo(f"float{vector.dtype.bitwidth}")
    mantissa_bits, bias = int(info.nmant), int(info.maxexp) - 1

    def generate(context: Any, builder: Any, __: Any, args: Any) -> Any:
        vtype = args[0].type
        bits = ir.VectorType(ir.IntType(info.bits), vtype.count)
        raw = builder.bitcast(args[0], bits)

        def times_two_to(power: int, fraction: Any) -> Any:
            joined = builder.or_(fraction, constant(bits, (bias + power) << mantissa_bits))
            return builder.bitcast(joined, vtype)

        mantissa = times_two_to(0, builder.and_(raw, constant(bits, (1 << mantissa_bits) - 1)))
        offset = times_two_to(mantissa_bits, builder.lshr(raw, constant(bits, mantissa_bits)))
        exponent = builder.fsub(offset, constant(vtype, 2.0**mantissa_bits + bias))
        return context.make_tuple(builder, result, [mantissa, exponent])

    return result(vector), generate


@intrinsic
def log(_: Any, vector: Any) -> TypedCodegen:
    """Compute ln(x) of normal, positive float64 as n ln(2) + 2 atanh((m - 1) / (m + 1))."""
    series = [2 / (2 * power + 1) for power in range(10)]
    root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        vtype = args[0].type
        bits = ir.VectorType(_I64, vtype.count)
        raw = builder.bitcast(args[0], bits)
        shifted = builder.add(raw, constant(bits, (1023 << 52) - root_half))
        fraction = builder.and_(shifted, constant(bits, (1 << 52) - 1))
        m = builder.bitcast(builder.add(fraction, constant(bits, root_half)), vtype)
        biased = builder.trunc(
            builder.lshr(shifted, constant(bits, 52)), ir.VectorType(_I32, vtype.count)
        )
        n = builder.fsub(builder.sitofp(biased, vtype), constant(vtype, 1023.0))
        one = constant(vtype, 1.0)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        atanh = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), series))
        return multiply_add(builder, n, constant(vtype, math.log(2)), atanh)

    return vector(vector), generate


@intrinsic
def sqrt(_: Any, vector: Any) -> TypedCodegen:
    """The square root in each lane."""
    return vector(vector), lambda _, builder, __, args: llvm_unary(builder, "sqrt", args[0])


@helper
def arcsinh(x: Vec) -> Vec:
    """Compute arcsinh of float64 below 1e150 to eleven digits, propagating NaN."""
    magnitude = maximum(x, x * -1)
    positive = log(magnitude + sqrt(magnitude * magnitude + 1))
    return where(magnitude > 1e-5, where(x < 0, positive * -1, positive), x)
