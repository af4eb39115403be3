"""Decide what each sensor measures, and in which unit. The evidence counts in this order:

1. the user's option;
2. what the file states: its header, row of units, title, comments, name and sibling files;
3. what the files of the same layout show, if they agree: a model's training files, or else the
   files that are read together;
4. the file's values, which choose only among the possibilities that the above leave open.

A file whose values allow just one unit also counts under 3. So in a folder that mixes units, step 3
decides nothing, and each file needs unambiguous values or the option. Likewise, a file whose values
rule out a unit of the training files comes from another logger. A unit that is still open after
step 4 is an error here, or stays unknown, which a model refuses.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import _units
from harhmm.data._reader.units import unit_inference
from harhmm.data._reader.units.unit_inference import UnitEstimate
from harhmm.data._recording import Recording
from harhmm.data._units import Gravity, factor, sensor_of, triads

_MAX_SWING_G = 0.8  # the steady part that a swinging arm gives to a linear acceleration
PeerUnit = Callable[[str], str]
"""Maps a sensor such as `wrist_acc` to the unit on which files of the same layout agree, or ""."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The three axes of one sensor, as a file names them.

    Attributes:
        kind: "acc", "linacc", "gravity", "gyro" or "mag".
        values: [sample, 3], on the same clock for all signals of a recording.
        label: its name in warnings.
        explicit: whether the user named it, or its name says "with gravity" or "without".
    """

    place: str
    kind: str
    unit: str
    values: Array
    label: str
    explicit: bool = False


def infer_sensor_types(signals: Sequence[Signal], rate_hz: float) -> list[str | None]:
    """Return the sensor type of each signal; None for one that duplicates another.

    Loggers use the same name for an acceleration with gravity and without. So unless the name is
    explicit, the device's other signals decide.
    """
    kinds: dict[Signal, str | None] = {signal: signal.kind for signal in signals}
    one_device = len({signal.kind for signal in signals}) == len(signals)
    for place in {""} if one_device else {signal.place for signal in signals}:
        device = [signal for signal in signals if one_device or signal.place == place]
        kinds |= _retype_accelerations(device, rate_hz)
        for number, signal in enumerate(device):
            original = next((s for s in device[:number] if kinds[s] == kinds[signal]), None)
            if original is not None and _are_duplicates(original.values, signal.values):
                warnings.warn(
                    f"{signal.label} repeats {original.label}, and was left out", stacklevel=1
                )
                kinds[signal] = None
    return list(kinds.values())


def _retype_accelerations(device: Sequence[Signal], rate_hz: float) -> dict[Signal, str]:
    """Return the corrected type of each of a device's accelerations whose name misleads."""
    total, linear, gravity = (
        [signal for signal in device if signal.kind == kind]
        for kind in ("acc", "linacc", "gravity")
    )
    ambiguous = [signal for signal in total if not signal.explicit]
    if gravity and not (linear and len(total) == 1):
        # Gravity is later added to a linear acceleration, so that must not include it already.
        return {
            signal: "linacc"
            for signal in ambiguous
            if not _units.contains(signal.values, gravity[0].values, rate_hz)
        }
    without_gravity = _without_gravity(total[0], total[1], rate_hz) if len(total) == 2 else None
    if without_gravity is not None and not without_gravity.explicit:
        return {without_gravity: "linacc"}
    for signal in linear if len(linear) == 1 and not total else ():
        # In robotics, "linear" is the opposite of "angular".
        constant, unit = Gravity.of(signal.values, rate_hz), signal.unit or "m/s^2"
        is_gravity = constant.is_present(unit) and constant.in_g(unit) > _MAX_SWING_G
        if is_gravity and not signal.explicit:
            warnings.warn(f"{signal.label} holds gravity, so it is read as acc", stacklevel=1)
            return {signal: "acc"}
    return {}


