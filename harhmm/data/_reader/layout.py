"""Judge from a table's first cells which columns hold its samples, times and labels."""

import re
import warnings
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError, TooFewRowsError
from harhmm.data._clock import epoch_unit
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column, words
from harhmm.data._reader.preamble import Metadata
from harhmm.data._reader.times import DatetimeParser, TimeColumn, numeric_unit, typical_step

_COUNTERS = r"index|id|sample|row|n|unnamed_\d+"
_DATED = r"\d[-/]\d+[-/]"


def numeric_columns(head: Cells, columns: list[Column]) -> list[Column]:
    """Select every numeric column but row numbers, for a table without inertial channels."""
    others = (c for c in columns if c.role in ("", "axis") and c.channel)
    return [
        replace(c, role="extra")
        for c in others
        if head.is_numeric(c.index) and not re.fullmatch(_COUNTERS, c.channel)
    ]


def time_column(
    head: Cells, columns: list[Column], metadata: Metadata, unit: str | None, live: bool
) -> TimeColumn | None:
    """Choose the first time column of the finest resolution; None if a stated rate must serve.

    `unit` is the user's option. The first cells of a `live` table may be a single row.
    """
    times, dates = ([c for c in columns if c.role == role] for role in ("time", "date"))
    candidates, failure = [], None
    for column in times or dates:
        if head.text(column.index).null_count == len(head):
            continue
        try:
            time = TimeColumn(column.index, column.label, None, DatetimeParser(metadata.date_order))
            if head.is_numeric(column.index):
                time.unit = unit or column.unit or _guess_unit(head, column, metadata.rate_hz, live)
                if time.unit is None:
                    failure = failure or InputError(
                        f"cannot tell the unit of {column.label!r}; give the option time_unit, "
                        "or rate_hz if it only counts rows"
                    )
                    continue
            elif times and dates and not re.search(_DATED, str(head.columns[column.index][0])):
                time.date_index = dates[0].index
            seconds = time.read(head)[0]
            distinct = len(np.unique(seconds[np.isfinite(seconds)]))
            if distinct > 1 or live or metadata.rate_hz is None:
                candidates.append((distinct, time))
        except InputError as error:
            if metadata.rate_hz is not None and len(times) < 2:
                raise
            failure = error
    if candidates:
        finest = max(count for count, _ in candidates)
        chosen = next(time for count, time in candidates if count >= 0.9 * finest)
        if unit and chosen.unit is None:
            warnings.warn(f"the option time_unit does not apply to {chosen.label!r}", stacklevel=1)
        return chosen
    if metadata.rate_hz is not None:
        return None
    if len(head) < 2:
        raise TooFewRowsError("has fewer than two samples")
    raise failure or InputError(
        "has no time column and states no sampling rate; give the option rate_hz"
    )


def _guess_unit(head: Cells, column: Column, rate_hz: float | None, live: bool) -> str | None:
    values = head.numbers(column.index, column.label, exact=True)
    if live:
        return epoch_unit(float(values[0])) or "s"
    counts_rows = typical_step(values) == 1
    return numeric_unit(values, rate_hz) or (None if counts_rows else numeric_unit(values, None))


def column_with_role(role: str, columns: list[Column]) -> Column | None:
    """Choose the column with this role, preferring one of names to one of ids."""
    found = [column for column in columns if column.role == role]
    return min(found, key=lambda column: "id" in words(column.label), default=None)
