"""Units of the inertial sensors: their spellings and factors, and the gravity that reveals them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from harhmm._types import Array

STANDARD_GRAVITY = 9.80665
_ACCELERATION = {
    "g": 1.0,
    "m/s^2": 1 / STANDARD_GRAVITY,
    "mg": 1e-3,
    "ft/s^2": 0.3048 / STANDARD_GRAVITY,
}
_ROTATION = {"rad/s": 1.0, "deg/s": math.pi / 180, "mdeg/s": math.pi / 180e3, "rpm": math.tau / 60}
_MAGNETIC_FIELD = {"uT": 1.0, "nT": 1e-3, "mT": 1e3, "T": 1e6, "gauss": 100.0, "mgauss": 0.1}
# For each sensor, the size of each unit in its standard unit, which is listed first.
SENSOR_UNITS = {
    "acc": _ACCELERATION,
    "linacc": _ACCELERATION,
    "gravity": _ACCELERATION,
    "gyro": _ROTATION,
    "mag": _MAGNETIC_FIELD,
}
_SPELLINGS = {
    "g": "g|gs|g's|gn|gforce",
    "m/s^2": "m/s2|ms2|m/s/s|mps2|m/sec2|mss",
    "mg": "mg|millig",
    "ft/s^2": "ft/s2|ft/s/s",
    "rad/s": "rad/s|rads|rads1|rad/sec|radians/s|radians/sec|radps",
    "deg/s": "deg/s|degs|degs1|deg/sec|degrees/s|degrees/sec|°/s|°/sec|o/s|dps|degps",
    "mdeg/s": "mdps|mdeg/s",
    "rpm": "rpm",
    "uT": "ut|μt|microtesla",
    "nT": "nt",
    "mT": "mt",
    "T": "tesla",
    "gauss": "gauss",
    "mgauss": "mgauss",
    "counts": "counts|count|raw|lsb|adc",
}
UNITS = {spelling: unit for unit, text in _SPELLINGS.items() for spelling in text.split("|")}
_UNITS = ("g", "m/s^2", "mg")  # at least nine times apart, so a magnitude fits at most one
_ONE_G_RANGE = (0.55, 1.45)  # what gravity reads under vigorous motion and poor calibration
_ABSENT_BELOW_G = 0.35
_MIN_SWINGING_G = 0.2  # an arm's swing may cancel much of gravity, but a wrong unit leaves 0.1 g
_MAX_REST_ERROR_G = 0.18
_MAX_STILL_G = 3.0  # beyond any error of calibration
_MAX_MOVING_G = 7.0  # a sprinter's foot averages 3 to 4 g
_STILL_BELOW = 0.04  # the deviation within a second, as a fraction of the mean's norm
_MIN_STILL_SECONDS = 2
_MIN_OFFSET = 0.1  # of the lowest axis, as a fraction of the highest
_MIN_CONSTANT_FRACTION = 0.4  # of the signal's norm
_WINDOW_S = 4.0  # body acceleration averages out over this time, and gravity does not
_MIN_COSINE = 0.9  # for two vectors to count as parallel
_MAX_WINDOWS = 2000


def parse_unit(text: str) -> str | None:
    """Return the canonical name of the unit that `text` spells, or None."""
    normalised = unicodedata.normalize("NFKC", text).lower().replace("per", "/")
    return UNITS.get(re.sub(r"[\s^*_.·()\-\u2212]", "", normalised))


def sensor_of(channel: str) -> str:
    """Return the sensor type, `acc` for `wrist_acc_x`; empty unless it is a known sensor's axis."""
    parts = channel.split("_")
    known = len(parts) > 1 and parts[-1] in ("x", "y", "z") and parts[-2] in SENSOR_UNITS
    return parts[-2] if known else ""


def standard_unit(channel: str, unit: str) -> str:
    """Return the unit that models work in, or `unit` itself if it cannot be converted."""
    sizes = SENSOR_UNITS.get(sensor_of(channel), {})
    return next(iter(sizes)) if unit in sizes else unit


def factor(channel: str, unit: str, wanted: str) -> float | None:
    """Return the factor that converts values from `unit` to `wanted`, or None if there is none."""
    sizes = SENSOR_UNITS.get(sensor_of(channel), {})
    if unit in sizes and wanted in sizes:
        return sizes[unit] / sizes[wanted]
    unitless = (unit, wanted) == ("counts", "") or (not sizes and "" in (unit, wanted))
    return 1.0 if unit == wanted or unitless else None


