"""Decide what each sensor measures, and in which unit, by one order of evidence:

1. the user's option;
2. what the file states: its header, row of units, title, comments, name and sibling files;
3. what the files of the same layout show, if they agree;
4. its own values, which choose only among the readings that all of the above leave open.

A file whose values allow just one unit is itself a witness under 3. So in a folder that mixes
units the layout shows nothing, and each file needs plain values or the option. What is still open
after 4 stays unknown, which a model refuses, or is refused here.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm.data import _gravity
from harhmm.data._gravity import Gravity
from harhmm.data._reader import units
from harhmm.data._reader.units import Verdict
from harhmm.data._recording import Array, Recording
from harhmm.data._units import factor, sensor_of, triads

Peers = Callable[[str], str]
"""For a sensor such as `wrist_acc`: the unit on which the files of the same layout agree, or ""."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The three axes of one sensor, as a file names them.

    Attributes:
        kind: "acc", "linacc", "gravity", "gyro" or "mag".
        values: [sample, 3], on the same clock for all signals of a recording.
        label: how to call it in a note.
        firm: whether the user named it, or its name says "with gravity" or "without".
    """

    place: str
    kind: str
    unit: str
    values: Array
    label: str
    firm: bool = False


def kinds_of(signals: Sequence[Signal], rate_hz: float) -> list[str | None]:
    """What each signal measures; None for one that only repeats another.

    Loggers call an acceleration the same whether it holds gravity or not, so unless its name is
    firm, the signals beside it decide.
    """
    kinds: dict[Signal, str | None] = {signal: signal.kind for signal in signals}
    one_device = len({signal.kind for signal in signals}) == len(signals)
    for place in {""} if one_device else {signal.place for signal in signals}:
        beside = [signal for signal in signals if one_device or signal.place == place]
        kinds |= _accelerations(beside, rate_hz)
        for number, signal in enumerate(beside):
            twin = next((s for s in beside[:number] if kinds[s] == kinds[signal]), None)
            if twin is not None and _agree(twin.values, signal.values):
                warnings.warn(
                    f"{signal.label} repeats {twin.label}, and was left out", stacklevel=1
                )
                kinds[signal] = None
    return list(kinds.values())


def _accelerations(beside: Sequence[Signal], rate_hz: float) -> dict[Signal, str]:
    """The accelerations of one device that are not what their names first suggest."""
    total, linear, gravity = (
        [signal for signal in beside if signal.kind == kind]
        for kind in ("acc", "linacc", "gravity")
    )
    open_ = [signal for signal in total if not signal.firm]
    if gravity and not (linear and len(total) == 1):
        # Adding gravity to an acceleration that is that gravity, plus motion, would double it.
        return {
            signal: "linacc"
            for signal in open_
            if not _gravity.contains(signal.values, gravity[0].values, rate_hz)
        }
    lighter = _without_gravity(total[0], total[1], rate_hz) if len(total) == 2 else None
    if lighter is not None and not lighter.firm:
        return {lighter: "linacc"}
    for signal in linear if len(linear) == 1 and not total else ():
        # In robotics, "linear" is the opposite of "angular".
        if not signal.firm and Gravity.of(signal.values, rate_hz).is_present(
            signal.unit or "m/s^2"
        ):
            warnings.warn(f"{signal.label} holds gravity, so it is read as acc", stacklevel=1)
            return {signal: "acc"}
    return {}


def _without_gravity(first: Signal, second: Signal, rate_hz: float) -> Signal | None:
    """Of two accelerations, the one that plainly lacks the gravity of the other."""
    for total, linear in ((first, second), (second, first)):
        difference = total.values - linear.values
        if (
            Gravity.of(difference, rate_hz).is_present(total.unit)
            and _gravity.contains(total.values, difference, rate_hz)
            and not _gravity.contains(linear.values, difference, rate_hz)
        ):
            return linear
    holds = [Gravity.of(s.values, rate_hz).is_present(s.unit) for s in (first, second)]
    return None if holds[0] == holds[1] else second if holds[0] else first


def _agree(first: Array, second: Array) -> bool:
    """Whether two signals are one, but for a bias, a scale and some noise."""
    both = np.hstack([first, second])
    both = both[np.isfinite(both).all(1)]
    if len(both) < 2:
        return False
    first, second = np.hsplit(both - both.mean(0), 2)
    return bool((first * second).sum() > 0.9 * np.linalg.norm(first) * np.linalg.norm(second))


class Units(NamedTuple):
    """For each channel its unit, empty if unknown, and what turns the file's numbers into that."""

    names: tuple[str, ...]
    scales: Array


