"""Compiled loops over samples and features, for the `multiscale` bank and for scaling.

Arrays are [signal, sample] or [window, axis, sample], in float64. Sums may be taken in any order.
"""

import math

import numpy as np

from harhmm._jit.compile import helper, kernel, summing_kernel
from harhmm._types import Array

_F = np.float32
_ROOT_HALF_BITS = 0x3F3504F3


@summing_kernel
def magnitudes(signals: Array, axes: Array) -> None:
    """Write the magnitude of each triad of `axes` to the last rows of each window's `signals`."""
    for window in signals:
        for triad in range(len(axes)):
            x, y, z = window[axes[triad, 0]], window[axes[triad, 1]], window[axes[triad, 2]]
            out = window[len(window) - len(axes) + triad]
            for i in range(len(out)):
                out[i] = math.sqrt(x[i] * x[i] + y[i] * y[i] + z[i] * z[i])


@summing_kernel
def stretches(signals: Array, bounds: Array, out: Array) -> None:
    """Compute statistics of the samples between each pair of `bounds` [segment, 2].

    `out` [5, signal, segment] gets the mean, the variance, the mean absolute difference between
    consecutive samples, the minimum and the maximum.
    """
    for signal in range(len(signals)):
        for segment in range(len(bounds)):
            low, high = bounds[segment, 0], bounds[segment, 1]
            row = signals[signal, low:high]
            total, minimum, maximum = 0.0, row[0], row[0]
            for i in range(len(row)):
                total += row[i]
                minimum = row[i] if row[i] < minimum else minimum
                maximum = row[i] if row[i] > maximum else maximum
            mean, squares, variation = total / len(row), 0.0, 0.0
            for i in range(len(row)):
                squares += (row[i] - mean) ** 2
            before, after = (
                signals[signal, max(low - 1, 0) : high - 1],
                signals[signal, max(low, 1) : high],
            )
            for i in range(len(after)):
                variation += abs(after[i] - before[i])
            out[0, signal, segment], out[1, signal, segment] = mean, squares / len(row)
            out[2, signal, segment] = variation / len(row)
            out[3, signal, segment], out[4, signal, segment] = minimum, maximum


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
