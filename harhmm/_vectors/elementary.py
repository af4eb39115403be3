"""Exponentials, logarithms and roots of vectors, and the parts of a floating-point number."""

import math
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from harhmm._compile import helper
from harhmm._vectors.simd import (
    Typed,
    Vec,
    builtin,
    constant,
    fused,
    larger,
    maximum,
    smaller,
    where,
)

# By bit width: `exp` returns 0 below this, so that no product of a recursion turns denormal.
EXP_CUTOFF = {32: -60.0, 64: -460.0}
_LEAST_POWER = {32: -100.0, 64: -600.0}
_LN2_HIGH, _LN2_LOW = 0.693145751953125, 1.42860682030941723212e-6
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Estrin's scheme, lowest power first: half the latency of Horner's."""
    terms = [constant(x.type, value) for value in coefficients]
    while len(terms) > 1:
        pairs = [fused(builder, high, x, low) for low, high in zip(terms[::2], terms[1::2])]  # noqa: B905
        terms = pairs + terms[2 * len(pairs) :]
        x = builder.fmul(x, x)
    return terms[0]


@cache
def _exp_series(bits: int) -> list[float]:
    """Of e^r for |r| <= ln(2) / 2. Chebyshev's polynomials need fewer terms than Taylor's."""
    kinds = np.polynomial
    slope = kinds.Polynomial([1 / math.factorial(power) for power in range(1, 18)])
    short = slope.convert([-0.35, 0.35], kinds.Chebyshev).truncate(6 if bits == 32 else 11)
    return [1.0, *map(float, short.convert(kind=kinds.Polynomial).coef)]


def _remainder(builder: Any, x: Any, n: Any) -> Any:
    """x - n ln(2)."""
    high = fused(builder, n, constant(x.type, -_LN2_HIGH), x)
    return fused(builder, n, constant(x.type, -_LN2_LOW), high)


def _rounder(kind: Any, bits: int) -> Any:
    """Adding this rounds to an integer, and leaves it with an exponent's bias in the low bits."""
    info = np.finfo(f"float{bits}")
    return constant(kind, 1.5 * 2.0**info.nmant + info.maxexp - 1)


def _as_exponent(builder: Any, biased: Any, bits: int) -> Any:
    kind = ir.VectorType(ir.IntType(bits), biased.type.count)
    shift = constant(kind, np.finfo(f"float{bits}").nmant)
    return builder.bitcast(builder.shl(builder.bitcast(biased, kind), shift), biased.type)


@intrinsic
def exp(_: Any, vector: Any) -> Typed:
    """e^x to the last place or two, for x below overflow: 2^n e^r with |r| <= ln(2) / 2."""
    bits = vector.dtype.bitwidth

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        x, kind = args[0], args[0].type
        biased = fused(builder, x, constant(kind, 1 / math.log(2)), _rounder(kind, bits))
        r = _remainder(builder, x, builder.fsub(biased, _rounder(kind, bits)))
        power = _as_exponent(builder, biased, bits)
        result = builder.fmul(_polynomial(builder, r, _exp_series(bits)), power)
        negligible = builder.fcmp_ordered("<", x, constant(kind, EXP_CUTOFF[bits]))
        return builder.select(negligible, constant(kind, 0.0), result)

    return vector(vector), generate


@intrinsic
def exp_in_parts(_: Any, vector: Any) -> Typed:
    """Any e^x as a number near 1, and a power of two."""
    result, series = types.UniTuple(vector, 2), _exp_series(vector.dtype.bitwidth)

    def generate(context: Any, builder: Any, __: Any, args: Any) -> Any:
        x, kind = args[0], args[0].type
        n = builtin(builder, "rint", builder.fmul(x, constant(kind, 1 / math.log(2))))
        # Of an infinite or a vast x, no remainder is left that means anything.
        r = larger(builder, _remainder(builder, x, n), constant(kind, -0.5))
        r = smaller(builder, r, constant(kind, 0.5))
        return context.make_tuple(builder, result, [_polynomial(builder, r, series), n])

    return result(vector), generate


@intrinsic
def power_of_two(_: Any, vector: Any) -> Typed:
    """2^n for whole n below overflow; 0 for NaN, and well before the denormals, which are slow."""
    bits = vector.dtype.bitwidth

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        n, kind = args[0], args[0].type
        power = _as_exponent(builder, builder.fadd(n, _rounder(kind, bits)), bits)
        large = builder.fcmp_ordered(">", n, constant(kind, _LEAST_POWER[bits]))
        return builder.select(large, power, constant(kind, 0.0))

    return vector(vector), generate


@intrinsic
def parts(_: Any, vector: Any) -> Typed:
    """A positive float as a number from 1 to 2, and the power of two to multiply that by."""
    result, info = types.UniTuple(vector, 2), np.finfo(f"float{vector.dtype.bitwidth}")
    digits, bias = int(info.nmant), int(info.maxexp) - 1

    def generate(context: Any, builder: Any, __: Any, args: Any) -> Any:
        kind = args[0].type
        bits = ir.VectorType(ir.IntType(info.bits), kind.count)
        raw = builder.bitcast(args[0], bits)

        def times_two_to(power: int, fraction: Any) -> Any:
            joined = builder.or_(fraction, constant(bits, (bias + power) << digits))
            return builder.bitcast(joined, kind)

        mantissa = times_two_to(0, builder.and_(raw, constant(bits, (1 << digits) - 1)))
        offset = times_two_to(digits, builder.lshr(raw, constant(bits, digits)))
        exponent = builder.fsub(offset, constant(kind, 2.0**digits + bias))
        return context.make_tuple(builder, result, [mantissa, exponent])

    return result(vector), generate


@intrinsic
def log(_: Any, vector: Any) -> Typed:
    """ln(x) of normal, positive float64: n ln(2) + 2 atanh((m - 1) / (m + 1)), m near 1."""
    series = [2 / (2 * power + 1) for power in range(10)]
    root_half = int(np.float64(math.sqrt(0.5)).view(np.int64))

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        kind = args[0].type
        bits = ir.VectorType(_I64, kind.count)
        raw = builder.bitcast(args[0], bits)
        shifted = builder.add(raw, constant(bits, (1023 << 52) - root_half))
        fraction = builder.and_(shifted, constant(bits, (1 << 52) - 1))
        m = builder.bitcast(builder.add(fraction, constant(bits, root_half)), kind)
        biased = builder.trunc(
            builder.lshr(shifted, constant(bits, 52)), ir.VectorType(_I32, kind.count)
        )
        n = builder.fsub(builder.sitofp(biased, kind), constant(kind, 1023.0))
        one = constant(kind, 1.0)
        s = builder.fdiv(builder.fsub(m, one), builder.fadd(m, one))
        atanh = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), series))
        return fused(builder, n, constant(kind, math.log(2)), atanh)

    return vector(vector), generate


@intrinsic
def sqrt(_: Any, vector: Any) -> Typed:
    """The square root in each lane."""
    return vector(vector), lambda _, builder, __, args: builtin(builder, "sqrt", args[0])


@helper
def arcsinh(x: Vec) -> Vec:
    """Of float64 below 1e150, to eleven digits. NaN stays."""
    size = maximum(x, x * -1)
    curved = log(size + sqrt(size * size + 1))
    return where(size > 1e-5, where(x < 0, curved * -1, curved), x)
