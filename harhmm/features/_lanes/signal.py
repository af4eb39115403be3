"""Statistics of one signal [sample, lane] in time and frequency, as `_banks` has them in torch.

Each is written to `out` [feature, signal, lane], at the `offset` of its signal.
"""

from harhmm._jit.compile import helper
from harhmm._jit.elementary import arcsinh, log, sqrt
from harhmm._jit.simd import LANES, Vec, full, item, load, maximum, no_unrolling, store, where
from harhmm._types import Array
from harhmm.features._statistics import QUIET, TINY

(
    MEAN, STD, LOG_STD, LOG_MEAN_ABS, LOG_IQR, LOG_MAX, LOG_MIN, MIN, MAX, MEDIAN,
    SKEWNESS, KURTOSIS, LOG_RMS_CHANGE, PACF_1, PACF_2, PACF_3, PACF_4, CENTROID, BANDWIDTH,
    ENTROPY, PEAK_HZ, PEAK_SHARE, N_STATISTICS,
) = range(23)  # fmt: skip


@helper
def log_amplitude(amplitude: Vec) -> Vec:
    """Compress an amplitude: logarithmic above the sensor's noise, and linear below."""
    return arcsinh(amplitude * (0.5 / QUIET))


@helper
def mean_of(signal: Array, first: int, end: int) -> Vec:
    """Return the mean of `signal[first:end]`."""
    no_unrolling()
    total = full(signal, 0)
    for index in range(first * LANES, end * LANES, LANES):
        total = total + load(signal, index)
    return total / (end - first)


@helper
def _put(out: Array, offset: int, feature: int, value: Vec) -> None:
    store(out, offset + feature * out.shape[1] * LANES, value)


@helper
def _levinson(out: Array, offset: int, r1: Vec, r2: Vec, r3: Vec, r4: Vec) -> None:
    """Write the partial autocorrelations at four lags, by the Levinson-Durbin recursion."""
    one = full(out, 1)
    k1 = r1 / (1 + TINY)
    error = one - k1 * k1
    k2 = (r2 - k1 * r1) / (error + TINY)
    a, error = k1 - k2 * k1, error * (one - k2 * k2)
    k3 = (r3 - a * r2 - k2 * r1) / (error + TINY)
    a, b, error = a - k3 * k2, k2 - k3 * a, error * (one - k3 * k3)
    _put(out, offset, PACF_1, k1)
    _put(out, offset, PACF_2, k2)
    _put(out, offset, PACF_3, k3)
    _put(out, offset, PACF_4, (r4 - a * r3 - b * r2 - k3 * r1) / (error + TINY))


@helper
def centre(signal: Array, out: Array, offset: int) -> Vec:
    """Subtract the mean in place and write the moments; return the sum of squares."""
    no_unrolling()
    count, half, zero = len(signal), len(signal) // 2, full(signal, 0)
    mean = mean_of(signal, 0, count)
    early = late = cubes = fourths = abs_sum = zero
    lag1 = lag2 = lag3 = lag4 = back1 = back2 = back3 = back4 = zero
    for sample in range(count):
        if sample == half:
            early, late = late, zero
        value = load(signal, sample * LANES) - mean
        store(signal, sample * LANES, value)
        square = value * value
        late, cubes, fourths = late + square, cubes + square * value, fourths + square * square
        abs_sum = abs_sum + maximum(value, zero - value)
        lag1, lag2 = lag1 + value * back1, lag2 + value * back2
        lag3, lag4 = lag3 + value * back3, lag4 + value * back4
        back1, back2, back3, back4 = value, back1, back2, back3
    squares = early + late
    std, variance = sqrt(squares / count), squares / count + TINY
    _put(out, offset, MEAN, mean)
    _put(out, offset, STD, std)
    _put(out, offset, LOG_STD, log_amplitude(std))
    _put(out, offset, LOG_MEAN_ABS, log_amplitude(abs_sum / count))
    _put(out, offset, SKEWNESS, arcsinh(cubes / (variance * sqrt(variance) * count)))
    _put(out, offset, KURTOSIS, log(fourths / (variance * variance * count) + 1))
    change = log_amplitude(sqrt(late / half)) - log_amplitude(sqrt(early / half))
    _put(out, offset, LOG_RMS_CHANGE, change)
    inverse = full(signal, 1) / (squares + TINY)
    _levinson(out, offset, lag1 * inverse, lag2 * inverse, lag3 * inverse, lag4 * inverse)
    return squares


@helper
def _quantile(ordered: Array, count: int, quarter: int) -> Vec:
    rank = quarter * (count - 1)
    low, high = load(ordered, rank // 4 * LANES), load(ordered, (rank + 3) // 4 * LANES)
    return low + (high - low) * (rank % 4 / 4)


@helper
def describe_quantiles(ordered: Array, count: int, out: Array, offset: int) -> None:
    """Write the order statistics of `count` sorted, centred samples."""
    low, high = load(ordered, 0), load(ordered, (count - 1) * LANES)
    iqr = _quantile(ordered, count, 3) - _quantile(ordered, count, 1)
    _put(out, offset, LOG_IQR, log_amplitude(iqr))
    _put(out, offset, LOG_MAX, log_amplitude(high))
    _put(out, offset, LOG_MIN, log_amplitude(low * -1))
    _put(out, offset, MIN, low)
    _put(out, offset, MAX, high)
    _put(out, offset, MEDIAN, _quantile(ordered, count, 2))


@helper
def describe_power(
    power: Array,
    first: int,
    frequencies: Array,
    bounds: Array,
    out: Array,
    offset: int,
    bands: Array,
) -> None:
    """Write the statistics of the spectrum `power[first:]`, and the log RMS of its `bands`."""
    no_unrolling()
    total = centroid = moment2 = entropy = zero = full(power, 0)
    highest, peak = zero, full(power, frequencies[0])
    for band in range(len(bands)):
        band_power = zero
        for k in range(bounds[band], bounds[band + 1]):
            density, frequency = load(power, first + k * LANES), item(frequencies, k)
            band_power, centroid = band_power + density, centroid + density * frequency
            moment2 = moment2 + density * (frequency * frequency)
            peak, highest = where(density > highest, frequency, peak), maximum(density, highest)
        total = total + band_power
        store(bands, band * LANES, log_amplitude(sqrt(band_power)))
    inverse = full(power, 1) / (total + TINY**2)
    for index in range(first, first + len(frequencies) * LANES, LANES):
        fraction = load(power, index) * inverse
        entropy = entropy - fraction * log(fraction + TINY)
    centroid = centroid * inverse
    _put(out, offset, CENTROID, centroid)
    _put(out, offset, BANDWIDTH, sqrt(maximum(zero, moment2 * inverse - centroid * centroid)))
    _put(out, offset, ENTROPY, entropy)
    _put(out, offset, PEAK_HZ, log(peak))
    _put(out, offset, PEAK_SHARE, highest * inverse)
