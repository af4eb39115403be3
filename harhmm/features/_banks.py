"""Feature banks: torch modules that describe one window at a time.

No filter keeps state between windows, so training, prediction and streaming compute the same
values. Stored models fix the order of each bank's features.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from harhmm._errors import InputError
from harhmm._torch.devices import to_float64
from harhmm.data import sensor_of, triads
from harhmm.features import _statistics as stats
from harhmm.features._statistics import SLICES, TINY, centre, dot, loudness, magnitude, pick, root

ALIGNED_SLICES = 12


class Group(NamedTuple):
    """Features [window, signal] or [window, signal, statistic], with the names of both axes."""

    signals: Sequence[str]
    statistics: str | Sequence[str]
    values: Tensor


def _signals(sources: Sequence[str], signal: str) -> list[str]:
    return [f"{source}:{signal}" for source in sources]


def _axes(sensor: str, signal: str) -> list[str]:
    return [f"{sensor}_{axis}:{signal}" for axis in "xyz"]


def _axis_pairs(sensor: str, signal: str) -> list[str]:
    return [f"{sensor}_{a}+{sensor}_{b}:{signal}" for a, b in ("xy", "yz", "zx")]


def _numbered(statistic: str, count: int) -> list[str]:
    return [f"{statistic}_{number + 1}" for number in range(count)]


def _groups(signals: Sequence[str], statistics: dict[str, Tensor]) -> Iterator[Group]:
    return (Group(signals, name, values) for name, values in statistics.items())


class FeatureBank(nn.Module):
    """Maps windows [window, channel, sample] to features [window, feature].

    `FeatureExtractor.module()` makes the bank of a model. It has no parameters, runs on its input's
    device, and is differentiable in the samples. It computes in float64, since the spread of a
    still sensor would vanish in float32's rounding, and returns the input's dtype.

    Args:
        channels: their names, such as "acc_x". Three axes with one stem are a sensor.
        rate_hz: of the samples.
        n_samples: in a window, with its margins.
        n_appended: how many samples from the middle of each channel follow the features, for an
            encoder.

    Attributes:
        names: a name for each feature.

    Examples:
        >>> import harhmm
        >>> extractor = harhmm.features.FeatureExtractor("basic").fit(harhmm.datasets.watch())
        >>> bank = extractor.module()
        >>> bank(torch.randn(5, 6, bank.n_samples)).shape, bank.names[0]
        (torch.Size([5, 32]), 'acc_x:smoothed:mean')
    """

    def __init__(
        self, channels: Sequence[str], rate_hz: float, n_samples: int, n_appended: int = 0
    ) -> None:
        super().__init__()
        self.channels, self.rate_hz, self.sensors = tuple(channels), rate_hz, triads(channels)
        self.n_samples, self.n_appended = n_samples, n_appended

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        raise NotImplementedError

    def _all_groups(self, windows: Tensor) -> Iterator[Group]:
        yield from self._describe(windows)
        if count := self.n_appended:
            middle = windows[..., (self.n_samples - count) // 2 :][..., :count]
            yield Group(_signals(self.channels, "middle"), _numbered("sample", count), middle)

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each feature, in the form `channel or sensor:signal:statistic`."""
        groups = self._all_groups(torch.zeros(1, len(self.channels), self.n_samples).double())
        return tuple(
            f"{signal}:{statistic}"
            for signals, statistics, _ in groups
            for signal in signals
            for statistic in ([statistics] if isinstance(statistics, str) else statistics)
        )

    def forward(self, windows: Tensor) -> Tensor:
        """Compute the features.

        Args:
            windows: [window, channel, sample], in the model's units.

        Returns:
            [window, feature].
        """
        if windows.shape[1:] != (len(self.channels), self.n_samples):
            raise InputError(
                f"the features need windows of the shape [window, {len(self.channels)} channels, "
                f"{self.n_samples} samples], not {list(windows.shape)}"
            )
        parts = [group.values.flatten(1) for group in self._all_groups(to_float64(windows))]
        return torch.cat(parts, 1).to(windows.dtype if windows.is_floating_point() else torch.float)


