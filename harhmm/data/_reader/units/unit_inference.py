"""Read the options `units` and `zero`, and estimate units from values, for `evidence` to rank."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from harhmm._config.read_options import pairs
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._recording import Recording
from harhmm.data._units import (
    SENSOR_UNITS,
    Gravity,
    factor,
    parse_unit,
    sample_windows,
    sensor_of,
    triads,
    unit_of_one_g,
)

_NUMBER = r"\d+\.?\d*(?:[eE]-?\d+)?"
_SCALED = re.compile(rf"\s*({_NUMBER})(?:\s*/\s*({_NUMBER}))?\s*\*?\s*([^\d\s.].*)")
_STILL_G, _MOVING_G = 0.02, 0.05  # the standard deviation of an acceleration within a second
_MAX_RAD_S = 40.0  # beyond the range of wearable gyroscopes, 2,000 deg/s
_MAX_DEG_S = 5000.0
_MAX_SUMMARY_HZ = 1.5  # sums and ranges are written for epochs of a second or more
_TYPICAL_PEAK_RAD_S = 8.0  # few wearers turn faster, and hardly any turn as slowly in deg/s
_NOISE_FLOOR_DEG_S = 0.3  # a worn gyroscope hardly ever reads less
# Rotation also moves an accelerometer. The peak angular speed per g of its standard deviation is
# below the first of these in rad/s, and above the second in deg/s.
_SPEED_PER_G = (50.0, 300.0)


class UnitEstimate(NamedTuple):
    """The unit that one sensor's values suggest.

    Attributes:
        unit: the most likely unit; empty if there is none.
        certain: whether no other unit is possible.
        ambiguity: why the values suggest no unit, for a message.
    """

    unit: str = ""
    certain: bool = False
    ambiguity: str = ""


def split_scale(text: str) -> tuple[float, str]:
    """Split text such as `1/64 g` into a scale and a unit. Other text has the scale 1."""
    match = _SCALED.fullmatch(text)
    if match and (unit := parse_unit(match[3])) and float(match[1]) * float(match[2] or 1) > 0:
        return float(match[1]) / float(match[2] or 1), unit
    return 1.0, text


def _unit_in(text: str) -> str | None:
    return parse_unit(split_scale(text)[1])


def from_option(channels: tuple[str, ...], option: Any) -> dict[int, str]:
    """Map the index of each channel that the option mentions to the option's text for it."""
    by_name = {} if option is None else pairs(option)
    present = {sensor_of(channel) for channel in channels}
    if isinstance(by_name, list) and len(by_name) == len(channels):
        by_name = dict(zip(channels, by_name, strict=True))
    elif isinstance(by_name, list):
        by_name = _by_sensor(by_name, present)
    texts = _by_channel("units", by_name, channels)
    for index, text in texts.items():
        known = SENSOR_UNITS.get(sensor_of(channels[index]))
        if known and _unit_in(text) not in (*known, "counts"):
            raise InputError(
                f"unknown unit {text!r} for {channels[index]}; choose from "
                f"{', '.join(known)}, counts, or a scale such as 1/64 {next(iter(known))}"
            )
    return {index: parse_unit(text) or text for index, text in texts.items()}


def zeros_from_option(channels: tuple[str, ...], option: Any) -> Array:
    """Return the raw value that stands for 0 in each channel. A bare number is every sensor's."""
    by_name = {} if option is None else pairs(str(option) if np.isscalar(option) else option)
    if isinstance(by_name, list) and len(by_name) == len(channels):
        by_name = dict(zip(channels, by_name, strict=True))
    elif isinstance(by_name, list) and len(by_name) == 1:
        by_name = dict.fromkeys(list(filter(sensor_of, channels)) or channels, by_name[0])
    elif isinstance(by_name, list):
        raise InputError(
            f"the option zero has {len(by_name)} values for {len(channels)} channels; "
            "name the sensors, as in acc=127"
        )
    zeros = np.zeros(len(channels), np.float32)
    for index, text in _by_channel("zero", by_name, channels).items():
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e30:
            raise InputError(f"the option zero needs a number for {channels[index]}, not {text!r}")
        zeros[index] = value
    return zeros