def triads(channels: Sequence[str]) -> dict[str, list[int]]:
    """Return the indices of the x, y and z channels of each sensor that has all three."""
    stems = (channel[:-2] for channel in channels if channel.endswith("_x"))
    expected = {stem: [f"{stem}_{axis}" for axis in "xyz"] for stem in stems}
    complete = {stem: names for stem, names in expected.items() if set(names) <= set(channels)}
    return {stem: [channels.index(name) for name in names] for stem, names in complete.items()}


def rotating_sensors(channels: Sequence[str], units: Sequence[str]) -> list[list[list[int]]]:
    """Group the triads by place on the body. Raw counts have an offset, so they are left out."""
    places: dict[str, list[list[int]]] = {}
    for stem, axes in triads(channels).items():
        found = {units[axis] for axis in axes}
        if len(found) == 1 and found <= set(SENSOR_UNITS.get(sensor_of(f"{stem}_x"), ())):
            places.setdefault(stem.rpartition("_")[0], []).append(axes)
    return list(places.values())


def sample_windows(values: Array, rate_hz: float, seconds: float = 1.0) -> Array:
    """Cut up to 2,000 evenly spread windows [window, sample, axis] from [sample, axis]."""
    size = max(1, min(len(values), max(2, round(seconds * rate_hz))))
    count = len(values) // size
    starts = np.unique(np.linspace(0, count - 1, min(count, _MAX_WINDOWS)).astype(int))
    windows = values[: count * size].reshape(count, size, *values.shape[1:])
    return np.asarray(windows[starts], np.float64)


def _window_means(values: Array, rate_hz: float) -> tuple[Array, Array]:
    """Return the mean [window, axis] and the mean norm [window] of each window that has values."""
    windows = sample_windows(values, rate_hz, _WINDOW_S)
    windows = windows if np.isfinite(windows).all() else np.nan_to_num(windows)
    norms = np.sqrt(np.einsum("sia,sia->si", windows, windows))
    counts = (norms > 0).sum(1)  # neither missing nor idle
    used = counts > 0
    sums = np.einsum("sia->sa", windows)[used]
    return sums / counts[used, None], norms.sum(1)[used] / counts[used]


def _still_sizes(seconds: Array) -> Array:
    """Return the norm of the mean in each still one of the windows [window, sample, axis]."""
    sizes = np.linalg.norm(seconds.mean(1), axis=1)
    deviations = np.sqrt(seconds.var(1).sum(1))
    # A value that is repeated exactly may fill a dropout, or be the end of the sensor's range.
    still: Array = sizes[(deviations < _STILL_BELOW * sizes) & (deviations > 1e-6 * sizes)]
    return still