class InertialBank(FeatureBank):
    """Time and frequency features of motion, jerk and their magnitudes, after San-Segundo et al."""

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        motions = list(stats.low_pass(windows, stats.NOISE_HZ, self.rate_hz).unbind(1))
        devices: dict[str, list[int]] = {}
        for sensor, axes in self.sensors.items():
            place, _, kind = sensor.rpartition("_")
            devices[place] = devices.get(place, []) + axes
            yield from _course(sensor, pick(windows, axes), kind == "acc")
            if kind == "acc":
                gravity = stats.low_pass(pick(windows, axes), stats.GRAVITY_HZ, self.rate_hz)
                for number, axis in enumerate(axes):
                    motions[axis] = motions[axis] - gravity[:, number]
                yield from _posture(sensor, gravity)
        motion = torch.stack(motions, 1)
        jerk = stats.changes(motion) * (self.rate_hz / 50)  # the change per 20 ms
        for axes in devices.values():
            yield from _coupling([self.channels[axis] for axis in axes], pick(motion, axes))

        names = _signals(self.channels, "motion") + _signals(self.channels, "jerk")
        signals = [motion, jerk]
        for sensor, axes in self.sensors.items():
            correlations = stats.axis_correlations(pick(jerk, axes))
            yield Group(_axis_pairs(sensor, "jerk"), "correlation", correlations)
            names += [f"{sensor}:motion_magnitude", f"{sensor}:jerk_magnitude"]
            signals += [magnitude(pick(motion, axes)), magnitude(pick(jerk, axes))]
        yield from _in_time(names, joined := torch.cat(signals, 1))
        yield from _in_frequency(names, joined, self.rate_hz)


def _course(sensor: str, axes: Tensor, is_accelerometer: bool) -> Iterator[Group]:
    """The level and energy of each slice, which tell the labelled centre from the edges."""
    means = stats.slice_means(axes, SLICES)
    moving = stats.changes(axes) if is_accelerometer else axes
    levels = centre(means) if is_accelerometer else (10 * means).asinh()
    energies = loudness(root(stats.slice_means(moving.square().sum(1), SLICES)))
    yield Group(_axes(sensor, "raw"), _numbered("level_of_slice", SLICES), levels)
    yield Group([f"{sensor}:raw"], _numbered("log_energy_of_slice", SLICES), energies)


def _posture(sensor: str, gravity: Tensor) -> Iterator[Group]:
    """Where gravity points, and how it rotates during the window."""
    mean, names = gravity.mean(-1), _axes(sensor, "gravity")
    direction = mean / (magnitude(mean) + TINY)
    limit = 1 - torch.finfo(mean.dtype).eps  # at 1 the arcsine has no finite slope
    angle = direction.clamp(-limit, limit).asin()
    yield from _groups(names, {"mean": mean, "angle": angle, "share": direction.square()})
    yield Group(_axis_pairs(sensor, "gravity"), "product", direction * pick(direction, [1, 2, 0]))
    yield from _groups(names, {"min": gravity.amin(-1), "max": gravity.amax(-1)})
    yield Group(names, "change", gravity[..., -1] - gravity[..., 0])
    yield Group(names, "log_std", loudness(stats.deviation(gravity)))


def _coupling(channels: Sequence[str], motion: Tensor) -> Iterator[Group]:
    """The in-phase and quadrature correlations of each pair of a device's axes."""
    pairs = list(combinations(range(len(channels)), 2))
    names = [f"{channels[a]}+{channels[b]}:motion" for a, b in pairs]
    entries = [a * len(channels) + b for a, b in pairs]
    units = stats.unit_norm(centre(motion))
    late, early = units[..., 1:], units[..., :-1]
    quadrature = (late + early) @ stats.unit_norm(late - early).mT
    yield Group(names, "correlation", pick((units @ units.mT).flatten(1), entries))
    yield Group(names, "quadrature", pick(quadrature.flatten(1), entries))


