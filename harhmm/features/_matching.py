"""Match a recording's channels, units, gravity and rate to those that a model expects."""

import math
import warnings
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch

from harhmm._errors import InputError, OddSignalError
from harhmm._torch.devices import CPU
from harhmm._types import Array
from harhmm.data import (
    Gravity,
    Recording,
    accelerometers,
    can_answer,
    dropouts,
    factor,
    sensor_of,
    triads,
)
from harhmm.features._settings import InputLayout

_MAX_UPSAMPLING, _MIN_LOSS_S = 10, 5.0
_ZERO_ADVICE = ". No value is negative, so give the count that stands for 0 with the option zero"
_RECORD_GRAVITY = (
    '; record the total acceleration, which apps call "accelerometer", "with g" or "g-force", and '
    'not "linear"'
)
_OTHERS_ANSWER = "; there the other sensors answer, less surely, and training takes nothing"


class Match(NamedTuple):
    """How a recording becomes a model's input. The first two have an entry per model channel."""

    columns: list[int]
    factors: Array  # convert to the model's units; NaN for a broken sensor
    missing: tuple[str, ...] = ()  # the sensors that lack any value
    device: torch.device | None = None  # that of the bank's module; None for the compiled kernels


def find_columns(model: InputLayout, channels: tuple[str, ...], name: str) -> list[int]:
    """The index in `channels` of each needed channel. `name` names the source in errors."""
    needed = model.channels
    if missing := [channel for channel in needed if channel not in channels]:
        places = [c.removesuffix(needed[0]) for c in channels if c.endswith(f"_{needed[0]}")]
        places = [place for place in places if {place + c for c in needed} <= set(channels)]
        if model.any_place and places:
            if len(places) > 1:
                others = ", ".join(place[:-1] for place in places[1:])
                message = (
                    f"the model reads {places[0][:-1]} and not {others}; the option columns chooses"
                )
                warnings.warn(f"{name}: {message}", stacklevel=3)
            return [channels.index(places[0] + channel) for channel in needed]
        # A stored model's names may begin with a device's id, which the reader leaves out.
        bare = _without_common_prefix(needed)
        if any(channel.count("_") > 1 for channel in bare) and set(bare) <= set(channels):
            return [channels.index(channel) for channel in bare]
        is_linear = any(channel.replace("acc_", "linacc_") in channels for channel in missing)
        cause = ": its acceleration has gravity removed" if is_linear else ""
        advice = _RECORD_GRAVITY if is_linear else ""
        raise InputError(
            f"{name}: lacks {short_list(missing)}, which the model needs{cause}; it has "
            f"{short_list(channels)}{advice}"
        )
    return [channels.index(channel) for channel in needed]


def match_recording(model: InputLayout, recording: Recording, device: torch.device = CPU) -> Match:
    """Find the model's channels in a recording, or raise an error that says why it does not fit."""
    name = recording.name
    absent = dropouts(recording)
    columns = find_columns(model, _of_best_sensors(model, recording.channels, absent), name)
    read = {recording.channels[column] for column in columns}
    lost = {s: seconds for s, seconds in absent.items() if read & {s, f"{s}_x"}}
    if lost and model.bank:
        _check_dropouts(model, recording, columns, lost)
    factors = np.ones(len(columns), np.float32)
    for number, column in enumerate(columns):
        # A sensor that lacks an axis throughout has shown no unit, and needs none.
        lost_s = lost.get(recording.channels[column][:-2], 0)
        is_dead = lost_s * recording.rate_hz > len(recording) - 1 and not recording.units[column]
        factors[number] = np.nan if is_dead else _factor(model, number, recording, column)
    broken = _check_gravity(model, recording, columns)
    factors[[recording.channels[column][:-2] in broken for column in columns]] = np.nan
    rates = f"{name}: its {recording.rate_hz:.4g} Hz is far below the model's {model.rate_hz:g} Hz"
    if recording.rate_hz * _MAX_UPSAMPLING < model.rate_hz:
        raise OddSignalError(f"{rates}; if its times were misread, give the option time_unit")
    if recording.rate_hz < 0.75 * model.rate_hz:
        warnings.warn(f"{rates}, so expect more errors", stacklevel=3)
    chosen = model.module_device(len(recording) / recording.rate_hz, device)
    return Match(columns, factors, (*lost, *broken) if model.bank else (), chosen)


def _of_best_sensors(
    model: InputLayout, channels: tuple[str, ...], absent: dict[str, float]
) -> tuple[str, ...]:
    """For a model that takes any place, hide the accelerometers that lack more than another."""
    seconds = {stem: absent.get(stem, 0.0) for stem in accelerometers(channels)}
    if not model.any_place or not seconds:
        return channels
    worse = {stem for stem, lost in seconds.items() if lost > min(seconds.values()) + _MIN_LOSS_S}
    return tuple("" if channel[:-2] in worse else channel for channel in channels)