def _without_gravity(first: Signal, second: Signal, rate_hz: float) -> Signal | None:
    """Return the one of two accelerations that clearly lacks the other's gravity, if any."""
    for total, linear in ((first, second), (second, first)):
        difference = total.values - linear.values
        if (
            Gravity.of(difference, rate_hz).is_present(total.unit)
            and _units.contains(total.values, difference, rate_hz)
            and not _units.contains(linear.values, difference, rate_hz)
        ):
            return linear
    has_gravity = [Gravity.of(s.values, rate_hz).is_present(s.unit) for s in (first, second)]
    return None if has_gravity[0] == has_gravity[1] else second if has_gravity[0] else first


def _are_duplicates(first: Array, second: Array) -> bool:
    """Whether two signals are equal up to a bias, a scale and some noise."""
    both = np.hstack([first, second])
    both = both[np.isfinite(both).all(1)]
    if len(both) < 2:
        return False
    first, second = np.hsplit(both - both.mean(0), 2)
    return bool((first * second).sum() > 0.9 * np.linalg.norm(first) * np.linalg.norm(second))


class Units(NamedTuple):
    """Each channel's unit, empty if unknown, and the scale from the file's numbers to it."""

    names: tuple[str, ...]
    scales: Array


def stated_units(channels: Sequence[str], file_units: Sequence[str], option: Any) -> Units:
    """Apply steps 1 and 2: the option, then `file_units`. One axis's unit holds for all three."""
    given = unit_inference.from_option(tuple(channels), option)
    texts = [given.get(index, text) for index, text in enumerate(file_units)]
    for axes in triads(channels).values():
        shared = next((texts[axis] for axis in axes if texts[axis]), "")
        for axis in axes:
            texts[axis] = texts[axis] or shared
    scaled = [unit_inference.split_scale(text) for text in texts]
    return Units(tuple(unit for _, unit in scaled), np.array([s for s, _ in scaled], np.float32))


def infer_units(
    recording: Recording,
    option: Any,
    peer_unit: PeerUnit | None = None,
    defaults: Sequence[str] = (),
    recalled: Mapping[str, str] | None = None,
) -> tuple[Units, dict[str, str]]:
    """Apply all four steps to a recording that has only the units that its files state.

    Args:
        option: the user's `units`.
        peer_unit: called only for a sensor whose unit the recording leaves open.
        defaults: a unit for each channel, to take instead of a guess or a refusal.
        recalled: the unit of each sensor in a model's training files of this layout.

    Returns:
        The units, and by sensor those of them that nothing stated.
    """
    stated = stated_units(recording.channels, recording.units, option)
    names, sensors = list(stated.names), triads(recording.channels)
    estimates = unit_inference.from_values(recording, stated.names, stated.scales)
    open_stems = [stem for stem, axes in sensors.items() if not names[axes[0]]]
    recalled = {stem: unit for stem, unit in (recalled or {}).items() if stem in open_stems}
    recalled = _unless_ruled_out(recalled, recording, estimates)
    for stem, unit in recalled.items():
        names = [unit if index in sensors[stem] else name for index, name in enumerate(names)]
    for stem, estimate in estimates.items():
        if stem in recalled:
            continue
        same_type = (peer for other, peer in estimates.items() if _type_of(other) == _type_of(stem))
        unit = estimate.unit if estimate.certain else consensus(same_type)
        unit = unit or (peer_unit(stem) if peer_unit else "")
        if not unit and defaults and estimate.unit in ("", "rad/s"):
            unit = estimate.unit or defaults[sensors[stem][0]]
        elif not unit:
            unit = _guess(stem, estimate)
        elif unit not in ("g", "rad/s"):
            basis = "its values show" if estimate.certain else "others like it show"
            _warn(stem, f"{basis} {unit}")
        for axis in sensors[stem]:
            names[axis] = unit
    for stem, axes in sensors.items():
        if _type_of(stem) == "linacc" and not names[axes[0]]:
            unit = unit_inference.linear_acceleration_unit(recording, stem, names, stated.scales)
            names = [unit if index in axes else name for index, name in enumerate(names)]
    inferred = {stem: unit for stem in open_stems if (unit := names[sensors[stem][0]])}
    return Units(tuple(names), stated.scales), inferred


