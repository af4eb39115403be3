"""Compiled loops over samples, for the features that the `multiscale` bank adds to `inertial`.

Arrays are [signal, sample] or [window, axis, sample], in float64. Sums may be taken in any order.
"""

import math

from harhmm._jit.compile import summing_kernel
from harhmm._types import Array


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
