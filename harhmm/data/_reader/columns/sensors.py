"""Find the sensors among a table's columns: by names, units and title, or else by their values."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError, NoSensorsError
from harhmm._types import Array
from harhmm.data._reader.names import (
    Column,
    is_statistic,
    parse_column,
    sensor_in,
    sensor_in_name,
    split_unit,
    words,
)
from harhmm.data._reader.tables.table import Cells
from harhmm.data._reader.units import evidence, unit_inference
from harhmm.data._units import SENSOR_UNITS, Gravity, parse_unit

_HEAD_ROWS = 5000
_ASSUMED_RATE_HZ = 50  # the rate is not known yet
_NO_UNIT = ("-", "float", "double")
_OTHER_UNITS = r"deg|degrees?|°|rad|radians?|[hk]?pa|m?bar|[cmk]?m|px|pixels?|lux|n|nm|%"
_ACCELERATIONS = ("acc", "linacc", "gravity")
_GAUSS = {"g": "gauss", "mg": "mgauss"}
_SAYS_TOTAL = {"total", "including", "incl", "with"}
_SAYS_LINEAR = {"user", "body", "dynamic", "free", "without", "excluding", "minus", "no"}
_AVERAGE = {"mean", "avg", "average", "median"}
_UNCALIBRATED = {"uncalibrated", "uncal", "uncali"}


def assign_sensors(
    columns: list[Column], context: str, head: Cells, are_epochs: Callable[[], bool] = bool
) -> list[Column]:
    """Return the axis columns, each with its sensor type and a unique channel name.

    Args:
        context: the file's name and then its first lines, which may say what bare axes measure.
        are_epochs: tells whether the rows lie too far apart to be the samples of a motion.
    """
    axes = [c for c in columns if c.role == "axis"]
    stated, named_sensors = _stated_in(context), {c.sensor for c in axes}
    hinted, found = hint_in(context), []
    are_means = all(_AVERAGE & set(c.place.split("_")) and not c.explicit for c in axes)
    if are_means and _has_statistics(columns):  # then they are no smoothed signal
        return []
    for triad in _triads(axes):
        if not triad[0].explicit and _is_contradicted(triad, are_epochs):
            continue
        typed = _with_sensor_type(triad, hinted, named_sensors)
        if not _is_known(triad):
            if _is_unrelated(typed, columns, named_sensors, head):
                continue
            if not stated and not _may_be_acceleration(triad, head, are_epochs):
                continue
        naming = triad[0].label if triad[0].sensor else context.partition("\n")[0]
        found.append([replace(c, explicit=c.explicit or _is_explicit(naming)) for c in typed])
    axes = [c for triad in _checked_by_values(_calibrated(found, head), head) for c in triad]
    axes = _without_device_id(axes, [c for c in columns if c.role == "time"])
    for name, count in Counter(c.channel for c in axes).items():
        if count > 1:
            both = " and ".join(repr(c.label) for c in axes if c.channel == name)
            raise InputError(
                f"the columns {both} all seem to be {name}; name them with the option columns"
            )
    return sorted(axes, key=lambda c: (c.place, list(SENSOR_UNITS).index(c.sensor), c.axis))


def _has_statistics(columns: list[Column]) -> bool:
    """Whether the table has statistics of three axes, such as their standard deviations."""
    names = [words(column.label) for column in columns if not column.role]
    described = (name for name in names if is_statistic(name))
    return {"x", "y", "z"} <= {word for name in described for word in name}


def _stated_in(context: str) -> str | None:
    """Return the sensor that a file's name or title mentions; None for another quantity."""
    name, *lines = map(words, context.split("\n"))
    if name[:-1] == ["linear"]:
        return "linacc"
    if (sensor := sensor_in_name(name)) != "":
        return sensor
    return next(filter(None, (sensor_in(line)[0] for line in lines)), "")


def hint_in(context: str) -> str:
    """Return the sensor that a file's name or title implies for bare axes; "" for a non-sensor."""
    return "" if (sensor := _stated_in(context)) is None else sensor or "acc"


def _is_explicit(name: str) -> bool:
    """Whether the name of an acceleration says if it includes gravity."""
    parts = words(name)
    is_linear = sensor_in(parts)[0] == "linacc"
    if is_linear and "accelerometer" in parts:  # a phone's virtual sensor, unlike a robot's signal
        return True
    return not (_SAYS_TOTAL | (_SAYS_LINEAR if is_linear else set())).isdisjoint(parts)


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