def _check_dropouts(
    model: InputLayout, recording: Recording, columns: list[int], lost: dict[str, float]
) -> None:
    """Refuse a recording without any usable row, and name the sensors that others stand in for."""
    samples = recording.samples[:, columns]
    usable = can_answer(samples, list(accelerometers(model.channels).values()))
    if not usable.any() and (empty := np.asarray(np.isnan(samples).all(0))).any():
        raise OddSignalError(
            f"{recording.name}: has no values of {short_list(compress(model.channels, empty))}"
        )
    partial_s = (usable & np.isnan(samples).any(1)).sum() / recording.rate_hz
    if partial_s > model.window_s and (
        names := [f"{s} for {t:,.0f} s" for s, t in lost.items() if t]
    ):
        warnings.warn(f"{recording.name}: lacks {short_list(names)}{_OTHERS_ANSWER}", stacklevel=4)


def _factor(model: InputLayout, number: int, recording: Recording, column: int) -> float:
    """Convert a recording's column to the unit of the model's channel with this number."""
    channel, wanted, unit = model.channels[number], model.units[number], recording.units[column]
    if (found := factor(channel, unit, wanted)) is not None:
        return found
    is_unsigned = bool(sensor_of(channel)) and _is_unsigned(recording, column)
    if not unit and channel[:-2] in model.with_gravity and not is_unsigned:
        axes = triads(recording.channels)[recording.channels[column][:-2]]
        if not Gravity.of(recording.samples[:, axes], recording.rate_hz).is_steady:
            raise InputError(
                f"{recording.name}: {channel[:-2]} shows no gravity, which the model needs"
                f"{_RECORD_GRAVITY}"
            )
    raise InputError(
        f"{recording.name}: {channel} is in {unit or 'an unknown unit'}, and the model needs "
        f"{wanted or 'it without a unit'}; say which with the option units"
        + (_ZERO_ADVICE if is_unsigned else "")
    )


def _is_unsigned(recording: Recording, column: int) -> bool:
    """Whether the column's sensor has values, and no negative one."""
    axes = triads(recording.channels).get(recording.channels[column][:-2], [column])
    return bool(np.fmin.reduce(recording.samples[:, axes], None, initial=np.nan) >= 0)


def _check_gravity(model: InputLayout, recording: Recording, columns: list[int]) -> list[str]:
    """Warn of an unlikely size of gravity, and return the sensors in which no motion explains it.

    Those are broken if another accelerometer shows 1 g. Otherwise the recording is refused.
    """
    needs_gravity = {
        recording.channels[column][:-2]: channel[:-2] in model.with_gravity
        for column, channel in zip(columns, model.channels, strict=True)
    }
    measured = {s: found for s, found in measure_gravity(recording).items() if s in needs_gravity}
    has_sound_sensor = any(
        needs_gravity[s] and g.is_present(unit) for s, (g, unit) in measured.items()
    )
    broken = []
    for stem, (gravity, unit) in measured.items():
        size, needed = gravity.in_g(unit), needs_gravity[stem]
        shows = f"{recording.name}: {stem} shows {size:.2f} g of gravity"
        mismatch = (
            f"{shows}, and the model was trained on {'1 g' if needed else 'none'}; check the unit"
            + (_ZERO_ADVICE if gravity.unsigned and size > 1 and needed else "")
        )
        is_too_small = needed and gravity.is_too_small(unit)
        if has_sound_sensor and (is_too_small or gravity.is_too_large(unit)):
            warnings.warn(f"{shows}, so it counts as broken{_OTHERS_ANSWER}", stacklevel=4)
            broken.append(stem)
        elif is_too_small and gravity.is_steady:
            raise OddSignalError(
                f"{shows}, which the model needs: either gravity was removed, or the unit is wrong"
            )
        elif is_too_small:
            raise OddSignalError(
                f"{shows}, which the model needs: either gravity was removed by a filter, "
                f"or the app left it out{_RECORD_GRAVITY}"
            )
        elif gravity.is_too_large(unit) or (gravity.is_present(unit) and not needed):
            raise OddSignalError(mismatch)
        elif needed and gravity.is_doubtful(unit):
            warnings.warn(mismatch, stacklevel=4)
        elif needed and gravity.is_miscalibrated(unit):
            advice = "so stillness may pass for motion; calibrate it, or give the option zero"
            warnings.warn(f"{shows} at rest, {advice}", stacklevel=4)
    return broken


def measure_gravity(recording: Recording) -> dict[str, tuple[Gravity, str]]:
    """The gravity and the unit of each accelerometer that has values in a known unit."""
    measured = {}
    for stem, axes in triads(recording.channels).items():
        if sensor_of(f"{stem}_x") == "acc" and len(recording):
            gravity = Gravity.of(recording.samples[:, axes], recording.rate_hz)
            if not math.isnan(gravity.in_g(unit := recording.units[axes[0]])):
                measured[stem] = gravity, unit
    return measured


def _without_common_prefix(names: tuple[str, ...]) -> list[str]:
    split = [name.split("_") for name in names]
    count = next((n for n, same in enumerate(zip(*split, strict=False)) if len(set(same)) > 1), 0)
    return ["_".join(words[count:]) for words in split]


def short_list(names: Iterable[str]) -> str:
    """The first few names and the number of the rest, for a message."""
    names = list(names)
    return ", ".join(names[:9]) + (f" and {len(names) - 9} more" if len(names) > 9 else "")
