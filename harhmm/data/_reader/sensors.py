"""Sort a table's axes into sensors, by their names, their units and the file's own words."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError
from harhmm.data._gravity import Gravity
from harhmm.data._reader import evidence, units
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import OTHER_QUANTITY, Column, sensor_in, without_unit, words
from harhmm.data._recording import Array
from harhmm.data._units import SENSOR_UNITS, parse_unit

_ROWS = 5000  # whose values are looked at
_USUAL_HZ = 50  # the rate is not known yet
_NO_UNIT = ("-", "float", "double")
_FOREIGN_UNITS = r"deg\w*|°|rad\w*|[hk]?pa|m?bar|[cmk]?m|m/s|px|pixels?|lux"
_SAYS_TOTAL = {"total", "including", "incl", "with"}
_SAYS_LINEAR = {"user", "body", "dynamic", "free", "without", "excluding", "minus", "no"}


def settle(columns: list[Column], context: str, head: Cells) -> list[Column]:
    """The axes, each with its sensor and a unique name.

    `context` is the file's name and then its first lines, which may say what bare axes measure.
    """
    axes = [column for column in columns if column.role == "axis"]
    hinted, named = hint_in(context), {column.sensor for column in axes}
    found = []
    for triad in _triads(axes):
        own = _by_unit(triad, hinted, named)
        if _is_known(triad) or not _is_stranger(own, columns, named, head):
            firm = _is_firm(triad[0].label if triad[0].sensor else context.partition("\n")[0])
            found.append([replace(column, firm=column.firm or firm) for column in own])
    axes = [column for triad in _weighed(found, head) for column in triad]
    axes = _without_device(axes, [column for column in columns if column.role == "time"])
    for name, count in Counter(column.channel for column in axes).items():
        if count > 1:
            both = " and ".join(repr(column.label) for column in axes if column.channel == name)
            raise InputError(
                f"the columns {both} all seem to be {name}; name them with the option columns"
            )
    return sorted(axes, key=lambda c: (c.place, list(SENSOR_UNITS).index(c.sensor), c.axis))


def hint_in(context: str) -> str:
    """The sensor that a file's name or first lines give to bare axes; "" for another quantity."""
    name, *lines = map(words, context.split("\n"))
    if any(re.fullmatch(OTHER_QUANTITY, word) for word in name) and not sensor_in(name)[0]:
        return ""
    if name[:-1] == ["linear"]:
        return "linacc"
    return next(filter(None, (sensor_in(line)[0] for line in (name, *lines))), "acc")


def _is_firm(name: str) -> bool:
    """Whether the name of an acceleration says if it holds gravity."""
    return bool((_SAYS_TOTAL | _SAYS_LINEAR) & set(words(name)))


def _triads(axes: list[Column]) -> list[list[Column]]:
    """The first x, y and z of each place and sensor, then the second; some may lack an axis."""
    seen: Counter[str] = Counter()
    groups = defaultdict(list)
    for column in axes:
        seen[column.channel] += 1
        groups[column.place, column.sensor, seen[column.channel]].append(column)
    return [sorted(group, key=lambda column: column.axis) for group in groups.values()]


def _measured_by(triad: list[Column]) -> list[str]:
    """The sensors that the axes' unit can measure."""
    given = {parse_unit(units.scaled(column.unit)[1]) for column in triad}
    return [sensor for sensor, known in SENSOR_UNITS.items() if given & set(known)]


def _is_known(triad: list[Column]) -> bool:
    return bool(triad[0].sensor or triad[0].firm or _measured_by(triad))


def _is_stranger(triad: list[Column], columns: list[Column], named: set[str], head: Cells) -> bool:
    """Whether bare axes measure something else, such as a position or a quaternion."""
    first = triad[0]
    fourth = {"_".join(filter(None, (first.place, name))) for name in ("w", "scalar")}
    if (
        first.sensor in {"", *named}
        or any(re.fullmatch(_FOREIGN_UNITS, column.unit.lower()) for column in triad)
        or any(column.place in fourth for column in columns if not column.role)
    ):
        return True
    among_others = bool(first.place) and sum(column.role == "axis" for column in columns) > 3
    values = _values(head, triad)
    return among_others and (values is None or not Gravity.of(values, _USUAL_HZ).unit)


def _by_unit(triad: list[Column], hinted: str, named: set[str]) -> list[Column]:
    first, measured = triad[0], _measured_by(triad)
    sensor = first.sensor or (measured[0] if measured and hinted not in measured else hinted)
    initial = len(words(without_unit(first.label)[0])) <= 2
    if first.sensor == "gyro" and "gravity" in measured and initial:  # gx in g
        sensor = "gravity" if "acc" in named else "acc"
    sensor = sensor or "acc" * first.firm

    def unit(text: str) -> str:
        known = parse_unit(text) or ("" if text.lower() in _NO_UNIT else text)
        return "mgauss" if (known, sensor) == ("mg", "mag") else known

    return [replace(column, sensor=sensor, unit=unit(column.unit)) for column in triad]


def _values(head: Cells, triad: list[Column]) -> Array | None:
    """The first rows of a whole triad of numbers."""
    if len(triad) != 3 or not all(head.is_numeric(column.index) for column in triad):
        return None
    return np.stack([head.numbers(column.index, column.label)[:_ROWS] for column in triad], 1)


def _weighed(triads: list[list[Column]], head: Cells) -> list[list[Column]]:
    """With each acceleration called by what it holds, and each sensor once."""
    stems = Counter(triad[0].channel for triad in triads)
    plain = {"linacc", "gravity"}.isdisjoint(triad[0].sensor for triad in triads)
    if plain and max(stems.values(), default=1) == 1:
        return triads
    whole, partial = dict[evidence.Signal, list[Column]](), []
    for triad in triads:
        if (values := _values(head, triad)) is None:
            partial.append(triad)
            continue
        first = triad[0]
        scale, unit = units.scaled(next((c.unit for c in triad if c.unit), ""))
        about = repr(first.label), first.firm
        whole[evidence.Signal(first.place, first.sensor, unit, scale * values, *about)] = triad
    kinds = evidence.kinds_of(list(whole), _USUAL_HZ)
    return partial + [
        [replace(column, sensor=kind) for column in triad]
        for kind, triad in zip(kinds, whole.values(), strict=True)
        if kind
    ]


def _without_device(axes: list[Column], times: list[Column]) -> list[Column]:
    """Keep of each place what tells the sensors apart, so that another unit gives the same names.

    Words that all names begin with are a device's id if they hold a number, or begin the name of
    the time too.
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
    if not is_id or any(column.firm for column in axes):
        return axes
    return [replace(c, place="_".join(p[count:])) for c, p in zip(axes, places, strict=True)]