def _in_time(names: Sequence[str], signals: Tensor) -> Iterator[Group]:
    centred, half = centre(signals), signals.shape[-1] // 2
    std, skewness, kurtosis = stats.moments(centred)
    low, lower, median, upper, high = stats.quantiles(centred)
    early, late = (root(dot(p, p) / half) for p in (centred[..., :half], centred[..., half:]))
    statistics = {
        "mean": signals.mean(-1),
        "std": std,
        "log_std": loudness(std),
        "log_mean_deviation": loudness(centred.abs().mean(-1)),
        "log_iqr": loudness(upper - lower),
        "log_max": loudness(high),
        "log_min": loudness(-low),
        "min": low,
        "max": high,
        "median": median,
        "skewness": skewness.asinh(),
        "kurtosis": kurtosis.log1p(),
        "growth": loudness(late) - loudness(early),
    }
    partial = stats.partial_autocorrelations(centred, min(4, half))
    statistics |= zip(_numbered("partial_autocorrelation", len(partial)), partial, strict=True)
    return _groups(names, statistics)


def _in_frequency(names: Sequence[str], signals: Tensor, rate_hz: float) -> Iterator[Group]:
    hertz = stats.frequencies(signals.shape[-1], rate_hz)
    freqs, power = stats.constant(hertz, signals), stats.power_spectrum(centre(signals))
    density = stats.normalised(power)
    centroid = dot(density, freqs)
    statistics = {
        "spectral_centroid": centroid,
        "spectral_spread": root(dot(density, freqs.square()) - centroid.square()),
        "spectral_entropy": stats.entropy(density),
        "log_peak_frequency": freqs.log()[power.argmax(-1)],
        "peak_share": density.amax(-1),
    }
    yield from _groups(names, statistics)
    bands = [f"log_band_from_{hertz[edge]:.3g}_hz" for edge in stats.band_edges(hertz)]
    yield Group(names, bands, loudness(root(stats.band_powers(power, hertz))))