class Gravity(NamedTuple):
    """The constant part of an acceleration: where the wearer is still, or else most nearly so.

    Attributes:
        size: its norm, in the unit of the values; NaN if there are none.
        fraction: its norm divided by the mean norm of the signal, from 0 to 1.
        still: whether the wearer was still. In motion, a limb's swing adds to the constant part.
        unsigned: whether every axis stays above zero, like raw counts around an offset.
        level: the median norm of the constant part over the whole recording.
    """

    size: float
    fraction: float
    still: bool = False
    unsigned: bool = False
    level: float = math.nan

    @classmethod
    def of(cls, values: Array, rate_hz: float) -> "Gravity":
        """Estimate gravity from `values` [sample, 3]."""
        means, mean_norms = _window_means(values, rate_hz)
        if not len(means):
            return cls(math.nan, math.nan)
        seconds = sample_windows(values, rate_hz)
        levels = means.mean(0)
        unsigned = bool(levels.min() > _MIN_OFFSET * levels.max() and not (seconds < 0).any())
        norms = np.linalg.norm(means, axis=1)
        fractions = norms / mean_norms
        steadiest = fractions >= np.quantile(fractions, 0.75)
        size, fraction = float(np.median(norms[steadiest])), float(np.median(fractions[steadiest]))
        if len(sizes := _still_sizes(seconds)) >= _MIN_STILL_SECONDS:
            return cls(float(np.median(sizes)), 1.0, True, unsigned, float(np.median(norms)))
        return cls(size, fraction, False, unsigned, float(np.median(norms)))

    @property
    def is_steady(self) -> bool:
        """Whether the constant part is too large to come from the wearer's motion."""
        return self.fraction >= _MIN_CONSTANT_FRACTION

    @property
    def unit(self) -> str:
        """The unit in which the magnitude is clearly 1 g; empty if there is none."""
        return unit_of_one_g(self.size) if self.is_steady else ""

    def in_g(self, unit: str) -> float:
        """Convert the magnitude from `unit` to g; NaN if that is no unit of acceleration."""
        return self.size * (factor("acc_x", unit, "g") or math.nan)

    def is_present(self, unit: str) -> bool:
        """Whether values in `unit`, or in any unit if that is empty, clearly include gravity."""
        return self.is_steady and _is_one_g(self.in_g(unit or self.unit))

    def is_absent(self, unit: str) -> bool:
        """Whether values in `unit` clearly lack gravity."""
        return self.in_g(unit) < _ABSENT_BELOW_G

    def is_too_small(self, unit: str) -> bool:
        """Whether no motion explains the lack of gravity. A tumbling sensor's norm stays 1 g."""
        may_swing = not self.still and self.in_g(unit) > _MIN_SWINGING_G
        return (
            self.is_absent(unit)
            and not may_swing
            and self.in_g(unit) <= _ONE_G_RANGE[0] * self.fraction
        )

    def is_miscalibrated(self, unit: str) -> bool:
        """Whether a sensor at rest reads clearly more or less than 1 g."""
        errors = np.array([1, self.level / (self.size or 1)]) * self.in_g(unit) - 1
        is_off = errors.min() > _MAX_REST_ERROR_G or errors.max() < -_MAX_REST_ERROR_G
        return bool(self.fraction > 0.999 and is_off)

    def is_too_large(self, unit: str) -> bool:
        """Whether no motion explains values of this size in `unit`."""
        return self.in_g(unit) > (_MAX_STILL_G if self.still or self.unsigned else _MAX_MOVING_G)

    def rules_out(self, unit: str) -> bool:
        """Whether the values cannot be in `unit`, or show gravity only in another."""
        return self.is_too_large(unit) or (self.is_absent(unit) and bool(self.unit))

    def is_doubtful(self, unit: str) -> bool:
        """Whether values in `unit` are unlikely to come from a worn sensor, though they may."""
        if self.still or self.unsigned:
            return not _is_one_g(self.in_g(unit))
        return self.is_absent(unit) or bool(self.unit and not self.is_present(unit))

    @property
    def may_be_a_swing(self) -> bool:
        """Whether the size may be that of a swinging limb, in one of the usual units."""
        above = any(_ONE_G_RANGE[1] <= self.in_g(unit) <= _MAX_MOVING_G for unit in _UNITS)
        return above and not (self.still or self.unsigned)


def _is_one_g(size: float) -> bool:
    return _ONE_G_RANGE[0] < size < _ONE_G_RANGE[1]


def unit_of_one_g(size: float) -> str:
    """Return the unit in which `size` is about 1 g; empty if there is none."""
    return next((unit for unit in _UNITS if _is_one_g(Gravity(size, 1).in_g(unit))), "")


def contains(acceleration: Array, gravity: Array, rate_hz: float) -> bool:
    """Whether `acceleration` clearly includes this `gravity`. Both are [sample, 3], in any unit."""
    means = _window_means(np.hstack([acceleration, gravity]), rate_hz)[0]
    mean_acceleration, mean_gravity = means[:, :3], means[:, 3:]
    norms = np.linalg.norm(mean_acceleration, axis=1), np.linalg.norm(mean_gravity, axis=1)
    if not (usable := norms[0] * norms[1] > 0).any():
        return False
    projection = (mean_acceleration * mean_gravity).sum(1)[usable] / norms[1][usable]
    ratio = float(np.median(projection / norms[1][usable]))
    if _is_one_g(abs(ratio)):  # both have one unit; some loggers flip the sign of gravity
        return True
    one_g = float(np.nanmedian(np.linalg.norm(gravity, axis=1)))
    parallel = np.median(projection / norms[0][usable]) > _MIN_COSINE
    return bool(parallel and unit_of_one_g(ratio * one_g))