def _is_contradicted(triad: list[Column], are_epochs: Callable[[], bool]) -> bool:
    """Whether the unit shows another quantity, or the times show averages over epochs."""
    sensor = triad[0].sensor
    units = _OTHER_UNITS if sensor else f"{_OTHER_UNITS}|m/s"  # a lost "²" is common
    if sensor in ("", *_ACCELERATIONS) and any(re.fullmatch(units, c.unit.lower()) for c in triad):
        return True
    return not _AVERAGE.isdisjoint(triad[0].place.split("_")) and are_epochs()


def _is_unrelated(triad: list[Column], columns: list[Column], named: set[str], head: Cells) -> bool:
    """Whether the other columns show that bare axes are no sensor's, but a quaternion's, say."""
    first = triad[0]
    fourth = {"_".join(filter(None, (first.place, name))) for name in ("w", "scalar")}
    if first.sensor in {"", *named} or any(c.place in fourth for c in columns if not c.role):
        return True
    among_others = bool(first.place) and sum(column.role == "axis" for column in columns) > 3
    return among_others and not _unit_of_gravity(head, triad)


def _may_be_acceleration(triad: list[Column], head: Cells, are_epochs: Callable[[], bool]) -> bool:
    """Judge axes of which nothing says what they measure."""
    if len(triad) < 3:
        return False
    if are_epochs():  # counts and sums may be as large as gravity is in mg
        return not triad[0].place and _unit_of_gravity(head, triad) in ("g", "m/s^2")
    if triad[0].place:
        warnings.warn(
            f"{', '.join(c.label for c in triad)} were taken for an acceleration (the option "
            "columns overrides this)",
            stacklevel=1,
        )
    return True


def _with_sensor_type(triad: list[Column], hinted: str, named: set[str]) -> list[Column]:
    """Set a triad's sensor type from its name, unit or the hint, and normalise its unit."""
    first, measured = triad[0], _sensors_for_unit(triad)
    if any(re.search(r"\bm?Gs?$", column.unit) for column in triad):  # g, or gauss
        measured.append("mag")
    sensor = first.sensor or (measured[0] if measured and hinted not in measured else hinted)
    initial = len(words(split_unit(first.label)[0])) <= 2
    if first.sensor == "gyro" and "gravity" in measured and initial:  # gx in g
        sensor = "gravity" if "acc" in named else "acc"
    elif sensor in _ACCELERATIONS and measured and sensor not in measured and not first.explicit:
        sensor = measured[0]
        warnings.warn(f"{first.label!r} is read as {sensor}, by its unit", stacklevel=1)
    sensor = sensor or ("acc" if first.explicit else "")
    return [replace(c, sensor=sensor, unit=unit_for(sensor, c.unit)) for c in triad]


def unit_for(sensor: str, text: str) -> str:
    """Normalise a unit, which may have a scale. For a magnetic field, G is gauss."""
    if sensor == "mag":
        text = re.sub(r"(?i)\b(m?g)s?$", lambda match: _GAUSS[match[1].lower()], text)
    return parse_unit(text) or ("" if text.lower() in _NO_UNIT else text)


def _calibrated(triads: list[list[Column]], head: Cells) -> list[list[Column]]:
    """Leave out the uncalibrated copy of a sensor, unless only the copy holds gravity."""

    def place(triad: list[Column]) -> str:
        return "_".join(word for word in triad[0].place.split("_") if word not in _UNCALIBRATED)

    def is_copy(triad: list[Column], original: list[Column]) -> bool:
        places = place(triad), original[0].place
        return (
            place(triad) != triad[0].place
            and place(original) == original[0].place
            and triad[0].sensor == original[0].sensor
            and (places[0] == places[1] or "" in places)
        )

    kept = []
    for triad in triads:
        if (original := next((other for other in triads if is_copy(triad, other)), None)) is None:
            kept.append(triad)
        elif (
            triad[0].sensor == "acc"
            and _unit_of_gravity(head, triad)
            and not _unit_of_gravity(head, original)
        ):
            kept.append([replace(column, place=original[0].place) for column in triad])
        else:
            warnings.warn(
                f"{triad[0].label!r} repeats {original[0].label!r}, and was left out", stacklevel=1
            )
    return kept


def _unit_of_gravity(head: Cells, triad: list[Column]) -> str:
    """Return the unit in which the triad's values show gravity; empty if they do not."""
    values = _values(head, triad)
    return "" if values is None else Gravity.of(values, _ASSUMED_RATE_HZ).unit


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


