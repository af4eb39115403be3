"""Features that combine several axes of a sensor. `_banks` computes the same in torch."""

from harhmm._jit.compile import helper
from harhmm._jit.elementary import arcsinh, sqrt
from harhmm._jit.simd import LANES, Vec, full, load, maximum, minimum, no_unrolling, store
from harhmm._types import Array
from harhmm.features._lanes.signal import log_amplitude, mean_of
from harhmm.features._statistics import SLICES, TINY

N_SLICE_FEATURES, N_GRAVITY_FEATURES = 4 * SLICES, 8 * 3
ANGLES = 3  # the first of three gravity features that hold sines; the caller takes the arcsine


@helper
def describe_slices(axes: Array, bounds: Array, is_accelerometer: bool, out: Array) -> None:
    """Write the axes' means and the log RMS in each time slice of raw [axis, sample, lane]."""
    no_unrolling()
    for part in range(SLICES):
        energy = full(out, 0)
        for axis in range(3):
            signal, total, squares = axes[axis], full(out, 0), full(out, 0)
            previous = load(signal, max(bounds[part] - 1, 0) * LANES)
            for sample in range(bounds[part], bounds[part + 1]):
                value = load(signal, sample * LANES)
                change = value - previous if is_accelerometer else value
                total, squares, previous = total + value, squares + change * change, value
            energy = energy + squares
            store(out, (axis * SLICES + part) * LANES, total / (bounds[part + 1] - bounds[part]))
        rms = sqrt(energy / (bounds[part + 1] - bounds[part]))
        store(out, (3 * SLICES + part) * LANES, log_amplitude(rms))
    for first in range(0, 3 * SLICES, SLICES):
        level = mean_of(out, first, first + SLICES)
        for offset in range(first * LANES, (first + SLICES) * LANES, LANES):
            mean = load(out, offset)
            store(out, offset, mean - level if is_accelerometer else arcsinh(mean * 10))


@helper
def describe_gravity(gravity: Array, out: Array) -> None:
    """Write the direction of `gravity` [axis, sample, lane], and its change during the window."""
    no_unrolling()
    count, norm = gravity.shape[1], full(out, 0)
    for axis in range(3):
        signal = gravity[axis]
        mean, squares = mean_of(signal, 0, count), full(out, 0)
        lowest = highest = value = load(signal, 0)
        for offset in range(0, signal.size, LANES):
            value = load(signal, offset)
            lowest, highest = minimum(lowest, value), maximum(highest, value)
            squares = squares + (value - mean) * (value - mean)
        norm = norm + mean * mean
        store(out, axis * LANES, mean)
        store(out, (12 + axis) * LANES, lowest)
        store(out, (15 + axis) * LANES, highest)
        store(out, (18 + axis) * LANES, value - load(signal, 0))
        store(out, (21 + axis) * LANES, log_amplitude(sqrt(squares / count)))
    norm = sqrt(norm) + TINY
    for axis in range(3):
        direction = load(out, axis * LANES) / norm
        store(out, (ANGLES + axis) * LANES, direction)
        store(out, (6 + axis) * LANES, direction * direction)
        store(out, (9 + axis) * LANES, direction * load(out, (axis + 1) % 3 * LANES) / norm)


@helper
def magnitude(x: Array, y: Array, z: Array, out: Array) -> None:
    """Write the Euclidean norm of each sample of three axes."""
    no_unrolling()
    for offset in range(0, out.size, LANES):
        a, b, c = load(x, offset), load(y, offset), load(z, offset)
        store(out, offset, sqrt(a * a + b * b + c * c))


@helper
def correlation_and_lead(x: Array, y: Array, energies: Vec) -> tuple[Vec, Vec]:
    """Return the correlation of two centred signals, and that of `x` with the derivative of `y`.

    The second measures the phase lead. `energies` is the product of their sums of squares.
    """
    no_unrolling()
    a, b = load(x, 0), load(y, 0)
    cross, lead, dy_energy = a * b, full(x, 0), full(x, 0)
    y_energy = b * b
    for offset in range(LANES, x.size, LANES):
        next_a, next_b = load(x, offset), load(y, offset)
        cross, y_energy = cross + next_a * next_b, y_energy + next_b * next_b
        lead = lead + (next_a + a) * (next_b - b)
        dy_energy = dy_energy + (next_b - b) * (next_b - b)
        a, b = next_a, next_b
    return cross / sqrt(energies), lead / sqrt(energies * (dy_energy / (y_energy + TINY) + TINY))
