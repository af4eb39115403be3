"""Feature banks: pure functions of one window at a time.

No filter keeps state between windows, so training, prediction and streaming compute the same
values. Each bank maps windows [window, channel, sample] in float64 to features [window, feature].
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft

from harhmm._types import Array
from harhmm.data import triads

Bank = Callable[[Array, Sequence[str], float], Array]

NOISE_HZ, GRAVITY_HZ = 20.0, 0.3
_BAND_EDGES_HZ = (0.0, 0.6, 1.4, 2.2, 3.0, 4.5, 6.5, 10.0, 15.0)
SLICES = 8
QUIET = 1e-3  # g or rad/s: about a sensor's noise, below which differences mean nothing
TINY = 1e-12


def _dot(left: Array, right: Array) -> Array:
    product: Array = np.einsum("...i,...i->...", left, right)
    return product


def loudness(amplitude: Array) -> Array:
    """Compress amplitudes logarithmically above the noise floor, which makes them near Gaussian."""
    scaled: Array = np.arcsinh(amplitude / (2 * QUIET))
    return scaled


def low_pass(spectrum: Array, cutoff_hz: float, rate_hz: float) -> Array:
    """A third-order Butterworth filter, run both ways over the mirrored window, from its DCT."""
    freqs = np.arange(spectrum.shape[-1]) * rate_hz / (2 * spectrum.shape[-1])
    filtered: Array = fft.idct(spectrum / (1 + (freqs / cutoff_hz) ** 6), overwrite_x=True)
    return filtered


def _magnitude(axes: Array) -> Array:
    magnitude: Array = np.sqrt(np.einsum("wai,wai->wi", axes, axes))[:, None]
    return magnitude


def _correlations(axes: Array) -> Array:
    centred = axes - axes.mean(-1, keepdims=True)
    energy = _dot(centred, centred) + TINY
    following = [1, 2, 0]
    correlations: Array = _dot(centred, centred[:, following]) / np.sqrt(
        energy * energy[:, following]
    )
    return correlations


def _quantiles(signals: Array) -> list[Array]:
    """Minimum, quartiles and maximum. A sort is several times faster than `np.quantile`."""
    ordered, ranks = np.sort(signals, -1), np.linspace(0, signals.shape[-1] - 1, 5)
    pairs = ((ordered[..., int(at)], ordered[..., int(np.ceil(at))], at % 1) for at in ranks)
    return [low + (high - low) * fraction for low, high, fraction in pairs]


def _moments(centred: Array) -> tuple[Array, Array, Array]:
    """Standard deviation, skewness and kurtosis."""
    squares, count = centred * centred, centred.shape[-1]
    variance = squares.sum(-1) / count
    safe = variance + TINY
    return (
        np.sqrt(variance),
        _dot(squares, centred) / count / safe**1.5,
        _dot(squares, squares) / count / safe**2,
    )


def _autocorrelation(centred: Array, lag: int) -> Array:
    acf: Array = _dot(centred[..., lag:], centred[..., :-lag]) / (_dot(centred, centred) + TINY)
    return acf


def _reflections(centred: Array, order: int) -> list[Array]:
    """The partial autocorrelations of an autoregression, by Levinson's recursion."""
    lags = [_autocorrelation(centred, lag) for lag in range(1, order + 1)]
    weights: list[Array] = []
    reflections, error = [], np.ones_like(lags[0])
    for step, correlation in enumerate(lags):
        explained = sum(weight * lags[step - 1 - i] for i, weight in enumerate(weights))
        last = (correlation - explained) / (error + TINY)
        weights = [a - last * b for a, b in zip(weights, weights[::-1], strict=True)] + [last]
        error = error * (1 - last * last)
        reflections.append(last)
    return reflections


def _power(centred: Array, rate_hz: float) -> tuple[Array, Array]:
    """The frequencies above zero, and the mean square that each holds."""
    spectrum = fft.rfft(centred)[..., 1:]
    count = centred.shape[-1]
    power = (spectrum.real**2 + spectrum.imag**2) * (2 / count**2)
    return fft.rfftfreq(count, 1 / rate_hz)[1:], power


def _entropy(probabilities: Array) -> Array:
    """The entropy along the last axis, in nats."""
    return -_dot(probabilities, np.log(probabilities + TINY))


def _normalised(weights: Array) -> Array:
    normalised: Array = weights / (weights.sum(-1, keepdims=True) + TINY**2)
    return normalised


def band_edges(freqs: Array) -> Array:
    """The index among these frequencies at which each band begins."""
    return np.unique(np.searchsorted(freqs, [edge for edge in _BAND_EDGES_HZ if edge <= freqs[-1]]))


def _describe(signals: Array, rate_hz: float) -> list[Array]:
    """Time and frequency features of each signal."""
    mean = signals.mean(-1)
    centred = signals - mean[..., None]
    std, skewness, kurtosis = _moments(centred)
    low, lower, median, upper, high = _quantiles(centred)
    half = signals.shape[-1] // 2
    early, late = (
        loudness(np.sqrt(_dot(part, part) / half)) for part in np.split(centred, [half], -1)
    )
    freqs, power = _power(centred, rate_hz)
    density = _normalised(power)
    centroid = _dot(density, freqs)
    bands = loudness(np.sqrt(np.add.reduceat(power, band_edges(freqs), -1)))
    return [
        mean,
        std,
        *map(loudness, (std, np.abs(centred).mean(-1), upper - lower, high, -low)),
        low,
        high,
        median,
        np.arcsinh(skewness),
        np.log1p(kurtosis),
        late - early,
        *_reflections(centred, min(4, half)),
        centroid,
        np.sqrt(np.maximum(_dot(density, freqs**2) - centroid**2, 0)),
        _entropy(density),
        np.log(freqs[power.argmax(-1)]),
        density.max(-1),
        bands,
    ]