def guess_names(head: Cells, preamble: list[list[str]], hinted: str) -> list[str]:
    """Guess the names from the preamble, or else from the values.

    `hinted` is the sensor that the file's name or title gives; empty for another quantity.
    """
    names = [""] * len(head.columns)
    numeric = [column for column in range(len(names)) if head.is_numeric(column)]
    for column in range(len(names)):
        first = str(head.columns[column][0])
        if column not in numeric and re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", first):
            names[column] = "time" if ":" in first else "date"
    for column in numeric[:1] + numeric[-1:] if "time" not in names and len(head) > 2 else ():
        steps = np.diff(head.numbers(column, f"column {column + 1}")[:_HEAD_ROWS])
        if np.mean(steps >= 0) > 0.97 and np.nansum(steps) > 0 and len(numeric) > 3:
            names[column] = "time"
            numeric.remove(column)
            break
    described = _from_preamble(preamble, len(numeric))
    for column, name in zip(numeric, described or _from_values(head, numeric, hinted), strict=True):
        names[column] = name
    if described is None:
        warnings.warn(
            f"has no header; its columns were taken for {','.join(n or '-' for n in names)} (the "
            "option columns overrides this)",
            stacklevel=1,
        )
    return names


def _from_preamble(preamble: list[list[str]], count: int) -> list[str] | None:
    """Find names for `count` columns, if the preamble describes them one after another."""
    values = defaultdict(list)
    for row in filter(None, preamble):
        values[row[0].lower()].append(" ".join(row[1:]))
    lists = {key: items for key, items in values.items() if len(items) == count}
    units = next((items for key, items in lists.items() if "unit" in key), [""] * count)
    for items in lists.values():
        if sum(parse_column(0, item).role == "axis" for item in items) >= 3:
            return [f"{item} ({unit})" for item, unit in zip(items, units, strict=True)]
    return None


def _has_ids(values: Array) -> bool:
    return bool(((values >= 0) & (values % 1 == 0)).all(0).any())


def _has_gravity(values: Array) -> bool:
    return bool(Gravity.of(values, _ASSUMED_RATE_HZ).unit)


def _advice(cells: Cells, numeric: list[int]) -> str:
    """Ask for the columns' names, with an example in which three that show gravity are `acc`."""
    names = ["-"] * len(cells.columns)
    for triple in zip(numeric, numeric[1:], numeric[2:], strict=False):
        values = np.stack([cells.numbers(c, f"column {c + 1}")[:_HEAD_ROWS] for c in triple], 1)
        if _has_gravity(values) and (np.diff(values, axis=0) < 0).any(0).all():
            for column, axis in zip(triple, "xyz", strict=True):
                names[column] = f"acc_{axis}"
            if 0 not in numeric and re.match(r"[\d:./ T-]+", str(cells.columns[0][0])):
                names[0] = "time"
            return f"name them with the option columns, such as {','.join(names)}"
    return "name them with the option columns, in the form time,acc_x,acc_y,acc_z (- skips one)"


def _from_values(cells: Cells, numeric: list[int], hinted: str) -> list[str]:
    """Name three columns after the hint; more start with acceleration, and perhaps rotation."""
    if len(numeric) < 3 or not hinted:
        raise NoSensorsError(
            f"has no header, and its columns are not plain; {_advice(cells, numeric)}"
        )
    table = np.stack([cells.numbers(c, f"column {c + 1}")[:_HEAD_ROWS] for c in numeric[:6]], 1)
    table = table[np.isfinite(table).all(1)]
    # An acceleration without gravity that stays so small is not in m/s^2.
    in_g = (
        hinted == "acc"
        and np.abs(table[:, :3]).max(initial=0) < 2
        and not _has_gravity(table[:, :3])
        and (table[:, :3] < 0).any()  # unlike ranges and deviations
    )
    unit = " (g)" if in_g else ""
    if len(table) and len(numeric) == 3:
        return [f"{hinted}_{axis}{unit}" for axis in "xyz"]
    if table[:, 3:4].any() and np.allclose(np.linalg.norm(table[:, :4], axis=1), 1, atol=2e-3):
        raise NoSensorsError(
            f"has no header, and seems to hold quaternions; {_advice(cells, numeric)}"
        )
    if len(table) and hinted in ("acc", "gyro") and not _has_ids(table[:, :3]):
        names, rest = [f"acc_{axis}{unit}" for axis in "xyz"], table[:, 3:]
        if len(numeric) == 6 and not _has_ids(rest) and not _has_gravity(rest):
            return names + [f"gyro_{axis}" for axis in "xyz"]
        if hinted == "acc" and _has_gravity(table[:, :3]):
            return names + ["-"] * (len(numeric) - 3)
    raise InputError(f"has no header, and its columns are not plain; {_advice(cells, numeric)}")
