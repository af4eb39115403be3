"""What the option `units` says, and what the values show. `evidence` weighs the two."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._options import pairs
from harhmm.data._gravity import Gravity, spans_of, unit_of_one_g
from harhmm.data._recording import Array, Recording
from harhmm.data._units import SENSOR_UNITS, factor, parse_unit, sensor_of, triads

_NUMBER = r"\d+\.?\d*(?:[eE]-?\d+)?"
_SCALED = re.compile(rf"\s*({_NUMBER})(?:\s*/\s*({_NUMBER}))?\s*\*?\s*([^\d\s.].*)")
_STILL_G, _MOVING_G = 0.02, 0.05  # the deviation of an acceleration within a second
_MOST_RAD_S = 40.0  # beyond the range of wearable gyroscopes, 2,000 deg/s
_MOST_DEG_S = 5000.0
_USUAL_RAD_S = 8.0  # few wearers turn faster, and hardly any turn as slowly in deg/s
_STILLEST_DEG_S = 0.3  # a worn gyroscope hardly ever reads less
# A turn shakes an accelerometer. Its peak speed for each g of shaking is below the first of these
# in rad/s, and above the second in deg/s.
_SPEED_PER_G = (50.0, 300.0)


class Verdict(NamedTuple):
    """What one sensor's values show.

    Attributes:
        unit: the likeliest; empty if there is none.
        certain: whether no other unit is possible.
        doubt: if there is no unit although there are values, the reason.
    """

    unit: str = ""
    certain: bool = False
    doubt: str = ""


def scaled(text: str) -> tuple[float, str]:
    """The scale and the unit in text such as `1/64 g`. Other text has the scale 1."""
    found = _SCALED.fullmatch(text)
    if found and (unit := parse_unit(found[3])) and float(found[1]) * float(found[2] or 1) > 0:
        return float(found[1]) / float(found[2] or 1), unit
    return 1.0, text


def _unit_in(text: str) -> str | None:
    return parse_unit(scaled(text)[1])


def given(channels: tuple[str, ...], option: Any) -> dict[int, str]:
    """The option's text for each channel that it is about, by the channel's position."""
    named = {} if option is None else pairs(option)
    present = {sensor_of(channel) for channel in channels}
    if isinstance(named, list) and len(named) == len(channels):
        named = dict(zip(channels, named, strict=True))
    elif isinstance(named, list):
        named = _by_sensor(named, present)
    if "acc" in named and "acc" not in present and "linacc" in present:  # acc is their sum
        named = {key: named["acc"] for key in ("linacc", "gravity") if key in present} | named
        del named["acc"]
    texts = {}
    for key, text in named.items():
        meant = [n for n, c in enumerate(channels) if key in (c, c[:-2], sensor_of(c))]
        if not meant and key not in SENSOR_UNITS:
            raise InputError(
                f"the option units names {key!r}, which is none of {', '.join(channels)}"
            )
        if not meant:
            warnings.warn(f"has no {key}, which the option units names", stacklevel=1)
        for index in meant:
            known = SENSOR_UNITS.get(sensor_of(channels[index]))
            if known and _unit_in(text) not in (*known, "counts"):
                raise InputError(
                    f"unknown unit {text!r} for {channels[index]}; choose from "
                    f"{', '.join(known)}, counts, or a scale such as 1/64 {next(iter(known))}"
                )
            texts[index] = parse_unit(text) or text
    return texts


def _by_sensor(texts: list[str], present: set[str]) -> dict[str, str]:
    """Each bare unit is for the sensors that it can measure."""
    named: dict[str, str] = {}
    for text in texts:
        able = [
            s for s, known in SENSOR_UNITS.items() if _unit_in(text) in (None, "counts", *known)
        ]
        named |= dict.fromkeys([sensor for sensor in able if sensor in present] or able[:1], text)
    return named


def shown(recording: Recording, stated: Sequence[str], scales: Array) -> dict[str, Verdict]:
    """A verdict on each accelerometer and gyroscope for which no unit is `stated`."""
    verdicts, swings = dict[str, Verdict](), dict[str, Array]()
    sensors, rate = triads(recording.channels), recording.rate_hz
    for kind in ("gravity", "acc", "gyro"):
        for stem, axes in sensors.items():
            if sensor_of(f"{stem}_x") != kind:
                continue
            place, values = stem.removesuffix(kind), recording.samples[:, axes] * scales[axes]
            if not stated[axes[0]]:
                verdicts[stem] = (
                    _rotation(values, swings.get(place), rate)
                    if kind == "gyro"
                    else _acceleration(values, rate)
                )
            unit = stated[axes[0]] or verdicts[stem].unit
            if kind != "gyro" and (to_g := factor("acc_x", unit, "g")):
                if kind == "gravity" and (linear := sensors.get(f"{place}linacc")):
                    to_own = factor("acc_x", stated[linear[0]] or unit, unit) or 1.0
                    values = values + recording.samples[:, linear] * scales[linear] * to_own
                swings[place] = to_g * _swing(values, rate)
    if any(verdict == ("counts", True, "") for verdict in verdicts.values()):
        # A logger that writes one sensor's raw counts writes them all, and 1,024 per g is not mg.
        whole = (stem for stem in verdicts if _is_whole(recording.samples[:, sensors[stem]]))
        verdicts |= dict.fromkeys(whole, Verdict("counts", certain=True))
    return verdicts


def _is_whole(values: Array) -> bool:
    return not np.nan_to_num(values[:: 1 + len(values) // 5000] % 1).any()


def _swing(values: Array, rate_hz: float) -> Array:
    """The deviation within each of some seconds, along the axis where it is largest."""
    swings: Array = spans_of(values, rate_hz).std(1).max(1)
    return swings


def _acceleration(values: Array, rate_hz: float) -> Verdict:
    gravity = Gravity.of(values, rate_hz)
    if np.isnan(gravity.size):
        return Verdict()
    if gravity.unit:
        return Verdict(gravity.unit, certain=True)
    if gravity.is_steady and gravity.is_impossible("g") and _is_whole(values):
        return Verdict("counts", certain=True)
    return Verdict(doubt="its values show no gravity of a known size, so it stays unknown")


def _rotation(values: Array, swings_g: Array | None, rate_hz: float) -> Verdict:
    """`swings_g` are those of the accelerometer beside the gyroscope, second by second."""
    speeds = np.linalg.norm(spans_of(values, rate_hz), axis=2)
    if not np.isfinite(speeds).any():
        return Verdict()
    peak = float(np.nanquantile(speeds, 0.99))
    if np.nanmax(speeds) > _MOST_DEG_S:
        return Verdict("counts", certain=_is_whole(values))
    if peak > _MOST_RAD_S:
        return Verdict("deg/s", certain=True)
    if swings_g is not None and np.isfinite(swings_g).any():
        shaking, still = float(np.nanquantile(swings_g, 0.99)), swings_g < _STILL_G
        if still.mean() > 0.2 and np.quantile(np.nan_to_num(speeds[still]), 0.25) > _STILLEST_DEG_S:
            return Verdict("deg/s")
        if peak < _SPEED_PER_G[0] * shaking and shaking > _MOVING_G:
            return Verdict("rad/s", certain=True)
        if peak > _SPEED_PER_G[1] * max(shaking, _STILL_G):
            return Verdict("deg/s")
    if peak <= _USUAL_RAD_S:
        return Verdict("rad/s")
    return Verdict(doubt=f"its peak of {peak:.0f} may be rad/s or deg/s")


def of_linear(recording: Recording, stem: str, found: Sequence[str], scales: Array) -> str:
    """The unit of a linear acceleration, which holds no gravity: the other sensors must tell.

    It is that of the gravity beside it. Else it swings as the total acceleration does.
    """
    sensors, place = triads(recording.channels), stem.removesuffix("linacc")
    if gravity := sensors.get(f"{place}gravity"):
        return found[gravity[0]]
    total = sensors.get(f"{place}acc")
    if not total or not (to_g := factor("acc_x", found[total[0]], "g")):
        return found[total[0]] if total else ""
    own, in_g = (
        _swing(recording.samples[:, axes] * scales[axes] * size, recording.rate_hz)
        for axes, size in ((sensors[stem], 1.0), (total, to_g))
    )
    moving = (in_g > _MOVING_G) & (own > 0)
    ratio = float(np.median(own[moving] / in_g[moving])) if moving.any() else np.nan
    return unit_of_one_g(ratio) or found[total[0]]
