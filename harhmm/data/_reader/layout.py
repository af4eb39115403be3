"""Judge from a table's first cells which columns hold its samples, times and labels."""

import re
import warnings
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError, TooFewRowsError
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

_COUNTERS = r"index|id|sample|row|n|unnamed_\d+"
_DATED = r"\d[-/]\d+[-/]"


def any_numbers(head: Cells, columns: list[Column]) -> list[Column]:
    """For a table without inertial channels: every column of numbers that is no row number."""
    others = (c for c in columns if c.role in ("", "axis") and c.channel)
    return [
        replace(c, role="extra")
        for c in others
        if head.is_numeric(c.index) and not re.fullmatch(_COUNTERS, c.channel)
    ]


def time_column(
    head: Cells, columns: list[Column], stated: Stated, unit: str | None, live: bool
) -> TimeColumn | None:
    """Of several, the first that is as fine as any; None if a stated rate must serve.

    `unit` is the user's. The first cells of a `live` table may be a single row.
    """
    times, dates = ([c for c in columns if c.role == role] for role in ("time", "date"))
    candidates, trouble = [], None
    for column in times or dates:
        if head.text(column.index).null_count == len(head):
            continue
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
            distinct = len(np.unique(seconds[np.isfinite(seconds)]))
            if distinct > 1 or live or stated.rate_hz is None:
                candidates.append((distinct, time))
        except InputError as error:
            if stated.rate_hz is not None and len(times) < 2:
                raise
            trouble = error
    if candidates:
        finest = max(count for count, _ in candidates)
        chosen = next(time for count, time in candidates if count >= 0.9 * finest)
        if unit and chosen.unit is None:
            warnings.warn(f"the option time_unit does not apply to {chosen.label!r}", stacklevel=1)
        return chosen
    if stated.rate_hz is not None:
        return None
    if len(head) < 2:
        raise TooFewRowsError("has fewer than two samples")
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
