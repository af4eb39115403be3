"""Decide which sensor each axis belongs to, by its name, its unit, and where needed its values."""

import warnings
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column, sensor_in, without_unit, words
from harhmm.data._recording import Array
from harhmm.data._units import SENSOR_UNITS, STANDARD_GRAVITY, factor, parse_unit, steady_size

_GRAVITIES = (1, STANDARD_GRAVITY, 1000)  # in g, m/s^2 and mg
_ROWS = 5000  # whose values are looked at
_USUAL_HZ = 50  # the rate is not known yet


def settle(columns: list[Column], context: str, head: Cells) -> list[Column]:
    """The axes, each with its sensor and a unique name.

    `context` is the file's name and first lines, which may say what bare axes measure.
    """
    axes = [column for column in columns if column.role == "axis"]
    hinted = next(filter(None, (sensor_in(words(line))[0] for line in context.split("\n"))), "acc")
    named = {column.sensor for column in axes}
    found = []
    for triad in _triads(axes):
        own = [_by_unit(column, hinted, named) for column in triad]
        if _is_known(triad[0]) or not _is_stranger(own, named, len(axes), head):
            found.append(own)
    axes = [column for triad in _distinct(found, head) for column in triad]
    if max(Counter((column.sensor, column.axis) for column in axes).values(), default=0) == 1:
        axes = [replace(column, place="") for column in axes]
    for name, count in Counter(column.channel for column in axes).items():
        if count > 1:
            both = " and ".join(repr(column.label) for column in axes if column.channel == name)
            raise InputError(
                f"the columns {both} all seem to be {name}; name them with the option columns"
            )
    return sorted(axes, key=lambda c: (c.place, list(SENSOR_UNITS).index(c.sensor), c.axis))


def _triads(axes: list[Column]) -> list[list[Column]]:
    """The first x, y and z of each place and sensor, then the second; some may lack an axis."""
    seen: Counter[str] = Counter()
    groups = defaultdict(list)
    for column in axes:
        seen[column.channel] += 1
        groups[column.place, column.sensor, seen[column.channel]].append(column)
    return [sorted(group, key=lambda column: column.axis) for group in groups.values()]


def _is_known(column: Column) -> bool:
    unit = parse_unit(column.unit)
    return bool(column.sensor) or any(unit in known for known in SENSOR_UNITS.values())


def _is_stranger(triad: list[Column], named: set[str], n_axes: int, head: Cells) -> bool:
    """Whether bare axes measure something else, such as a position."""
    if triad[0].sensor in named:
        return True
    among_others = bool(triad[0].place) and n_axes > 3
    return among_others and not _shows_gravity(head, triad, _GRAVITIES)


def _by_unit(column: Column, hinted: str, named: set[str]) -> Column:
    unit = parse_unit(column.unit) or ""
    if unit == "mg" and column.sensor == "mag":
        unit = "mgauss"
    measured = [sensor for sensor, known in SENSOR_UNITS.items() if unit in known]
    sensor = column.sensor or (measured[0] if measured and hinted not in measured else hinted)
    initial = len(words(without_unit(column.label)[0])) <= 2
    if column.sensor == "gyro" and "gravity" in measured and initial:  # gx in g
        sensor = "gravity" if "acc" in named else "acc"
    if not unit and column.unit.lower() not in ("-", "float", "double"):
        unit = column.unit
    return replace(column, sensor=sensor, unit=unit)


def _values(head: Cells, triad: list[Column]) -> Array:
    """The first rows that have every axis."""
    table = np.stack([head.numbers(column.index, column.label)[:_ROWS] for column in triad], 1)
    complete: Array = table[np.isfinite(table).all(1)]
    return complete


def _shows_gravity(head: Cells, triad: list[Column], unmarked: tuple[float, ...]) -> bool:
    """`unmarked` are the sizes that gravity may have if the unit is not given."""
    if len(triad) != 3 or not all(head.is_numeric(column.index) for column in triad):
        return False
    if len(values := _values(head, triad)) < 2:
        return False
    size, one = steady_size(values, [0, 1, 2], _USUAL_HZ), factor("acc_x", "g", triad[0].unit)
    return any(0.75 < size / gravity < 1.25 for gravity in ((one,) if one else unmarked))


def _renamed(triad: list[Column], sensor: str) -> list[Column]:
    return [replace(column, sensor=sensor) for column in triad]


def _distinct(triads: list[list[Column]], head: Cells) -> list[list[Column]]:
    """Loggers disagree on which acceleration holds gravity, and some write a sensor twice."""
    sensors = [triad[0].sensor for triad in triads]
    if "linacc" in sensors and not {"acc", "gravity"} & set(sensors):
        return [
            _renamed(triad, "acc")
            if sensor == "linacc" and _shows_gravity(head, triad, (STANDARD_GRAVITY,))
            else triad
            for sensor, triad in zip(sensors, triads, strict=True)
        ]
    kept: list[list[Column]] = []
    for triad in triads:
        twin = next((t for t in kept if _channels(t) == _channels(triad)), None)
        if twin is None:
            kept.append(triad)
            continue
        heavy = [_shows_gravity(head, t, _GRAVITIES) for t in (twin, triad)]
        if triad[0].sensor == "acc" and heavy[0] != heavy[1]:
            kept.remove(twin)
            total, linear = (twin, triad) if heavy[0] else (triad, twin)
            kept += [total, _renamed(linear, "linacc")]
        elif _agree(_values(head, twin + triad)):
            repeat = f"{triad[0].label!r} and its other axes repeat {twin[0].label!r}"
            warnings.warn(f"{repeat}, and were left out", stacklevel=1)
        else:
            kept.append(triad)
    return kept


def _channels(triad: list[Column]) -> list[str]:
    return [column.channel for column in triad]


def _agree(values: Array) -> bool:
    """Whether two triads side by side are one signal, but for a bias, a scale and some noise."""
    if values.shape[1] != 6 or len(values) < 2:
        return False
    first, second = np.hsplit(values - values.mean(0), 2)
    return bool((first * second).sum() > 0.9 * np.linalg.norm(first) * np.linalg.norm(second))
