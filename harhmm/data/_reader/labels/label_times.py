"""Put the times of a table of labels on a recording's clock."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from harhmm._config.read_options import LONG_UNITS, TICKS, ReadOptions
from harhmm._errors import NeedsOptionError
from harhmm._types import Array
from harhmm.data._clock import Clock, epoch_unit
from harhmm.data._reader.labels.label_table import Annotations
from harhmm.data._reader.times.parsing import DatetimeParser
from harhmm.data._recording import Recording

_HOUR, _DAY = 3600, 86_400
_SPREADSHEET_EPOCH = 25_569  # 1970, in a spreadsheet's days
_OWN_TIME = "the recording's own time"
_MIXED_UNITS = "counts only some of its times in samples; see the option label_columns"
TWO_PARTS = r"^(\d+:\d\d?)$"  # 1:30 may be minutes and seconds, or hours and minutes


class Times(NamedTuple):
    """The starts and ends of labels. Without ends, both are the starts.

    Attributes:
        axis: "steady" for the recording's seconds; "clock" for those seconds as its clock shows
            them, with its changes; or "samples".
        reading: what the file's times were taken for, in words.
    """

    starts: Array
    ends: Array
    axis: str
    reading: str


def positions(piece: Recording, axis: str, samples_before: int = 0) -> Array:
    """Return where each sample lies on this axis."""
    if axis == "samples":
        return np.arange(len(piece), dtype=np.float64) + samples_before
    return piece.times + (piece.clock.shift(piece.times) if axis == "clock" else 0)


class TimeReader:
    """Reads the times of some `rows` for the recording that begins with the piece `first`.

    Args:
        is_whole: whether that piece is all of the recording.
        offset: the recording's second at which times that count from its start are 0.
    """

    def __init__(
        self,
        table: Annotations,
        rows: Array,
        first: Recording,
        options: ReadOptions,
        is_whole: bool,
        offset: float,
    ) -> None:
        self._table, self._rows, self._options, self._is_whole = table, rows, options, is_whole
        self._clock, self._zero = first.clock, first.times[0] + offset
        bounds = first.times[[0, -1]]
        self._spans = {"steady": bounds, "clock": bounds + first.clock.shift(bounds)}
        self._roles = ["start", "end" if "end" in table.columns else "start"]

    def read(self) -> Times:
        """Return the times; NaN where one is missing."""
        cells, columns = self._table.cells, self._table.columns
        has_length = "duration" in columns and "end" not in columns
        length = ["duration"] if has_length else []
        numeric = [role for role in ("start", *length) if cells.is_numeric(columns[role].place)]
        timed = [*self._roles, *length]
        self._check_frames(timed)
        is_unclear = any(map(self._first_of_two_parts, timed))
        option = self._options.label_time_unit
        if option and not numeric and not (is_unclear and option in ("min", "h")):
            _note("the option label_time_unit does not apply, since its times are not numbers")
        times, ticks = self._numbers() if "start" in numeric else (self._texts(), 1.0)
        if times.axis == "clock" and self._clock.zoned:
            starts, ends = map(self._clock.from_local, times[:2])
            times = Times(starts, ends, "steady", times.reading)
        if not has_length:
            return times
        if "duration" not in numeric:
            start = cells.text(columns["start"].place)
            has_seconds = pc.any(pc.match_substring_regex(start, r":\d+[:.,]\d")).as_py()
            if "start" in numeric or has_seconds:  # else they are written like the starts
                self._require_leading_unit("duration")
            return times._replace(ends=times.starts + self._parse("duration", DatetimeParser())[0])
        unit = columns["duration"].unit or self._options.label_time_unit
        if unit and (unit == "samples") != (times.axis == "samples"):
            raise NeedsOptionError(_MIXED_UNITS)
        lengths = self._values("duration") / (_ticks(unit) if unit else ticks)
        return times._replace(ends=times.starts + lengths)

    def _check_frames(self, roles: list[str]) -> None:
        for role in roles:
            column = self._table.columns[role]
            if column.unit == "frames" and self._table.cells.is_numeric(column.place):
                given = f"{column.place + 1}={role}"
                raise NeedsOptionError(
                    f"its column {column.label} counts frames; give their rate with the option "
                    f"label_columns, as '{given} (30 fps)', or '{given} (samples)' if they are "
                    "the recording's rows"
                )

    def _first_of_two_parts(self, role: str) -> tuple[int, str] | None:
        """Find the row and text of a column's first time that is written like 1:30."""
        text = self._table.cells.text(self._table.columns[role].place).take(self._rows)
        at = pc.index(pc.match_substring_regex(text, TWO_PARTS), True).as_py()
        return (int(self._rows[at]), text[at].as_py()) if at >= 0 else None

    def _leading_unit(self, role: str) -> str | None:
        """Return "min" or "h" if that is said to be the first part of a time such as 1:30."""
        cells, columns = self._table.cells, self._table.columns
        units = [columns[role].unit, self._options.label_time_unit, columns["start"].unit]
        length = None if "end" in columns else columns.get("duration")
        if length and not length.unit and cells.is_numeric(length.place):
            del units[1]  # the option is about those numbers
        return next((unit for unit in units if unit in ("min", "h")), None)

    def _require_leading_unit(self, *roles: str) -> None:
        for role in roles:
            if (found := self._first_of_two_parts(role)) and not self._leading_unit(role):
                given = f"{self._table.columns[role].place + 1}={role}"
                advice = (
                    "label_time_unit, as min or h"
                    if "end" in self._table.columns or "duration" not in self._table.columns
                    else f"label_columns, as '{given} (min)' or '{given} (h)'"
                )
                raise self._table.cells.error_at(
                    found[0],
                    f"{found[1][:20]} may be minutes and seconds, or hours and minutes; give the "
                    f"unit of its first part with the option {advice}",
                    NeedsOptionError,
                )

    def _values(self, role: str) -> Array:
        column = self._table.columns[role]
        return self._table.cells.numbers(column.place, column.label, exact=True)[self._rows]

    def _touches(self, times: Times) -> bool:
        low, high = self._spans[times.axis]
        return bool(((times.ends >= low) & (times.starts <= high)).any())

    def _numbers(self) -> tuple[Times, float]:
        """Return the times, and the ticks per second of a duration that states no unit."""
        table, clock = self._table, self._clock
        start, end = (self._values(role) for role in self._roles)
        stated, end_unit = (table.columns[role].unit for role in self._roles)
        unit = self._options.label_time_unit or stated
        if end_unit and (unit == "samples") != (end_unit == "samples") and stated != end_unit:
            raise NeedsOptionError(_MIXED_UNITS)
        if unit == "samples":
            return Times(start * 1.0, end * 1.0, "samples", "numbers of samples"), 1.0
        if stated and end_unit and end_unit != stated:
            end = end * (_ticks(stated) / _ticks(end_unit))
        finite = start[np.isfinite(start)]
        earliest = float(finite.min()) if len(finite) else 0.0
        if (unit == "days" and earliest > _SPREADSHEET_EPOCH) or (
            unit is None and not table.from_start and _are_days(finite, clock)
        ):
            start, end = (np.round((v - _SPREADSHEET_EPOCH) * _DAY, 3) for v in (start, end))
            return self._local_dates(start, end, "a spreadsheet's days"), 1.0
        unit = unit or (epoch_unit(earliest) if clock.has_dates else None)
        counts = clock.notation == "number"
        ticks = _ticks(unit) if unit else clock.ticks if counts and not table.from_start else 1.0
        # In integers where they can be, since floats cannot hold nanoseconds since 1970.
        origin = clock.origin if ticks == clock.ticks else clock.origin_s * ticks
        axis = "steady" if clock.zoned else "clock"  # a zone does not change numbers
        own = Times((start - origin) / ticks, (end - origin) / ticks, axis, _OWN_TIME)
        if clock.has_dates and epoch_unit(earliest / ticks) == "s":
            if not counts and not clock.zoned:
                _note_zone("its times are Unix times, so the recording's dates are read as UTC")
            return own._replace(reading="Unix times"), ticks
        is_video = (unit or "").endswith("fps")
        counted_in = f"frames at {unit}" if is_video else unit or "seconds"
        reading = f"{counted_in} since the first sample"
        elapsed = Times(start / ticks + self._zero, end / ticks + self._zero, "steady", reading)
        if is_video or not counts:
            return elapsed, ticks
        if not table.from_start:
            is_early = unit is not None and not (own.ends >= self._spans[axis][0]).any()
            return (elapsed if is_early else own), ticks
        if self._is_whole and self._touches(own) and not self._touches(elapsed):
            _note("its times lie past the recording's length, and are read in its own time")
            return own, ticks
        return elapsed, ticks

    def _parse(self, role: str, parser: DatetimeParser, dates: str = "") -> tuple[Array, Array]:
        """Return a column's seconds and offsets from UTC. A column of `dates` may complete it."""
        cells, columns = self._table.cells, self._table.columns
        text = cells.text(columns[role].place)
        if dates:  # a diary may give each date only once
            days = pc.fill_null_forward(cells.text(columns[dates].place)).fill_null("")
            days = pc.replace_substring_regex(days, r"[T ]00:00(:00.*)?$", "")
            dated = pc.utf8_ltrim(pc.binary_join_element_wise(days, text, " "), " ")
            text = pc.if_else(pc.match_substring_regex(text, r"^\d+:"), dated, text)
        if self._leading_unit(role) == "min":  # the parser takes 1:30.0 for minutes and seconds
            text = pc.replace_substring_regex(text, TWO_PARTS, r"\1.0")
        present = np.asarray(text.is_valid())
        seconds, offsets = np.full(len(cells), np.nan), np.zeros(len(cells))
        if present.any():
            nanoseconds, offsets[present] = parser.read(
                replace(cells, rows=cells.rows[present]), text.drop_null()
            )
            seconds[present] = nanoseconds // 10**9 + nanoseconds % 10**9 / 1e9
        return seconds[self._rows], offsets[self._rows]

    def _texts(self) -> Times:
        table, clock, parser = self._table, self._clock, DatetimeParser(self._options.date_order)
        counts = clock.notation == "number" and not clock.has_dates
        dates = "date" if "date" in table.columns and not (table.from_start or counts) else ""
        end_dates = "end_date" if dates and {"end", "end_date"} <= set(table.columns) else ""
        start, start_zone = self._parse("start", parser, dates)
        end, end_zone = self._parse(self._roles[1], parser, end_dates or dates)
        elapsed = Times(start + self._zero, end + self._zero, "steady", "times since the start")
        origin = clock.origin_s
        unit = (
            self._leading_unit("start") if any(map(self._first_of_two_parts, self._roles)) else None
        )
        if not parser.dated and (table.from_start or counts):
            self._require_leading_unit(*self._roles)
            own = Times(start - origin, end - origin, "clock", _OWN_TIME)
            is_early = unit and not (own.ends >= self._spans["clock"][0]).any()
            return elapsed if table.from_start or is_early else own
        if not parser.dated and unit == "min":
            return elapsed
        if not parser.dated:
            if parser.zoned:
                _note("its times have no dates, so their offsets from UTC are not used")
            return self._times_of_day(start + start_zone, end + end_zone, elapsed)
        if dates and not end_dates:
            end = self._past_midnight(start, end)
        if parser.zoned and (clock.zoned or (clock.has_dates and clock.notation == "number")):
            return Times(start - origin, end - origin, "steady", "dates")
        if parser.zoned:
            _note_zone("its times have a zone, and the recording is taken to be in the same")
        return self._local_dates(start + start_zone, end + end_zone, "dates")

    def _local_dates(self, start: Array, end: Array, reading: str) -> Times:
        """Place seconds since 1970 that were read off a clock on the wall."""
        clock, origin = self._clock, self._clock.origin_s
        if clock.notation == "time":
            _note("the recording has no dates, and is taken to begin on the labels' first")
            origin += np.fmin.reduce(start) // _DAY * _DAY
        elif not clock.has_dates:
            raise NeedsOptionError(
                f"its times are {reading}, but the recording has none; choose other columns with "
                "the option label_columns, or another unit with label_time_unit"
            )
        self._note_unix_time()
        return Times(start - origin, end - origin, "clock", reading)

    def _note_unix_time(self) -> None:
        if self._clock.notation == "number" and not self._clock.zoned:
            _note_zone("the recording has Unix times, so these times are read as UTC")

    def _past_midnight(self, start: Array, end: Array) -> Array:
        """Move an end before its start to the next day, unless it looks like a slip."""
        moved = (end < start - _HOUR) & (end > start - _DAY)
        if (long := moved & (end + _DAY - start > 12 * _HOUR)).any():
            line = self._table.cells.rows[self._rows[long.argmax()]]
            _note(f"{self._table.cells.row_word} {line} is read as ending on the next day")
        return np.asarray(end + _DAY * moved)

    def _times_of_day(self, start: Array, end: Array, elapsed: Times) -> Times:
        """Place a diary without dates: it begins on the first day, and its rows are in order."""
        low, high = self._spans["clock"] + self._clock.origin_s
        midnight = low // _DAY * _DAY
        later_end = self._past_midnight(start, end)
        steps, crossed = np.diff(start), (later_end > end)[:-1]
        turns = (steps < 0) & crossed
        if not self._is_whole or high >= midnight + _DAY:
            turns |= steps < -12 * _HOUR
        if turns.any():
            _note("its times have no dates, so a new day begins wherever they pass midnight")
        shift = midnight - self._clock.origin_s + _DAY * np.append(0, np.cumsum(turns))
        times = Times(start + shift, later_end + shift, "clock", "times of day")
        if not (times.ends >= self._spans["clock"][0]).any():
            next_day = Times(
                times.starts + _DAY, times.ends + _DAY, "clock", "times of the second day"
            )
            if other := next(filter(self._touches, (next_day, elapsed)), None):
                if other is elapsed:
                    self._require_leading_unit(*self._roles)
                _note(f"its times lie before the recording's start, so are read as {other.reading}")
                times = other
        if times is not elapsed:
            self._note_unix_time()
        return times


def _note(message: str) -> None:
    warnings.warn(message, stacklevel=1)


def _note_zone(assumption: str) -> None:
    _note(f"{assumption}; the option time_zone says where it was made")


def _ticks(unit: str) -> float:
    if unit.endswith("fps"):
        return float(unit.removesuffix("fps"))
    return 1 / LONG_UNITS[unit] if unit in LONG_UNITS else TICKS.get(unit, 1)


def _are_days(starts: Array, clock: Clock) -> bool:
    """Whether numbers without a unit are a spreadsheet's days, as in activPAL's events."""
    if not len(starts) or not _SPREADSHEET_EPOCH < starts.min() <= starts.max() < 80_000:
        return False
    is_fine = bool((np.abs(starts - np.round(starts, 3)) > 1e-7).any())
    if not clock.has_dates:
        return is_fine and np.ptp(starts) < 366 and clock.origin < _SPREADSHEET_EPOCH
    today = clock.origin_s / _DAY + _SPREADSHEET_EPOCH
    return bool(np.abs(starts - today).max() < 366 or (is_fine and np.ptp(starts) < 366))
