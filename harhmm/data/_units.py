"""Units of the inertial sensors: their spellings and their sizes."""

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
_FIELD = {"uT": 1.0, "nT": 1e-3, "mT": 1e3, "T": 1e6, "gauss": 100.0, "mgauss": 0.1}
# For each sensor its units, the standard one first.
SENSOR_UNITS = {
    "acc": _ACCELERATION,
    "linacc": _ACCELERATION,
    "gravity": _ACCELERATION,
    "gyro": _ROTATION,
    "mag": _FIELD,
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
    """The unit that `text` spells, if any."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("per", "/")
    return UNITS.get(re.sub(r"[\s^*_.·()\-\u2212]", "", plain))


def sensor_of(channel: str) -> str:
    """`acc` for `wrist_acc_x`; empty for a channel that is no axis of a known sensor."""
    parts = channel.split("_")
    known = len(parts) > 1 and parts[-1] in ("x", "y", "z") and parts[-2] in SENSOR_UNITS
    return parts[-2] if known else ""


def standard_unit(channel: str, unit: str) -> str:
    """The unit that models work in, or `unit` itself if it cannot be converted."""
    sizes = SENSOR_UNITS.get(sensor_of(channel), {})
    return next(iter(sizes)) if unit in sizes else unit


def factor(channel: str, unit: str, wanted: str) -> float | None:
    """What turns values in `unit` into `wanted`, if anything does."""
    sizes = SENSOR_UNITS.get(sensor_of(channel), {})
    if unit in sizes and wanted in sizes:
        return sizes[unit] / sizes[wanted]
    unitless = (unit, wanted) == ("counts", "") or (not sizes and "" in (unit, wanted))
    return 1.0 if unit == wanted or unitless else None


def triads(channels: Sequence[str]) -> dict[str, list[int]]:
    """The positions of x, y and z for each sensor that has all three."""
    stems = (channel[:-2] for channel in channels if channel.endswith("_x"))
    wanted = {stem: [f"{stem}_{axis}" for axis in "xyz"] for stem in stems}
    whole = {stem: names for stem, names in wanted.items() if set(names) <= set(channels)}
    return {stem: [channels.index(name) for name in names] for stem, names in whole.items()}
