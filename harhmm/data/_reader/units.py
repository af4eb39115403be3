"""Settle each channel's unit: from the option, from the header, or from the size of the values."""

import warnings
from typing import Any

import numpy as np

from harhmm._errors import InputError
from harhmm._options import pairs
from harhmm.data._recording import Array
from harhmm.data._units import (
    SENSOR_UNITS,
    factor,
    parse_unit,
    seconds_of,
    sensor_of,
    steady_size,
    triads,
)

_FASTEST_RAD_S = 20.0  # limbs hardly ever turn faster
_STILLEST_DEG_S = 0.3  # a worn gyroscope hardly ever reads less


def _given(channels: tuple[str, ...], option: Any) -> dict[int, str]:
    named = {} if option is None else pairs(option)
    if isinstance(named, list) and len(named) == len(channels):
        named = dict(zip(channels, named, strict=True))
    elif isinstance(named, list):  # each unit is for the sensors that it can measure
        named = {
            s: unit
            for unit in named
            for s, known in SENSOR_UNITS.items()
            if parse_unit(unit) in (None, "counts", *known)
        }
    units = {}
    for key, text in named.items():
        if key not in SENSOR_UNITS and key not in channels and key not in triads(channels):
            raise InputError(
                f"the option units names {key!r}, which is none of {', '.join(channels)}"
            )
        for index, channel in enumerate(channels):
            if key in (channel, channel[:-2], sensor_of(channel)):
                units[index] = parse_unit(text) or text
                known = [*SENSOR_UNITS.get(sensor_of(channel), [units[index]]), "counts"]
                if units[index] not in known:
                    raise InputError(
                        f"unknown unit {text!r} for {channel}; choose from {', '.join(known)}"
                    )
    return units


def _acceleration(size: float) -> str:
    return next(
        (unit for unit, one in (("g", 1), ("m/s^2", 9.81), ("mg", 1000)) if 0.6 < size / one < 1.4),
        "",
    )


def _swing(samples: Array, axes: list[int], rate_hz: float) -> Array:
    """The deviation within each of some seconds, along the axis where it is largest."""
    swings: Array = seconds_of(samples, axes, rate_hz).std(1).max(1)
    return swings


def _by_swing(linear: Array, total_g: Array | None) -> str:
    """Linear acceleration swings as the total one does."""
    if total_g is None or not (moving := (total_g > 0.05) & (linear > 0)).any():
        return ""
    return _acceleration(float(np.median(linear[moving] / total_g[moving])))


def _rotation(samples: Array, axes: list[int], still: Array | None, rate_hz: float) -> str:
    speeds = np.linalg.norm(seconds_of(samples, axes, rate_hz), axis=2)
    if not np.isfinite(speeds).any():
        return ""
    if np.nanmax(speeds) > 5000:
        return "counts"
    resting = speeds[still] if still is not None and still.mean() > 0.2 else np.zeros(1)
    degrees = (
        np.nanquantile(speeds, 0.99) > _FASTEST_RAD_S
        or np.quantile(np.nan_to_num(resting), 0.25) > _STILLEST_DEG_S
    )
    return "deg/s" if degrees else "rad/s"


def settle(
    channels: tuple[str, ...], marked: list[str], samples: Array, rate_hz: float, option: Any
) -> tuple[str, ...]:
    """A unit for each channel; empty where the values do not tell."""
    given = _given(channels, option)
    units = [given.get(index, unit) for index, unit in enumerate(marked)]
    sensors, usual = triads(channels), ""
    still = swing_g = None
    for wanted in ("gravity", "acc", "linacc", "gyro"):
        for stem, axes in sensors.items():
            if sensor_of(f"{stem}_x") != wanted:
                continue
            unit = next((units[axis] for axis in axes if units[axis]), "")
            if not unit:
                if wanted == "gyro":
                    unit = _rotation(samples, axes, still, rate_hz)
                elif wanted == "linacc":  # without gravity, another sensor of the file must tell
                    unit = _by_swing(_swing(samples, axes, rate_hz), swing_g) or usual
                else:
                    unit = _acceleration(steady_size(samples, axes, rate_hz)) or usual
                if unit not in ("", "g", "rad/s"):
                    warnings.warn(
                        f"{stem} has no unit; its values show {unit} (the option units overrides "
                        "this)",
                        stacklevel=1,
                    )
            for axis in axes:
                units[axis] = units[axis] or unit
            if wanted != "gyro" and (to_g := factor(f"{stem}_x", unit, "g")):
                usual = unit
                swings = to_g * _swing(samples, axes, rate_hz)
                still = swings < 0.02
                swing_g = swings if wanted == "acc" else swing_g
    return tuple(units)
