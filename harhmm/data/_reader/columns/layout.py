"""Judge from a table's first cells which columns hold its samples, times and labels."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from harhmm._config.read_options import TICKS, ReadOptions
from harhmm._errors import InputError, NeedsOptionError, NoSensorsError, TooFewRowsError
from harhmm.data._clock import Clock, epoch_unit
from harhmm.data._reader.columns import sensors
from harhmm.data._reader.columns.long_tables import Sources
from harhmm.data._reader.columns.preamble import Metadata
from harhmm.data._reader.draft import Heading
from harhmm.data._reader.names import Column, parse_header, words
from harhmm.data._reader.tables.table import Cells, Table
from harhmm.data._reader.times.parsing import DatetimeParser, TimeColumn, numeric_unit, typical_step
from harhmm.data._units import sensor_of

_COUNTERS = r"index|id|sample|row|n|unnamed_\d+"
_DATED = r"\d[-/]\d+[-/]"
_HEAD_ROWS = 2000
_MIN_EPOCH_S = 0.9
_USUAL_HZ = (2, 270)  # of a wearable sensor
_MIN_UNIX_HZ = 0.1  # slower rows may as well count milliseconds since a device was started
# Xsens's SampleTimeFine counts microseconds on a DOT, whose highest rate is 120 Hz, and tenths of
# a millisecond on its other devices.
_XSENS_CLOCK, _XSENS_TICKS, _MIN_DOT_STEP = "SampleTimeFine", 10_000, 8000


@dataclass(frozen=True)
class Layout:
    """What the columns of one table hold.

    Attributes:
        header: the names of all its columns.
        columns: those of samples. Their `channels` have the `units` that the file states.
        time: None if the rows follow each other at the rate in `metadata`.
        sources: the sensors and devices that the rows of a long table name.
    """

    header: tuple[str, ...]
    columns: list[Column]
    channels: tuple[str, ...]
    units: tuple[str, ...]
    time: TimeColumn | None
    subject: Column | None
    activity: Column | None
    sources: Sources
    metadata: Metadata

    @property
    def heading(self) -> Heading:
        """What a model recognises the layout of its training files by."""
        return Heading(self.header, self.channels, self.units)

    @property
    def clock(self) -> Clock:
        """The file's clock, before any reset or daylight saving change is applied."""
        return (
            (self.time.clock or Clock())
            if self.time
            else replace(self.metadata.clock(), pattern=None)
        )

    @property
    def stated_rate(self) -> float | None:
        """The stated sampling rate, if the table has no time column."""
        return None if self.time else self.metadata.rate_hz


def infer(
    table: Table,
    head: Cells,
    name: str,
    options: ReadOptions,
    needs_sensors: bool = False,
    live: bool = False,
) -> Layout:
    """Infer the layout of the table in the file `name` from its first cells, `head`.

    Unless it `needs_sensors`, a table without inertial ones has a channel for each numeric column.
    The first cells of a `live` table may be a single row.
    """
    names, file_name = table.names, re.split(r"[/\\]", name)[-1]
    metadata = Metadata.from_preamble(table.preamble, file_name, options)
    lines = [" ".join(row) for row in table.preamble]
    context = "\n".join([file_name, *lines[:3]])
    if names is None and options.columns is None:
        names = sensors.guess_names(head, table.preamble, sensors.hint_in(context))
    columns = parse_header(names or [""] * len(head.columns), options.columns)

    are_epochs = cache(partial(_are_epochs, head, columns, metadata, options))
    sampled = sensors.assign_sensors(columns, context, head, are_epochs)
    sampled += [column for column in columns if column.role == "extra"]
    sources = Sources(head, columns, sampled, lines, options.sensor_codes)
    if not sampled and not needs_sensors:
        sampled = _numeric_columns(head, columns)
    if not sampled:
        raise NoSensorsError("has no columns such as acc_x; name them with the option columns")
    channels, units = tuple(c.channel for c in sampled), tuple(c.unit for c in sampled)
    if sources.kind is not None:  # one header cannot give every sensor's unit
        channels, units = ("acc_x", "acc_y", "acc_z"), ("",) * 3

    subject, activity = _subject_column(head, columns), _column_with_role("activity", columns)
    time = _time_column(head, columns, metadata, options.time_unit, live)
    header, units = tuple(names or ()), metadata.filled_units(channels, units)
    return Layout(header, sampled, channels, units, time, subject, activity, sources, metadata)


