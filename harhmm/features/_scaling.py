"""`Projection.standardise` in one compiled pass, for float32 features on the CPU."""

import numpy as np

from harhmm._jit.compile import helper, kernel
from harhmm._types import Array

_F = np.float32
_ROOT_HALF_BITS = 0x3F3504F3


@helper
def _log(value: np.float32) -> np.float32:
    """The logarithm of a positive, normal float. Unlike the C library's, it vectorises."""
    bits = _F(value).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)
    near_one = np.int32(bits - np.int32(exponent << 23)).view(_F)
    ratio = (near_one - _F(1)) / (near_one + _F(1))
    square = ratio * ratio
    series = _F(2 / 3) + square * (_F(2 / 5) + square * (_F(2 / 7) + square * _F(2 / 9)))
    return _F(exponent) * _F(0.6931471805599453) + ratio * (_F(2) + square * series)


@kernel
def standardise(
    rows: Array, anchor: Array, width: Array, mean: Array, std: Array, limit: float, out: Array
) -> None:
    """Write the rows [window, feature], warped, scaled and clamped. NaN stays."""
    bound = _F(limit)
    for number in range(len(rows)):
        row, result = rows[number], out[number]
        for at in range(len(row)):
            value = row[at]
            offset = (value - anchor[at]) / width[at]
            size = abs(offset) if abs(offset) < _F(1e18) else _F(1e18)
            warped = np.copysign(_log(size + np.sqrt(size * size + _F(1))), offset)
            value = warped if (width[at] > 0) & (value == value) else value
            value = (value - mean[at]) / std[at]
            value = bound if value > bound else value
            result[at] = -bound if value < -bound else value
