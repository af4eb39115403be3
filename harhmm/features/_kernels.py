"""The passes over each signal's samples that the `multiscale` bank adds.

Arrays are [signal, sample] or [window, axis, sample], in float64. Sums may be taken in any order.
"""

import math

from harhmm._compile import summing_kernel
from harhmm.data._recording import Array


@summing_kernel
def magnitudes(signals: Array, axes: Array) -> None:
    """Write the magnitude of each triad of `axes` to the last of each window's `signals`."""
    for own in signals:
        for place in range(len(axes)):
            x, y, z = own[axes[place, 0]], own[axes[place, 1]], own[axes[place, 2]]
            out = own[len(own) - len(axes) + place]
            for at in range(len(out)):
                out[at] = math.sqrt(x[at] * x[at] + y[at] * y[at] + z[at] * z[at])


@summing_kernel
def stretches(signals: Array, bounds: Array, out: Array) -> None:
    """Describe the samples between each pair of `bounds` [stretch, 2].

    `out` [5, signal, stretch] gets the mean, the mean square about it, the mean size of the
    changes, and the least and the greatest value.
    """
    for number in range(len(signals)):
        for stretch in range(len(bounds)):
            low, high = bounds[stretch, 0], bounds[stretch, 1]
            row = signals[number, low:high]
            total, least, greatest = 0.0, row[0], row[0]
            for at in range(len(row)):
                total += row[at]
                least = row[at] if row[at] < least else least
                greatest = row[at] if row[at] > greatest else greatest
            mean, squares, sizes = total / len(row), 0.0, 0.0
            for at in range(len(row)):
                squares += (row[at] - mean) ** 2
            before, after = (
                signals[number, max(low - 1, 0) : high - 1],
                signals[number, max(low, 1) : high],
            )
            for at in range(len(after)):
                sizes += abs(after[at] - before[at])
            out[0, number, stretch], out[1, number, stretch] = mean, squares / len(row)
            out[2, number, stretch] = sizes / len(row)
            out[3, number, stretch], out[4, number, stretch] = least, greatest