def stated_units(channels: Sequence[str], marked: Sequence[str], option: Any) -> Units:
    """Steps 1 and 2. `marked` are the file's words; one axis's unit serves all three."""
    given = units.given(tuple(channels), option)
    texts = [given.get(index, text) for index, text in enumerate(marked)]
    for axes in triads(channels).values():
        shared = next((texts[axis] for axis in axes if texts[axis]), "")
        for axis in axes:
            texts[axis] = texts[axis] or shared
    scaled = [units.scaled(text) for text in texts]
    return Units(tuple(unit for _, unit in scaled), np.array([s for s, _ in scaled], np.float32))


def units_of(
    recording: Recording, option: Any, peers: Peers | None = None, usual: Sequence[str] = ()
) -> Units:
    """The units of a recording that has only those which its files state.

    Args:
        option: the user's `units`.
        peers: asked only about a sensor that the recording leaves open.
        usual: a unit for each channel, to take instead of a guess or a refusal.
    """
    stated = stated_units(recording.channels, recording.units, option)
    names, sensors = list(stated.names), triads(recording.channels)
    shown = units.shown(recording, stated.names, stated.scales)
    for stem, own in shown.items():
        alike = (v for other, v in shown.items() if _kind(other) == _kind(stem))
        unit = own.unit if own.certain else agreed(alike) or (peers(stem) if peers else "")
        if not unit and usual and own.unit in ("", "rad/s"):
            unit = own.unit or usual[sensors[stem][0]]
        elif not unit:
            unit = _guess(stem, own)
        elif unit not in ("g", "rad/s"):
            whose = "its values show" if own.certain else "others like it show"
            _note(stem, f"{whose} {unit}")
        for axis in sensors[stem]:
            names[axis] = unit
    for stem, axes in sensors.items():
        if _kind(stem) == "linacc" and not names[axes[0]]:
            unit = units.of_linear(recording, stem, names, stated.scales)
            names = [unit if index in axes else name for index, name in enumerate(names)]
    return Units(tuple(names), stated.scales)


def agreed(verdicts: Iterable[Verdict]) -> str:
    """The unit that all certain verdicts name; empty if they differ, or there are none."""
    named = {verdict.unit for verdict in verdicts if verdict.certain}
    return named.pop() if len(named) == 1 else ""


def _kind(stem: str) -> str:
    return sensor_of(f"{stem}_x")


def _note(stem: str, finding: str) -> None:
    warnings.warn(f"{stem} has no unit; {finding} (the option units overrides this)", stacklevel=1)


def _guess(stem: str, own: Verdict) -> str:
    """Step 4, where the values are not certain."""
    if own.doubt and _kind(stem) == "gyro":
        raise InputError(
            f"{stem} has no unit, and {own.doubt}; say which with the option units, as in "
            f"{stem}=rad/s"
        )
    if own.unit or own.doubt:
        _note(stem, f"its values suggest {own.unit}" if own.unit else own.doubt)
    return own.unit


def with_total_acceleration(
    channels: tuple[str, ...], names: tuple[str, ...], samples: Array
) -> tuple[tuple[str, ...], tuple[str, ...], Array]:
    """Add `acc` for each device that has only the linear acceleration and gravity, whose sum it is.

    Takes and returns the channels, their units and the samples [sample, channel].
    """
    sensors = triads(channels)
    totals = list[tuple[str, str, Array]]()
    for stem, gravity in sensors.items():
        place = stem.removesuffix("gravity")
        linear = sensors.get(f"{place}linacc")
        if _kind(stem) == "gravity" and linear and f"{place}acc" not in sensors:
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
    """The recording, or a later piece of it, with these units and its total acceleration."""
    samples = recording.samples if (found.scales == 1).all() else recording.samples * found.scales
    channels, names, samples = with_total_acceleration(recording.channels, found.names, samples)
    return replace(recording, samples=samples, channels=channels, units=names)