def _posture(gravity: Array) -> list[Array]:
    """Where gravity points, and how it rotates during the window."""
    mean = gravity.mean(-1)
    change = gravity[..., -1] - gravity[..., 0]
    direction = mean / (np.linalg.norm(mean, axis=1, keepdims=True) + TINY)
    return [
        mean, np.arcsin(direction.clip(-1, 1)), direction**2, direction * direction[:, [1, 2, 0]],
        gravity.min(-1), gravity.max(-1), change, loudness(gravity.std(-1)),
    ]  # fmt: skip


def _slices(signals: Array) -> Array:
    """The mean of each eighth of the window."""
    return np.stack([part.mean(-1) for part in np.array_split(signals, SLICES, -1)], -1)


def _course(axes: Array, is_accelerometer: bool) -> list[Array]:
    """The level and energy of each slice, which tell the labelled centre from the edges."""
    means = _slices(axes)
    moving = np.diff(axes, prepend=axes[..., :1]) if is_accelerometer else axes
    levels = means - means.mean(-1, keepdims=True) if is_accelerometer else np.arcsinh(10 * means)
    return [levels, loudness(np.sqrt(_slices((moving * moving).sum(1))))]


def _coupling(motion: Array) -> list[Array]:
    """The in-phase and quadrature correlations of each pair of a device's axes."""

    def unit_norm(signals: Array) -> Array:
        scaled: Array = signals / np.sqrt(_dot(signals, signals) + TINY)[..., None]
        return scaled

    centred = unit_norm(motion - motion.mean(-1, keepdims=True))
    first, second = np.triu_indices(motion.shape[1], 1)
    quadrature = (centred[..., 1:] + centred[..., :-1]) @ unit_norm(np.diff(centred)).mT
    return [(centred @ centred.mT)[:, first, second], quadrature[:, first, second]]


def joined(features: list[Array]) -> Array:
    """Flatten arrays [window, ...] and concatenate them to [window, feature]."""
    return np.hstack([feature.reshape(len(feature), -1) for feature in features])


def inertial(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """The NumPy reference for `_inertial.inertial`, and its fallback for awkward window lengths."""
    spectrum = fft.dct(windows)
    motion = low_pass(spectrum, NOISE_HZ, rate_hz)
    sensors, features = triads(channels), []
    devices: dict[str, list[int]] = {}
    for stem, axes in sensors.items():
        place, _, sensor = stem.rpartition("_")
        devices[place] = devices.get(place, []) + axes
        features += _course(windows[:, axes], sensor == "acc")
        if sensor == "acc":
            gravity = low_pass(spectrum[:, axes], GRAVITY_HZ, rate_hz)
            motion[:, axes] -= gravity
            features += _posture(gravity)
    jerk = np.diff(motion, prepend=motion[..., :1]) * (rate_hz / 50)  # the change per 20 ms
    vectors = [signal[:, axes] for axes in sensors.values() for signal in (motion, jerk)]
    signals = np.concatenate([motion, jerk, *map(_magnitude, vectors)], 1)
    features += [part for axes in devices.values() for part in _coupling(motion[:, axes])]
    features += [_correlations(jerk[:, axes]) for axes in sensors.values()]
    return joined([*features, *_describe(signals, rate_hz)])


def basic(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """Garcia-Ceja and Brena's 16 features for each sensor, after a moving average of 10 samples."""
    span = min(10, windows.shape[-1] // 2)
    sums = np.cumsum(np.insert(windows, 0, 0, -1), -1)
    smooth = (sums[..., span:] - sums[..., :-span]) / span
    features = [smooth.mean(-1), smooth.std(-1), smooth.max(-1)]
    for axes in triads(channels).values():
        size = _magnitude(smooth[:, axes])
        features += [_correlations(smooth[:, axes]), size.mean(-1), size.std(-1)]
        features += [np.abs(np.diff(size)).mean(-1), np.trapezoid(size) / rate_hz]
    return joined(features)


def per_channel(windows: Array, _: Sequence[str], rate_hz: float) -> Array:
    """Ponce et al.'s 12 time and 6 frequency features of each channel."""
    mean = windows.mean(-1)
    centred = windows - mean[..., None]
    std, skewness, kurtosis = _moments(centred)
    freqs, power = _power(centred, rate_hz)
    density = _normalised(power)
    return joined([
        mean, std, np.hypot(mean, std), *_quantiles(windows),
        np.diff(centred > 0).mean(-1), skewness, kurtosis, _autocorrelation(centred, 1),
        _dot(density, freqs), freqs[(density.cumsum(-1) >= 0.5).argmax(-1)], _entropy(density),
        power.sum(-1), freqs[power.argmax(-1)], _dot(_normalised(np.sqrt(power)), freqs),
    ])  # fmt: skip


def raw(windows: Array, *_: object) -> Array:
    """The samples themselves, channel after channel, for a network that learns its own features."""
    return joined([windows])