class MultiscaleBank(InertialBank):
    """The `inertial` bank, with features of the window's middle, and of vertical motion."""

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        yield from super()._describe(windows)
        yield from self._central(windows)
        for sensor in self.sensors:
            if sensor_of(f"{sensor}_x") == "acc":
                yield from self._aligned_with_gravity(windows, sensor)

    def _central(self, windows: Tensor) -> Iterator[Group]:
        """A few features of the window's middle half and quarter, which its label is about."""
        names = _signals(self.channels, "raw") + _signals(list(self.sensors), "raw_magnitude")
        sizes = [magnitude(pick(windows, axes)) for axes in self.sensors.values()]
        signals = torch.cat([windows, *sizes], 1)
        spans = [slice(*bounds) for bounds in central_bounds(self.n_samples)]
        parts, changes = ([s[..., at] for at in spans] for s in (signals, stats.changes(signals)))
        for name, values in {
            "mean": [part.mean(-1) for part in parts],
            "log_std": [loudness(stats.deviation(part)) for part in parts],
            "log_change": [loudness(part.abs().mean(-1)) for part in changes],
            "min": [part.amin(-1) for part in parts],
            "max": [part.amax(-1) for part in parts],
        }.items():
            statistics = f"{name}_of_middle_half", f"{name}_of_middle_quarter"
            yield Group(names, statistics, torch.stack(values, -1))

    def _aligned_with_gravity(self, windows: Tensor, accelerometer: str) -> Iterator[Group]:
        """Vertical and horizontal motion in each slice, which no rotation of the device changes."""
        down = pick(windows, self.sensors[accelerometer]).mean(-1, keepdim=True)
        down = down / (magnitude(down) + TINY)
        names, signals = [], []
        for sensor in (accelerometer, f"{accelerometer[:-3]}gyro"):
            if sensor in self.sensors:
                vectors = pick(windows, self.sensors[sensor])
                along = (down * vectors).sum(1)
                across = root(vectors.square().sum(1) - along.square())
                if sensor != accelerometer:  # so that turns to the left and right look alike
                    along = along * (20 * along.mean(-1, keepdim=True)).tanh()
                names += [f"{sensor}:vertical", f"{sensor}:horizontal"]
                signals += [along, across]
        joined, count = torch.stack(signals, 1), min(ALIGNED_SLICES, self.n_samples // 2)
        yield Group(names, _numbered("mean_of_slice", count), stats.slice_means(joined, count))
        spreads = loudness(stats.slice_deviations(joined, count))
        yield Group(names, _numbered("log_std_of_slice", count), spreads)


def central_bounds(count: int) -> list[tuple[int, int]]:
    """The first sample and the end of a window's middle half, and of its middle quarter."""
    return [((count - count // k) // 2, (count + count // k) // 2) for k in (2, 4)]


class BasicBank(FeatureBank):
    """Garcia-Ceja and Brena's 16 features for each sensor, after a moving average of 10 samples."""

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        span, sums = min(10, self.n_samples // 2), pad(windows, (1, 0)).cumsum(-1)
        smooth = (sums[..., span:] - sums[..., :-span]) / span
        statistics = {"mean": smooth.mean(-1), "std": stats.deviation(smooth)}
        yield from _groups(
            _signals(self.channels, "smoothed"), statistics | {"max": smooth.amax(-1)}
        )
        for sensor, axes in self.sensors.items():
            correlations = stats.axis_correlations(pick(smooth, axes))
            yield Group(_axis_pairs(sensor, "smoothed"), "correlation", correlations)
            size = magnitude(pick(smooth, axes))
            late, early = size[..., 1:], size[..., :-1]
            statistics = {
                "mean": size.mean(-1),
                "std": stats.deviation(size),
                "mean_change": (late - early).abs().mean(-1),
                "area": (late + early).sum(-1) / (2 * self.rate_hz),
            }
            yield from _groups([f"{sensor}:smoothed_magnitude"], statistics)


class PerChannelBank(FeatureBank):
    """Ponce et al.'s 12 time and 6 frequency features of each channel."""

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        centred = centre(windows)
        power = stats.power_spectrum(centred)
        std, skewness, kurtosis = stats.moments(centred)
        freqs = stats.constant(stats.frequencies(self.n_samples, self.rate_hz), windows)
        density, is_above = stats.normalised(power), centred > 0
        quantiles = "min", "lower_quartile", "median", "upper_quartile", "max"
        statistics = {
            "mean": windows.mean(-1),
            "std": std,
            "rms": root(windows.square().mean(-1)),
            **dict(zip(quantiles, stats.quantiles(windows), strict=True)),
            "crossing_rate": (is_above[..., 1:] ^ is_above[..., :-1]).to(windows.dtype).mean(-1),
            "skewness": skewness,
            "kurtosis": kurtosis,
            "autocorrelation": stats.autocorrelations(centred, 1)[0],
            "mean_frequency": dot(density, freqs),
            "median_frequency": freqs[(density.cumsum(-1) >= 0.5).int().argmax(-1)],
            "spectral_entropy": stats.entropy(density),
            "energy": power.sum(-1),
            "peak_frequency": freqs[power.argmax(-1)],
            "spectral_centroid": dot(stats.normalised(root(power)), freqs),
        }
        return _groups(_signals(self.channels, "raw"), statistics)


class RawBank(FeatureBank):
    """The samples themselves, channel after channel, for a network that learns its own features."""

    def _describe(self, windows: Tensor) -> Iterator[Group]:
        yield Group(_signals(self.channels, "raw"), _numbered("sample", self.n_samples), windows)


BANKS: dict[str, type[FeatureBank]] = {
    "inertial": InertialBank,
    "multiscale": MultiscaleBank,
    "basic": BasicBank,
    "per_channel": PerChannelBank,
    "raw": RawBank,
}
