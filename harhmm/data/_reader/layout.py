"""Judge from a table's first cells which columns hold its samples, times and labels."""

import re
import warnings
from contextlib import suppress

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, TooFewRowsError
from harhmm.data._clock import Clock, epoch_unit
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column, words
from harhmm.data._reader.preamble import Metadata
from harhmm.data._reader.times import DatetimeParser, TimeColumn, numeric_unit, typical_step
from harhmm.data._units import sensor_of

_COUNTERS = r"index|id|sample|row|n|unnamed_\d+"
_DATED = r"\d[-/]\d+[-/]"
_HEAD_ROWS = 2000
_MIN_EPOCH_S = 0.9
# Xsens's SampleTimeFine counts microseconds on a DOT, whose highest rate is 120 Hz, and tenths of
# a millisecond on its other devices.
_XSENS_CLOCK, _XSENS_TICKS, _MIN_DOT_STEP = "SampleTimeFine", 10_000, 8000


def numeric_columns(head: Cells, columns: list[Column]) -> list[Column]:
    """Select every numeric column but row numbers, for a table without inertial channels."""
    others = (c for c in columns if c.role in ("", "axis") and c.channel)
    return [
        Column(c.index, c.label, "extra", c.unit, place=_plain_name(c.channel))
        for c in others
        if head.is_numeric(c.index) and not re.fullmatch(_COUNTERS, c.channel)
    ]


def _plain_name(channel: str) -> str:
    """Rename a column such as `std_acc_x`, which would pass for a sensor's axis."""
    return f"{channel}_value" if sensor_of(channel) else channel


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
            if column.label == _XSENS_CLOCK and not unit and len(head) > 1:
                time.unit, ticks = "us", head.numbers(column.index, column.label)
                if typical_step(ticks) < _MIN_DOT_STEP:
                    time.clock = Clock(int(ticks[np.isfinite(ticks)][0]), _XSENS_TICKS)
            elif head.is_numeric(column.index):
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


def are_epochs(
    head: Cells, columns: list[Column], metadata: Metadata, options: ReadOptions
) -> bool:
    """Whether the rows lie a second or more apart, as summaries and events do."""
    head = head.first(_HEAD_ROWS)
    with suppress(InputError):  # it is reported when the times are read
        time = time_column(head, columns, metadata, options.time_unit, live=False)
        if time is not None and options.rate_hz is None:
            return typical_step(time.read(head)[0]) > _MIN_EPOCH_S
    return metadata.rate_hz is not None and 1 / metadata.rate_hz > _MIN_EPOCH_S


def column_with_role(role: str, columns: list[Column]) -> Column | None:
    """Choose the column with this role, preferring one of names to one of ids."""
    found = [column for column in columns if column.role == role]
    return min(found, key=lambda column: "id" in words(column.label), default=None)


def subject_column(head: Cells, columns: list[Column]) -> Column | None:
    """Choose the column of subjects. One with another value in every row holds the rows' ids."""
    head, usable = head.first(_HEAD_ROWS), []
    for column in (column for column in columns if column.role == "subject"):
        if column.explicit or len(head) < 50 or len(head.categories(column.index)[1]) < len(head):
            usable.append(column)
        else:
            warnings.warn(
                f"the column {column.label!r} differs in every row, so it is not read as the "
                "subject (the option columns overrides this)",
                stacklevel=1,
            )
    return column_with_role("subject", usable)