def _by_channel(option: str, by_name: dict[str, str], channels: tuple[str, ...]) -> dict[int, str]:
    """Map the index of each channel to the text that an option has for it or for its sensor."""
    present = {sensor_of(channel) for channel in channels}
    is_sum = "acc" in by_name and "acc" not in present and "linacc" in present
    if is_sum and option == "units":
        by_name = {key: by_name["acc"] for key in ("linacc", "gravity") if key in present} | by_name
        del by_name["acc"]
    texts = dict[int, str]()
    for key, text in by_name.items():
        indices = [n for n, c in enumerate(channels) if key in (c, c[:-2], sensor_of(c))]
        if not indices and key not in SENSOR_UNITS:
            raise InputError(
                f"the option {option} names {key!r}, which is none of {', '.join(channels)}"
            )
        if not indices:
            warnings.warn(f"has no {key}, which the option {option} names", stacklevel=1)
        texts |= dict.fromkeys(indices, text)
    return texts


def _by_sensor(texts: list[str], present: set[str]) -> dict[str, str]:
    """Assign each bare unit to the sensors whose quantity it measures."""
    by_name: dict[str, str] = {}
    for text in texts:
        sensors = [
            s for s, known in SENSOR_UNITS.items() if _unit_in(text) in (None, "counts", *known)
        ]
        by_name |= dict.fromkeys(
            [sensor for sensor in sensors if sensor in present] or sensors[:1], text
        )
    return by_name


def from_values(
    recording: Recording, stated: Sequence[str], scales: Array
) -> dict[str, UnitEstimate]:
    """Estimate the unit of each accelerometer and gyroscope for which none is `stated`."""
    estimates, deviations = dict[str, UnitEstimate](), dict[str, Array]()
    sensors, rate = triads(recording.channels), recording.rate_hz
    for kind in ("gravity", "acc", "gyro"):
        for stem, axes in sensors.items():
            if sensor_of(f"{stem}_x") != kind:
                continue
            place, values = stem.removesuffix(kind), recording.samples[:, axes] * scales[axes]
            if not stated[axes[0]]:
                estimates[stem] = (
                    _gyroscope_unit(values, deviations.get(place), rate)
                    if kind == "gyro"
                    else _accelerometer_unit(values, rate)
                )
            unit = stated[axes[0]] or estimates[stem].unit
            if kind != "gyro" and (to_g := factor("acc_x", unit, "g")):
                if kind == "gravity" and (linear := sensors.get(f"{place}linacc")):
                    to_gravity_unit = factor("acc_x", stated[linear[0]] or unit, unit) or 1.0
                    values = (
                        values + recording.samples[:, linear] * scales[linear] * to_gravity_unit
                    )
                deviations[place] = to_g * _deviations(values, rate)
    if any(estimate.unit == "counts" for estimate in estimates.values()):
        # A logger that writes one sensor's raw counts writes them all, and 1,024 per g is not mg.
        integral = [stem for stem in estimates if _is_integral(recording.samples[:, sensors[stem]])]
        if raw := [estimates[stem] for stem in integral if estimates[stem].unit == "counts"]:
            estimates |= dict.fromkeys(integral, max(raw, key=lambda estimate: estimate.certain))
    return estimates


def rules_out(values: Array, rate_hz: float, stem: str, unit: str, estimate: UnitEstimate) -> bool:
    """Whether a sensor's values, which suggest `estimate`, cannot be in `unit`."""
    if unit == estimate.unit:
        return False
    if unit == "counts":
        return not _is_integral(values)
    if sensor_of(f"{stem}_x") != "gyro":
        return Gravity.of(values, rate_hz).rules_out(unit)
    speeds = np.linalg.norm(sample_windows(values, rate_hz), axis=2)
    peak = float(np.quantile(np.nan_to_num(speeds), 0.99))
    return peak * (factor("gyro_x", unit, "rad/s") or 0) > _MAX_RAD_S


