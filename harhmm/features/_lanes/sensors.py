"""The features of several axes together. `_banks` has a plain function of each name."""

from harhmm._compile import helper
from harhmm._vectors.elementary import arcsinh, sqrt
from harhmm._vectors.simd import (
    LANES,
    Vec,
    full,
    keep_loops_short,
    load,
    maximum,
    minimum,
    store,
)
from harhmm.data._recording import Array
from harhmm.features._banks import SLICES, TINY
from harhmm.features._lanes.signal import loudness, mean_of

COURSE, POSTURE = 4 * SLICES, 8 * 3  # features
ANGLES = 3  # where in the posture the three sines lie, of which the caller takes the arcsine


@helper
def course(axes: Array, bounds: Array, is_accelerometer: bool, out: Array) -> None:
    """From raw samples [axis, sample, lane], sliced at the `bounds`."""
    keep_loops_short()
    for part in range(SLICES):
        moving = full(out, 0)
        for axis in range(3):
            signal, total, squares = axes[axis], full(out, 0), full(out, 0)
            before = load(signal, max(bounds[part] - 1, 0) * LANES)
            for sample in range(bounds[part], bounds[part + 1]):
                value = load(signal, sample * LANES)
                change = value - before if is_accelerometer else value
                total, squares, before = total + value, squares + change * change, value
            moving = moving + squares
            store(out, (axis * SLICES + part) * LANES, total / (bounds[part + 1] - bounds[part]))
        size = sqrt(moving / (bounds[part + 1] - bounds[part]))
        store(out, (3 * SLICES + part) * LANES, loudness(size))
    for first in range(0, 3 * SLICES, SLICES):
        level = mean_of(out, first, first + SLICES)
        for at in range(first * LANES, (first + SLICES) * LANES, LANES):
            mean = load(out, at)
            store(out, at, mean - level if is_accelerometer else arcsinh(mean * 10))


@helper
def posture(gravity: Array, out: Array) -> None:
    """From [axis, sample, lane]."""
    keep_loops_short()
    count, norm = gravity.shape[1], full(out, 0)
    for axis in range(3):
        signal = gravity[axis]
        mean, squares = mean_of(signal, 0, count), full(out, 0)
        least = greatest = value = load(signal, 0)
        for at in range(0, signal.size, LANES):
            value = load(signal, at)
            least, greatest = minimum(least, value), maximum(greatest, value)
            squares = squares + (value - mean) * (value - mean)
        norm = norm + mean * mean
        store(out, axis * LANES, mean)
        store(out, (12 + axis) * LANES, least)
        store(out, (15 + axis) * LANES, greatest)
        store(out, (18 + axis) * LANES, value - load(signal, 0))
        store(out, (21 + axis) * LANES, loudness(sqrt(squares / count)))
    norm = sqrt(norm) + TINY
    for axis in range(3):
        direction = load(out, axis * LANES) / norm
        store(out, (ANGLES + axis) * LANES, direction)
        store(out, (6 + axis) * LANES, direction * direction)
        store(out, (9 + axis) * LANES, direction * load(out, (axis + 1) % 3 * LANES) / norm)


@helper
def magnitude(x: Array, y: Array, z: Array, out: Array) -> None:
    """Of each sample."""
    keep_loops_short()
    for at in range(0, out.size, LANES):
        a, b, c = load(x, at), load(y, at), load(z, at)
        store(out, at, sqrt(a * a + b * b + c * c))


@helper
def coupling(one: Array, other: Array, energies: Vec) -> tuple[Vec, Vec]:
    """The correlation of two centred signals, and how far `one` runs ahead.

    `energies` is the product of their sums of squares.
    """
    keep_loops_short()
    a, b = load(one, 0), load(other, 0)
    together, ahead, changes = a * b, full(one, 0), full(one, 0)
    own = b * b
    for at in range(LANES, one.size, LANES):
        next_a, next_b = load(one, at), load(other, at)
        together, own = together + next_a * next_b, own + next_b * next_b
        ahead, changes = ahead + (next_a + a) * (next_b - b), changes + (next_b - b) * (next_b - b)
        a, b = next_a, next_b
    return together / sqrt(energies), ahead / sqrt(energies * (changes / (own + TINY) + TINY))
