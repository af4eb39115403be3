"""Group a table's axis columns into sensors, by their names, their units and the file's title."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._gravity import Gravity
from harhmm.data._reader import evidence, unit_inference
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import OTHER_QUANTITY, Column, sensor_in, split_unit, words
from harhmm.data._units import SENSOR_UNITS, parse_unit

_HEAD_ROWS = 5000
_ASSUMED_RATE_HZ = 50  # the rate is not known yet
_NO_UNIT = ("-", "float", "double")
_OTHER_UNITS = r"deg\w*|°|rad\w*|[hk]?pa|m?bar|[cmk]?m|m/s|px|pixels?|lux"
_SAYS_TOTAL = {"total", "including", "incl", "with"}
_SAYS_LINEAR = {"user", "body", "dynamic", "free", "without", "excluding", "minus", "no"}


def assign_sensors(columns: list[Column], context: str, head: Cells) -> list[Column]:
    """Return the axis columns, each with its sensor type and a unique channel name.

    `context` is the file's name and then its first lines, which may say what bare axes measure.
    """
    axes = [c for c in columns if c.role == "axis"]
    hinted, named_sensors = hint_in(context), {c.sensor for c in axes}
    found = []
    for triad in _triads(axes):
        typed = _with_sensor_type(triad, hinted, named_sensors)
        if _is_known(triad) or not _is_unrelated(typed, columns, named_sensors, head):
            explicit = _is_explicit(
                triad[0].label if triad[0].sensor else context.partition("\n")[0]
            )
            found.append([replace(c, explicit=c.explicit or explicit) for c in typed])
    axes = [c for triad in _checked_by_values(found, head) for c in triad]
    axes = _without_device_id(axes, [c for c in columns if c.role == "time"])
    for name, count in Counter(c.channel for c in axes).items():
        if count > 1:
            both = " and ".join(repr(c.label) for c in axes if c.channel == name)
            raise InputError(
                f"the columns {both} all seem to be {name}; name them with the option columns"
            )
    return sorted(axes, key=lambda c: (c.place, list(SENSOR_UNITS).index(c.sensor), c.axis))


def hint_in(context: str) -> str:
    """Return the sensor that a file's name or title implies for bare axes; "" for a non-sensor."""
    name, *lines = map(words, context.split("\n"))
    if any(re.fullmatch(OTHER_QUANTITY, word) for word in name) and not sensor_in(name)[0]:
        return ""
    if name[:-1] == ["linear"]:
        return "linacc"
    return next(filter(None, (sensor_in(line)[0] for line in (name, *lines))), "acc")


def _is_explicit(name: str) -> bool:
    """Whether the name of an acceleration says if it includes gravity."""
    return bool((_SAYS_TOTAL | _SAYS_LINEAR) & set(words(name)))


def _triads(axes: list[Column]) -> list[list[Column]]:
    """Group the first x, y and z of each place and sensor, then the second, and so on."""
    seen: Counter[str] = Counter()
    groups = defaultdict(list)
    for column in axes:
        seen[column.channel] += 1
        groups[column.place, column.sensor, seen[column.channel]].append(column)
    return [sorted(group, key=lambda column: column.axis) for group in groups.values()]


def _sensors_for_unit(triad: list[Column]) -> list[str]:
    """Return the sensor types that fit the axes' unit."""
    given = {parse_unit(unit_inference.split_scale(column.unit)[1]) for column in triad}
    return [sensor for sensor, known in SENSOR_UNITS.items() if given & set(known)]


def _is_known(triad: list[Column]) -> bool:
    return bool(triad[0].sensor or triad[0].explicit or _sensors_for_unit(triad))


def _is_unrelated(triad: list[Column], columns: list[Column], named: set[str], head: Cells) -> bool:
    """Whether bare axes measure something else, such as a position or a quaternion."""
    first = triad[0]
    fourth = {"_".join(filter(None, (first.place, name))) for name in ("w", "scalar")}
    if (
        first.sensor in {"", *named}
        or any(re.fullmatch(_OTHER_UNITS, column.unit.lower()) for column in triad)
        or any(column.place in fourth for column in columns if not column.role)
    ):
        return True
    among_others = bool(first.place) and sum(column.role == "axis" for column in columns) > 3
    values = _values(head, triad)
    return among_others and (values is None or not Gravity.of(values, _ASSUMED_RATE_HZ).unit)


def _with_sensor_type(triad: list[Column], hinted: str, named: set[str]) -> list[Column]:
    """Set a triad's sensor type from its name, unit or the hint, and normalise its unit."""
    first, measured = triad[0], _sensors_for_unit(triad)
    sensor = first.sensor or (measured[0] if measured and hinted not in measured else hinted)
    initial = len(words(split_unit(first.label)[0])) <= 2
    if first.sensor == "gyro" and "gravity" in measured and initial:  # gx in g
        sensor = "gravity" if "acc" in named else "acc"
    sensor = sensor or "acc" * first.explicit

    def unit(text: str) -> str:
        known = parse_unit(text) or ("" if text.lower() in _NO_UNIT else text)
        return "mgauss" if (known, sensor) == ("mg", "mag") else known

    return [replace(column, sensor=sensor, unit=unit(column.unit)) for column in triad]


def _values(head: Cells, triad: list[Column]) -> Array | None:
    """Return the first rows of a triad; None unless it is complete and numeric."""
    if len(triad) != 3 or not all(head.is_numeric(column.index) for column in triad):
        return None
    return np.stack([head.numbers(column.index, column.label)[:_HEAD_ROWS] for column in triad], 1)


def _checked_by_values(triads: list[list[Column]], head: Cells) -> list[list[Column]]:
    """Correct the types of accelerations by their values, and drop duplicated sensors."""
    stems = Counter(triad[0].channel for triad in triads)
    only_total = {"linacc", "gravity"}.isdisjoint(triad[0].sensor for triad in triads)
    if only_total and max(stems.values(), default=1) == 1:
        return triads
    complete, incomplete = dict[evidence.Signal, list[Column]](), []
    for triad in triads:
        if (values := _values(head, triad)) is None:
            incomplete.append(triad)
            continue
        first = triad[0]
        scale, unit = unit_inference.split_scale(next((c.unit for c in triad if c.unit), ""))
        naming = repr(first.label), first.explicit
        complete[evidence.Signal(first.place, first.sensor, unit, scale * values, *naming)] = triad
    kinds = evidence.infer_sensor_types(list(complete), _ASSUMED_RATE_HZ)
    return incomplete + [
        [replace(column, sensor=kind) for column in triad]
        for kind, triad in zip(kinds, complete.values(), strict=True)
        if kind
    ]


def _without_device_id(axes: list[Column], times: list[Column]) -> list[Column]:
    """Strip a device's id from the places, so that another device gives the same channels.

    A prefix that all names share is an id if it holds a number, or also starts the name of the time
    column.
    """
    if max(Counter((column.sensor, column.axis) for column in axes).values(), default=1) == 1:
        return [replace(column, place="") for column in axes]
    places = [column.place.split("_") for column in axes]
    count = next(
        (n for n, same in enumerate(zip(*places, strict=False)) if len(set(same)) > 1),
        min(map(len, places)),
    )
    common = places[0][:count]
    is_id = any(map(str.isdigit, common)) or any(words(c.label)[:count] == common for c in times)
    if not is_id or any(column.explicit for column in axes):
        return axes
    return [replace(c, place="_".join(p[count:])) for c, p in zip(axes, places, strict=True)]
