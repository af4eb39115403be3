"""Match a recording's channels, units, gravity and rate to those that a model expects."""

import math
import warnings
from collections.abc import Iterable
from itertools import compress
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import Gravity, Recording, factor, sensor_of, triads
from harhmm.features._settings import InputLayout

_MAX_UPSAMPLING = 10
_ZERO_ADVICE = ". No value is negative, so give the count that stands for 0 with the option zero"


class Match(NamedTuple):
    """How a recording's samples become a model's input. Each has an entry per model channel."""

    columns: list[int]
    factors: Array  # convert to the model's units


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
        raise InputError(
            f"{name}: lacks {short_list(missing)}, which the model needs{cause}; it has "
            f"{short_list(channels)}"
        )
    return [channels.index(channel) for channel in needed]


def match_recording(model: InputLayout, recording: Recording) -> Match:
    """Find the model's channels in a recording, or raise an error that says why it does not fit."""
    name = recording.name
    columns = find_columns(model, recording.channels, name)
    empty = np.isnan(recording.samples[:1, columns]).ravel()
    if empty.any():
        empty = np.isnan(np.fmax.reduce(recording.samples))[columns]
    if model.bank and empty.any():
        raise InputError(f"{name}: has no values of {short_list(compress(model.channels, empty))}")
    factors = []
    for channel, column, wanted in zip(model.channels, columns, model.units, strict=True):
        factors.append(factor(channel, recording.units[column], wanted))
        if factors[-1] is None:
            unit = recording.units[column] or "an unknown unit"
            unmarked = not recording.units[column] and channel[:-2] in model.with_gravity
            unsigned = bool(sensor_of(channel)) and _is_unsigned(recording, column)
            hint = ""
            if unmarked and not unsigned:
                hint = " (its values show no gravity; was that removed?)"
            raise InputError(
                f"{name}: {channel} is in {unit}{hint}, and the model needs "
                f"{wanted or 'it without a unit'}; say which with the option units"
                + (_ZERO_ADVICE if unsigned else "")
            )
    _check_gravity(model, recording, columns)
    rates = f"{name}: its {recording.rate_hz:.4g} Hz is far below the model's {model.rate_hz:g} Hz"
    if recording.rate_hz * _MAX_UPSAMPLING < model.rate_hz:
        raise InputError(f"{rates}; if its times were misread, give the option time_unit")
    if recording.rate_hz < 0.75 * model.rate_hz:
        warnings.warn(f"{rates}, so expect more errors", stacklevel=3)
    return Match(columns, np.array(factors, np.float32))


def _is_unsigned(recording: Recording, column: int) -> bool:
    """Whether the column's sensor has values, and no negative one."""
    axes = triads(recording.channels).get(recording.channels[column][:-2], [column])
    return bool(np.fmin.reduce(recording.samples[:, axes], None, initial=np.nan) >= 0)


def _check_gravity(model: InputLayout, recording: Recording, columns: list[int]) -> None:
    """Refuse gravity of a size that no motion explains, and warn of an unlikely one."""
    model_sensors = {
        recording.channels[column][:-2]: channel[:-2]
        for column, channel in zip(columns, model.channels, strict=True)
    }
    for stem, (gravity, unit) in measure_gravity(recording).items():
        if stem not in model_sensors:
            continue
        size, needed = gravity.in_g(unit), model_sensors[stem] in model.with_gravity
        shows = f"{recording.name}: {stem} shows {size:.2f} g of gravity"
        if needed and gravity.is_too_small(unit):
            raise InputError(
                f"{shows}, which the model needs: either gravity was removed, or the unit is wrong"
            )
        mismatch = (
            f"{shows}, and the model was trained on {'1 g' if needed else 'none'}; check the unit"
            + (_ZERO_ADVICE if gravity.unsigned and size > 1 and needed else "")
        )
        if gravity.is_too_large(unit) or (gravity.is_present(unit) and not needed):
            raise InputError(mismatch)
        if needed and gravity.is_doubtful(unit):
            warnings.warn(mismatch, stacklevel=4)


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
