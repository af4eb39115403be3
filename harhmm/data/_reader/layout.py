"""Judge from a table's first cells which columns hold its samples, times and labels."""

import re
import warnings

import numpy as np
import pyarrow as pa

from harhmm._errors import InputError
from harhmm.data._reader import columns as naming
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column
from harhmm.data._reader.preamble import Stated
from harhmm.data._reader.times import (
    Moments,
    TimeColumn,
    epoch_unit,
    numeric_unit,
    typical_step,
)
from harhmm.data._units import SENSOR_UNITS

_DATED = r"\d[-/]\d+[-/]"


def any_numbers(head: Cells, columns: list[Column]) -> list[Column]:
    """For a table without inertial channels: every column of numbers that is no row number."""
    named = (c for c in columns if not c.role and c.place and head.is_numeric(c.index))
    return [c for c in named if not re.fullmatch(r"index|id|sample|row|n|unnamed_\d+", c.place)]


def time_column(
    head: Cells, columns: list[Column], stated: Stated, unit: str | None, live: bool
) -> TimeColumn | None:
    """Of several, the first that is as fine as any; None if a stated rate must serve.

    `unit` is the user's. The first cells of a `live` table may be a single row.
    """
    times, dates = ([c for c in columns if c.role == role] for role in ("time", "date"))
    candidates, trouble = [], None
    for column in times or dates:
        try:
            time = TimeColumn(column.index, column.label, None, Moments(stated.date_order))
            if head.is_numeric(column.index):
                time.unit = unit or column.unit or _guess_unit(head, column, stated.rate_hz, live)
                if time.unit is None:
                    trouble = trouble or InputError(
                        f"cannot tell the unit of {column.label!r}; give the option time_unit, "
                        "or rate_hz if it only counts rows"
                    )
                    continue
            elif times and dates and not re.search(_DATED, str(head.columns[column.index][0])):
                time.date_index = dates[0].index
            seconds = time.read(head)[0]
            candidates.append((len(np.unique(seconds[np.isfinite(seconds)])), time))
        except InputError as error:
            if stated.rate_hz is not None and len(times) < 2:
                raise
            trouble = error
    if candidates:
        finest = max(count for count, _ in candidates)
        return next(time for count, time in candidates if count >= 0.9 * finest)
    if stated.rate_hz is not None:
        return None
    if len(head) < 2:
        raise InputError("has fewer than two samples")
    raise trouble or InputError(
        "has no time column and states no sampling rate; give the option rate_hz"
    )


def _guess_unit(head: Cells, column: Column, rate_hz: float | None, live: bool) -> str | None:
    values = head.numbers(column.index, column.label, exact=True)
    if live:
        return epoch_unit(float(values[0])) or "s"
    counts_rows = typical_step(values) == 1
    return numeric_unit(values, rate_hz) or (None if counts_rows else numeric_unit(values, None))


def one_with(role: str, columns: list[Column]) -> Column | None:
    """A column of names is better than one of ids."""
    found = [column for column in columns if column.role == role]
    return min(found, key=lambda column: "id" in naming.words(column.label), default=None)


def sensor_named(text: str) -> str:
    sensor, rest = naming.sensor_in(naming.words(text))
    return "" if {"uncalibrated", "vector"} & set(rest) else sensor


def kind_column(
    head: Cells, columns: list[Column], axes: list[Column]
) -> tuple[int, list[str]] | None:
    """In a table of bare x, y and z: the column that says which sensor each row is from."""
    if len(axes) != 3 or columns[axes[0].index].sensor:
        return None
    for column in columns:
        if (
            not column.role
            and not head.is_numeric(column.index)
            and not pa.types.is_nested(head.columns[column.index].type)
        ):
            named = {sensor_named(kind) for kind in head.words(column.index)[1][:50]}
            if sensors := [sensor for sensor in SENSOR_UNITS if sensor in named]:
                return column.index, sensors
    return None


def guess_names(head: Cells, preamble: list[list[str]]) -> list[str]:
    """For a table without a header."""
    names = [""] * len(head.columns)
    numeric = [column for column in range(len(names)) if head.is_numeric(column)]
    for column in range(len(names)):
        first = str(head.columns[column][0])
        if column not in numeric and re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", first):
            names[column] = "time" if ":" in first else "date"
    for column in numeric[:1] + numeric[-1:] if "time" not in names and len(head) > 2 else ():
        steps = np.diff(head.numbers(column, f"column {column + 1}")[:5000])
        if np.mean(steps >= 0) > 0.97 and np.nansum(steps) > 0 and len(numeric) > 3:
            names[column] = "time"
            numeric.remove(column)
            break
    described = naming.from_preamble(preamble, len(numeric))
    for column, name in zip(numeric, described or naming.from_values(head, numeric), strict=True):
        names[column] = name
    if described is None:
        warnings.warn(
            f"has no header; its columns were taken for {','.join(n or '-' for n in names)} (the "
            "option columns overrides this)",
            stacklevel=1,
        )
    return names