def _is_integral(values: Array) -> bool:
    return not np.nan_to_num(values[:: 1 + len(values) // 5000] % 1).any()


def _deviations(values: Array, rate_hz: float) -> Array:
    """Return the standard deviation in each sampled second, on the axis where it is largest."""
    deviations: Array = sample_windows(values, rate_hz).std(1).max(1)
    return deviations


def _accelerometer_unit(values: Array, rate_hz: float) -> UnitEstimate:
    gravity = Gravity.of(values, rate_hz)
    if np.isnan(gravity.size):
        return UnitEstimate()
    if rate_hz < _MAX_SUMMARY_HZ and not (values < 0).any():
        return UnitEstimate(
            ambiguity="its rows are slow and never negative, like summaries, so it stays unknown"
        )
    if gravity.unit:
        return UnitEstimate(gravity.unit, certain=not gravity.may_be_a_swing)
    if (np.nanmin(values, 0) == np.nanmax(values, 0)).all():
        return UnitEstimate(ambiguity="its values never change, so it stays unknown")
    if gravity.is_steady and gravity.is_too_large("g") and _is_integral(values):
        return UnitEstimate("counts", certain=not gravity.may_be_a_swing)
    return UnitEstimate(ambiguity="its values show no gravity of a known size, so it stays unknown")


def _gyroscope_unit(values: Array, deviations_g: Array | None, rate_hz: float) -> UnitEstimate:
    """Estimate a gyroscope's unit, given the deviation in g of the accelerometer next to it."""
    speeds = np.linalg.norm(sample_windows(values, rate_hz), axis=2)
    if not np.isfinite(speeds).any():
        return UnitEstimate()
    peak = float(np.nanquantile(speeds, 0.99))
    if np.nanmax(speeds) > _MAX_DEG_S:
        return UnitEstimate("counts", certain=_is_integral(values))
    if peak > _MAX_RAD_S:
        return UnitEstimate("deg/s", certain=True)
    if deviations_g is not None and np.isfinite(deviations_g).any():
        peak_deviation, still = float(np.nanquantile(deviations_g, 0.99)), deviations_g < _STILL_G
        if (
            still.mean() > 0.2
            and np.quantile(np.nan_to_num(speeds[still]), 0.25) > _NOISE_FLOOR_DEG_S
        ):
            return UnitEstimate("deg/s")
        if peak < _SPEED_PER_G[0] * peak_deviation and peak_deviation > _MOVING_G:
            return UnitEstimate("rad/s", certain=True)
        if peak > _SPEED_PER_G[1] * max(peak_deviation, _STILL_G):
            return UnitEstimate("deg/s")
    if peak <= _TYPICAL_PEAK_RAD_S:
        return UnitEstimate("rad/s")
    return UnitEstimate(ambiguity=f"its peak of {peak:.0f} may be rad/s or deg/s")


def linear_acceleration_unit(
    recording: Recording, stem: str, units: Sequence[str], scales: Array
) -> str:
    """Infer the unit of a linear acceleration, which has no gravity to show it.

    It is the unit of the device's gravity signal. Without one, it is the unit in which its standard
    deviation matches that of the total acceleration.
    """
    sensors, place = triads(recording.channels), stem.removesuffix("linacc")
    if gravity := sensors.get(f"{place}gravity"):
        return units[gravity[0]]
    total = sensors.get(f"{place}acc")
    if not total or not (to_g := factor("acc_x", units[total[0]], "g")):
        return units[total[0]] if total else ""
    deviations, total_deviations = (
        _deviations(recording.samples[:, axes] * scales[axes] * scale, recording.rate_hz)
        for axes, scale in ((sensors[stem], 1.0), (total, to_g))
    )
    moving = (total_deviations > _MOVING_G) & (deviations > 0)
    ratio = (
        float(np.median(deviations[moving] / total_deviations[moving])) if moving.any() else np.nan
    )
    return unit_of_one_g(ratio) or units[total[0]]
