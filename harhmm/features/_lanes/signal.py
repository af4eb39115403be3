"""The features of one signal [sample, lane], which `_banks._describe` gives in plain NumPy.

Each goes to `out` [feature, signal, lane], from the offset `to` of its signal.
"""

from harhmm._compile import helper
from harhmm._vectors.elementary import arcsinh, log, sqrt
from harhmm._vectors.simd import (
    LANES,
    Vec,
    full,
    item,
    keep_loops_short,
    load,
    maximum,
    store,
    where,
)
from harhmm.data._recording import Array
from harhmm.features._banks import QUIET, TINY

(
    MEAN, SPREAD, LOUD_SPREAD, LOUD_SIZE, LOUD_QUARTILES, LOUD_HIGH, LOUD_LOW, LOW, HIGH, MEDIAN,
    SKEWNESS, KURTOSIS, GROWTH, LAG_1, LAG_2, LAG_3, LAG_4, CENTROID, BANDWIDTH, ENTROPY, PEAK_HZ,
    PEAK_SHARE, COUNT,
) = range(23)  # fmt: skip


@helper
def loudness(amplitude: Vec) -> Vec:
    """As in `_banks`."""
    return arcsinh(amplitude * (0.5 / QUIET))


@helper
def mean_of(signal: Array, first: int, end: int) -> Vec:
    """Of the samples from `first` to before `end`."""
    keep_loops_short()
    total = full(signal, 0)
    for at in range(first * LANES, end * LANES, LANES):
        total = total + load(signal, at)
    return total / (end - first)


@helper
def _put(out: Array, to: int, feature: int, value: Vec) -> None:
    store(out, to + feature * out.shape[1] * LANES, value)


@helper
def _levinson(out: Array, to: int, r1: Vec, r2: Vec, r3: Vec, r4: Vec) -> None:
    """The partial autocorrelations, from those at four lags."""
    one = full(out, 1)
    k1 = r1 / (1 + TINY)
    error = one - k1 * k1
    k2 = (r2 - k1 * r1) / (error + TINY)
    a, error = k1 - k2 * k1, error * (one - k2 * k2)
    k3 = (r3 - a * r2 - k2 * r1) / (error + TINY)
    a, b, error = a - k3 * k2, k2 - k3 * a, error * (one - k3 * k3)
    _put(out, to, LAG_1, k1)
    _put(out, to, LAG_2, k2)
    _put(out, to, LAG_3, k3)
    _put(out, to, LAG_4, (r4 - a * r3 - b * r2 - k3 * r1) / (error + TINY))


@helper
def centre(signal: Array, out: Array, to: int) -> Vec:
    """Take the mean off in place, and describe the moments; returns the sum of squares."""
    keep_loops_short()
    count, half, zero = len(signal), len(signal) // 2, full(signal, 0)
    mean = mean_of(signal, 0, count)
    early = late = cubes = fourths = sizes = zero
    lag1 = lag2 = lag3 = lag4 = back1 = back2 = back3 = back4 = zero
    for sample in range(count):
        if sample == half:
            early, late = late, zero
        value = load(signal, sample * LANES) - mean
        store(signal, sample * LANES, value)
        square = value * value
        late, cubes, fourths = late + square, cubes + square * value, fourths + square * square
        sizes = sizes + maximum(value, zero - value)
        lag1, lag2 = lag1 + value * back1, lag2 + value * back2
        lag3, lag4 = lag3 + value * back3, lag4 + value * back4
        back1, back2, back3, back4 = value, back1, back2, back3
    squares = early + late
    spread, safe = sqrt(squares / count), squares / count + TINY
    _put(out, to, MEAN, mean)
    _put(out, to, SPREAD, spread)
    _put(out, to, LOUD_SPREAD, loudness(spread))
    _put(out, to, LOUD_SIZE, loudness(sizes / count))
    _put(out, to, SKEWNESS, arcsinh(cubes / (safe * sqrt(safe) * count)))
    _put(out, to, KURTOSIS, log(fourths / (safe * safe * count) + 1))
    _put(out, to, GROWTH, loudness(sqrt(late / half)) - loudness(sqrt(early / half)))
    share = full(signal, 1) / (squares + TINY)
    _levinson(out, to, lag1 * share, lag2 * share, lag3 * share, lag4 * share)
    return squares


@helper
def _quantile(ordered: Array, count: int, quarter: int) -> Vec:
    place = quarter * (count - 1)
    low, high = load(ordered, place // 4 * LANES), load(ordered, (place + 3) // 4 * LANES)
    return low + (high - low) * (place % 4 / 4)


@helper
def describe_order(ordered: Array, count: int, out: Array, to: int) -> None:
    """From the `count` centred samples, sorted."""
    low, high = load(ordered, 0), load(ordered, (count - 1) * LANES)
    quartiles = _quantile(ordered, count, 3) - _quantile(ordered, count, 1)
    _put(out, to, LOUD_QUARTILES, loudness(quartiles))
    _put(out, to, LOUD_HIGH, loudness(high))
    _put(out, to, LOUD_LOW, loudness(low * -1))
    _put(out, to, LOW, low)
    _put(out, to, HIGH, high)
    _put(out, to, MEDIAN, _quantile(ordered, count, 2))


@helper
def describe_power(
    power: Array, first: int, hertz: Array, bounds: Array, out: Array, to: int, bands: Array
) -> None:
    """From `power[first:]`. `bands` [band, lane] gets the loudness between the `bounds`."""
    keep_loops_short()
    total = centroid = second = disorder = zero = full(power, 0)
    highest, peak = zero, full(power, hertz[0])
    for band in range(len(bands)):
        within = zero
        for wave in range(bounds[band], bounds[band + 1]):
            own, frequency = load(power, first + wave * LANES), item(hertz, wave)
            within, centroid = within + own, centroid + own * frequency
            second = second + own * (frequency * frequency)
            peak, highest = where(own > highest, frequency, peak), maximum(own, highest)
        total = total + within
        store(bands, band * LANES, loudness(sqrt(within)))
    inverse = full(power, 1) / (total + TINY**2)
    for at in range(first, first + len(hertz) * LANES, LANES):
        share = load(power, at) * inverse
        disorder = disorder - share * log(share + TINY)
    centroid = centroid * inverse
    _put(out, to, CENTROID, centroid)
    _put(out, to, BANDWIDTH, sqrt(maximum(zero, second * inverse - centroid * centroid)))
    _put(out, to, ENTROPY, disorder)
    _put(out, to, PEAK_HZ, log(peak))
    _put(out, to, PEAK_SHARE, highest * inverse)