def _numeric_columns(head: Cells, columns: list[Column]) -> list[Column]:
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


def _time_column(
    head: Cells, columns: list[Column], metadata: Metadata, unit: str | None, live: bool
) -> TimeColumn | None:
    """Choose the first time column of the finest resolution; None if a stated rate must serve."""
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
            if distinct >= min(3, max(2, len(head))) or live or metadata.rate_hz is None:
                candidates.append((distinct, time))
        except InputError as error:
            failure = error
            is_illegible = str(error).startswith(f"{head.row_word} {head.rows[0]}:")
            if is_illegible and len(times) < 2 and not isinstance(error, NeedsOptionError):
                advice = (
                    f"to do without it, give the option columns as '{column.label}=-', and rate_hz"
                )
                failure = InputError(f"{error}; {advice}")
            if metadata.rate_hz is not None and len(times) < 2:
                raise failure from None
    if candidates:
        finest = max(count for count, _ in candidates)
        chosen = next(time for count, time in candidates if count >= 0.9 * finest)
        if unit and chosen.unit is None:
            warnings.warn(f"the option time_unit does not apply to {chosen.label!r}", stacklevel=1)
        if not (unit or live or columns[chosen.index].unit):
            _note_guessed_unit(head, chosen, metadata.rate_hz)
        return chosen
    if metadata.rate_hz is not None:
        return None
    if len(head) < 2:
        raise TooFewRowsError("has fewer than two samples")
    raise failure or InputError(
        "has no time column and states no sampling rate; give the option rate_hz"
    )


def _note_guessed_unit(head: Cells, time: TimeColumn, stated_hz: float | None) -> None:
    """Say which unit was assumed, unless Unix time, a stated rate or usual seconds settle it."""
    if time.unit not in TICKS or time.label == _XSENS_CLOCK or len(head) < 2:
        return
    rate = 1 / (typical_step(time.read(head)[0]) or np.nan)
    is_unix = epoch_unit(float(np.nanmedian(head.numbers(time.index, time.label)))) == time.unit
    is_unix &= rate > _MIN_UNIX_HZ
    is_usual = time.unit == "s" and _USUAL_HZ[0] < rate < _USUAL_HZ[1]
    if np.isfinite(rate) and not (is_unix or is_usual or 0.5 < rate / (stated_hz or np.inf) < 2):
        warnings.warn(
            f"{time.label!r} states no known unit; it is read in {time.unit}, which gives "
            f"{rate:.3g} Hz (the option time_unit overrides this)",
            stacklevel=1,
        )


def _guess_unit(head: Cells, column: Column, rate_hz: float | None, live: bool) -> str | None:
    values = head.numbers(column.index, column.label, exact=True)
    if live:
        return epoch_unit(float(values[0])) or "s"
    counts_rows = typical_step(values) == 1
    return numeric_unit(values, rate_hz) or (None if counts_rows else numeric_unit(values, None))


def _are_epochs(
    head: Cells, columns: list[Column], metadata: Metadata, options: ReadOptions
) -> bool:
    """Whether the rows lie a second or more apart, as summaries and events do."""
    head = head.first(_HEAD_ROWS)
    with suppress(InputError):  # it is reported when the times are read
        time = _time_column(head, columns, metadata, options.time_unit, live=False)
        if time is not None and options.rate_hz is None:
            return typical_step(time.read(head)[0]) > _MIN_EPOCH_S
    return metadata.rate_hz is not None and 1 / metadata.rate_hz > _MIN_EPOCH_S


def _column_with_role(role: str, columns: list[Column]) -> Column | None:
    """Choose the column with this role, preferring one of names to one of ids."""
    found = [column for column in columns if column.role == role]
    return min(found, key=lambda column: "id" in words(column.label), default=None)


def _subject_column(head: Cells, columns: list[Column]) -> Column | None:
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
    return _column_with_role("subject", usable)
