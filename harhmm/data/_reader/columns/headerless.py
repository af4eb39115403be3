"""Guess the column names of a table without a header."""

import re
import warnings
from collections import defaultdict

import numpy as np

from harhmm._errors import InputError, NoSensorsError
from harhmm._types import Array
from harhmm.data._gravity import Gravity
from harhmm.data._reader.names import parse_column
from harhmm.data._reader.tables.cells import Cells

_HEAD_ROWS = 5000
_ASSUMED_RATE_HZ = 50  # the rate is not known yet
_ADVICE = "name them with the option columns, such as time,acc_x,acc_y,acc_z"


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


def _from_values(cells: Cells, numeric: list[int], hinted: str) -> list[str]:
    """Name three columns after the hint; more start with acceleration, and perhaps rotation."""
    if len(numeric) < 3 or not hinted:
        raise NoSensorsError(f"has no header, and its columns are not plain; {_ADVICE}")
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
        raise NoSensorsError(f"has no header, and seems to hold quaternions; {_ADVICE}")
    if len(table) and hinted in ("acc", "gyro") and not _has_ids(table[:, :3]):
        names, rest = [f"acc_{axis}{unit}" for axis in "xyz"], table[:, 3:]
        if len(numeric) == 6 and not _has_ids(rest) and not _has_gravity(rest):
            return names + [f"gyro_{axis}" for axis in "xyz"]
        if hinted == "acc" and _has_gravity(table[:, :3]):
            return names + ["-"] * (len(numeric) - 3)
    raise InputError(f"has no header, and its columns are not plain; {_ADVICE}")