def _unless_ruled_out(
    recalled: Mapping[str, str], recording: Recording, estimates: Mapping[str, UnitEstimate]
) -> Mapping[str, str]:
    """Return the units of the training files, or none of them if the values rule one out."""
    sensors, rate = triads(recording.channels), recording.rate_hz
    checked = [
        (stem, unit, estimates[stem]) for stem, unit in recalled.items() if stem in estimates
    ]
    for stem, unit, estimate in checked:
        if unit_inference.rules_out(
            recording.samples[:, sensors[stem]], rate, stem, unit, estimate
        ):
            _warn(stem, f"its values rule out the {unit} of the training files with this header")
            return {}
    for stem, unit, estimate in checked:
        is_evidence = estimate.certain or estimate.unit not in ("", "rad/s")
        if is_evidence and estimate.unit != unit:
            _warn(
                stem, f"it is in {unit} like the training files, though it suggests {estimate.unit}"
            )
    return recalled


def without_zeros(samples: Array, zeros: Array) -> Array:
    """Subtract from each channel the raw value that stands for 0."""
    return samples - zeros if zeros.any() else samples


def consensus(estimates: Iterable[UnitEstimate]) -> str:
    """Return the unit of the certain estimates; empty if they differ, or there are none."""
    named = {estimate.unit for estimate in estimates if estimate.certain}
    return named.pop() if len(named) == 1 else ""


def _type_of(stem: str) -> str:
    return sensor_of(f"{stem}_x")


def _warn(stem: str, finding: str) -> None:
    warnings.warn(f"{stem} has no unit; {finding} (the option units overrides this)", stacklevel=1)


def _guess(stem: str, estimate: UnitEstimate) -> str:
    """Apply step 4 to an estimate that is not certain: accept it with a warning, or raise."""
    if estimate.ambiguity and _type_of(stem) == "gyro":
        raise InputError(
            f"{stem} has no unit, and {estimate.ambiguity}; say which with the option units, as in "
            f"{stem}=rad/s"
        )
    if estimate.unit or estimate.ambiguity:
        _warn(stem, f"its values suggest {estimate.unit}" if estimate.unit else estimate.ambiguity)
    return estimate.unit


def with_total_acceleration(
    channels: tuple[str, ...], names: tuple[str, ...], samples: Array
) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
    """Add `acc`, the sum of linear acceleration and gravity, for each device that has only those.

    Takes and returns the channels, their units and the samples [sample, channel].
    """
    sensors = triads(channels)
    totals = list[tuple[str, str, Array]]()
    for stem, gravity in sensors.items():
        place = stem.removesuffix("gravity")
        linear = sensors.get(f"{place}linacc")
        if _type_of(stem) == "gravity" and linear and f"{place}acc" not in sensors:
            unit = names[gravity[0]] or names[linear[0]]
            scale = factor("linacc_x", names[linear[0]] or unit, unit) or 1.0
            values = samples[:, linear] * np.float32(scale) + samples[:, gravity]
            totals.append((f"{place}acc", unit, values))
    if not totals:
        return channels, names, samples
    return (
        (*(f"{stem}_{axis}" for stem, _, _ in totals for axis in "xyz"), *channels),
        (*(unit for _, unit, _ in totals for _ in "xyz"), *names),
        np.hstack([*(values for _, _, values in totals), samples]),
    )


def in_units(recording: Recording, found: Units) -> Recording:
    """Apply the units to a recording or a later piece of it, and add its total acceleration."""
    samples = recording.samples if (found.scales == 1).all() else recording.samples * found.scales
    channels, names, samples = with_total_acceleration(recording.channels, found.names, samples)
    return replace(recording, samples=samples, channels=channels, units=names)
