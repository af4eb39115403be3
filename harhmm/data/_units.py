"""Units of the inertial sensors: their spellings and conversion factors."""

import math
import re
import unicodedata
from collections.abc import Sequence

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
