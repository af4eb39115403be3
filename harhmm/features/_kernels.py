"""The passes over each signal's samples that the `inertial` bank needs, compiled into few.

Arrays are [signal, sample] or [window, axis, sample], in float64. Sums may be taken in any order.
"""

import math

from harhmm._compile import summing_kernel
from harhmm.data._recording import Array

SUMS = ("mean", "squares", "cubes", "fourths", "sizes", "early", "lag1", "lag2", "lag3", "lag4")


@summing_kernel
def centre(signals: Array, sums: Array) -> None:
    """Take each signal's mean off in place, and write its `SUMS` into `sums` [sum, signal]."""
    count = signals.shape[1]
    for number in range(len(signals)):
        row = signals[number]
        total = 0.0
        for at in range(count):
            total += row[at]
        mean = total / count
        squares = cubes = fourths = sizes = early = 0.0
        for at in range(count):
            value = row[at] - mean
            row[at] = value
            square = value * value
            squares += square
            cubes += square * value
            fourths += square * square
            sizes += abs(value)
        for at in range(count // 2):
            early += row[at] * row[at]
        sums[0, number], sums[1, number], sums[2, number] = mean, squares, cubes
        sums[3, number], sums[4, number], sums[5, number] = fourths, sizes, early
        for lag in range(1, 5):
            later, total = row[lag:], 0.0
            for at in range(count - lag):
                total += row[at] * later[at]
            sums[5 + lag, number] = total


@summing_kernel
def spectral(
    spectra: Array, hertz: Array, edges: Array, scale: float, shares: Array, out: Array
) -> None:
    """Each frequency's share of the power, from [signal, real and imaginary parts].

    `out` [4 + band, signal] gets the mean frequency and its square, the place and the share of the
    peak, and the power between `edges`.
    """
    count = len(hertz)
    for number in range(len(spectra)):
        parts, own = spectra[number, 2:], shares[number]
        total = first = second = 0.0
        for at in range(count):
            power = (parts[2 * at] ** 2 + parts[2 * at + 1] ** 2) * scale
            own[at] = power
            total += power
            first += power * hertz[at]
            second += power * hertz[at] * hertz[at]
        peak, highest = 0, own[0]
        for at in range(count):
            if own[at] > highest:
                peak, highest = at, own[at]
        for band in range(len(edges)):
            power = 0.0
            for at in range(edges[band], edges[band + 1] if band + 1 < len(edges) else count):
                power += own[at]
            out[4 + band, number] = power
        inverse = 1 / (total + 1e-24)
        for at in range(count):
            own[at] *= inverse
        out[0, number], out[1, number] = first * inverse, second * inverse
        out[2, number], out[3, number] = peak, highest * inverse


@summing_kernel
def derive(signals: Array, channels: int, axes: Array, scale: float) -> None:
    """After `signals`' first channels write their jerk, and then both magnitudes of each triad."""
    count = signals.shape[2]
    for window in range(len(signals)):
        own = signals[window]
        for channel in range(channels):
            motion, later, jerk = own[channel], own[channel, 1:], own[channels + channel, 1:]
            own[channels + channel, 0] = 0.0
            for at in range(count - 1):
                jerk[at] = (later[at] - motion[at]) * scale
        for place in range(2 * len(axes)):
            first, out = place % 2 * channels, own[2 * channels + place]
            x, y, z = (
                own[first + axes[place // 2, 0]],
                own[first + axes[place // 2, 1]],
                own[first + axes[place // 2, 2]],
            )
            for at in range(count):
                out[at] = math.sqrt(x[at] * x[at] + y[at] * y[at] + z[at] * z[at])


@summing_kernel
def products(centred: Array, first: Array, second: Array, out: Array) -> None:
    """For pairs of a window's signals, `out` [2, window, pair] gets the sum of their products, and
    that of the first's neighbouring samples with the second's change between them.
    """
    count = centred.shape[2]
    for window in range(len(centred)):
        for pair in range(len(first)):
            a, b = centred[window, first[pair]], centred[window, second[pair]]
            next_a, next_b = a[1:], b[1:]
            together, ahead = a[count - 1] * b[count - 1], 0.0
            for at in range(count - 1):
                together += a[at] * b[at]
                ahead += (next_a[at] + a[at]) * (next_b[at] - b[at])
            out[0, window, pair], out[1, window, pair] = together, ahead


@summing_kernel
def stretches(signals: Array, bounds: Array, out: Array) -> None:
    """Describe the samples between each pair of `bounds` [stretch, 2].

    `out` [6, signal, stretch] gets the mean, the mean square about it, the mean size and the mean
    square of the changes, and the least and the greatest value.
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
            mean, squares, sizes, changes = total / len(row), 0.0, 0.0, 0.0
            for at in range(len(row)):
                squares += (row[at] - mean) ** 2
            before, after = (
                signals[number, max(low - 1, 0) : high - 1],
                signals[number, max(low, 1) : high],
            )
            for at in range(len(after)):
                sizes += abs(after[at] - before[at])
                changes += (after[at] - before[at]) ** 2
            out[0, number, stretch], out[1, number, stretch] = mean, squares / len(row)
            out[2, number, stretch], out[3, number, stretch] = sizes / len(row), changes / len(row)
            out[4, number, stretch], out[5, number, stretch] = least, greatest
