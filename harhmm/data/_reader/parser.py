"""Parse the cells of one table into drafts of recordings."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, counted
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader import evidence, headerless, layout, sensors
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import parse_header
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.long_tables import Sources
from harhmm.data._reader.merge import merge
from harhmm.data._reader.order import RowSorter
from harhmm.data._reader.preamble import Metadata
from harhmm.data._reader.spacing import estimate_rate
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._units import sensor_of, triads


class Rows(NamedTuple):
    """A table's rows as arrays, still in the file's order."""

    times: Array
    samples: Array
    labels: Array  # -1 for none
    subjects: Array  # -1 for none
    zones: Array  # seconds ahead of UTC
    sources: Array  # in a long table, the sensor and the device; see `Sources`

    def take(self, chosen: Array | slice) -> "Rows":
        """Select rows by a mask, indices or a slice."""
        return Rows(*(part[chosen] for part in self))

    @classmethod
    def joined(cls, blocks: list["Rows"]) -> "Rows":
        """Concatenate blocks of rows."""
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))


class _Stream(NamedTuple):
    """The rows of one sensor or device, which share a clock, and their channels."""

    rows: Rows
    channels: tuple[str, ...]
    file_units: tuple[str, ...]


class Parser:
    """Learns a table's layout from its first cells, and then converts any block of it.

    Attributes:
        channels: the names of the columns of `Rows.samples`.
        file_units: the unit that the file states for each channel.
    """

    def __init__(
        self,
        head: Cells,
        names: list[str] | None,
        preamble: list[list[str]],
        name: str,
        options: ReadOptions,
        inertial: bool = False,
        live: bool = False,
    ) -> None:
        self.name = name
        self.options = options
        file_name = re.split(r"[/\\]", name)[-1]
        self._metadata = Metadata.from_preamble(preamble, file_name, options)
        self.activities, self.subjects = Vocabulary(), Vocabulary(key=str.casefold)
        self._count, self._last_subject = 0, -1
        self._sorters, self._rates = dict[int, RowSorter](), dict[int, float]()
        self._untimed, self._first_untimed = 0, ""
        lines = [" ".join(row) for row in preamble]
        context = "\n".join([file_name, *lines[:3]])
        if names is None and options.columns is None:
            names = headerless.guess_names(head, preamble, sensors.hint_in(context))
        self.layout = tuple(names or ())
        columns = parse_header(names or [""] * len(head.columns), options.columns)
        are_epochs = partial(layout.are_epochs, head, columns, self._metadata, options)
        self._columns = sensors.assign_sensors(columns, context, head, cache(are_epochs))
        self._columns += [column for column in columns if column.role == "extra"]
        self.sources = Sources(head, columns, self._columns, lines, options.sensor_codes)
        if not self._columns and not inertial:
            self._columns = layout.numeric_columns(head, columns)
        if not self._columns:
            raise NoSensorsError("has no columns such as acc_x; name them with the option columns")
        self.channels = tuple(column.channel for column in self._columns)
        self.file_units = tuple(column.unit for column in self._columns)
        if self.sources.kind is not None:  # one header cannot give every sensor's unit
            self.channels, self.file_units = ("acc_x", "acc_y", "acc_z"), ("",) * 3
        self.file_units = self._fill_units(self.channels, self.file_units)
        self._subject = layout.subject_column(head, columns)
        self._activity = layout.column_with_role("activity", columns)
        self.time = layout.time_column(head, columns, self._metadata, options.time_unit, live)

    def _fill_units(self, channels: tuple[str, ...], units: tuple[str, ...]) -> tuple[str, ...]:
        """Return the header's units, or the preamble's for a sensor that has none in the header."""
        with_unit = {channel[:-2] for channel, unit in zip(channels, units, strict=True) if unit}
        return tuple(
            unit
            if channel[:-2] in with_unit
            else self._metadata.units.get(sensor_of(channel), unit)
            for channel, unit in zip(channels, units, strict=True)
        )

    @property
    def clock(self) -> Clock:
        """The file's clock, before any reset or daylight saving change is applied."""
        return (self.time.clock or Clock()) if self.time else self._metadata.clock()

    @property
    def stated_rate(self) -> float | None:
        """The stated sampling rate, if the table has no time column."""
        return None if self.time else self._metadata.rate_hz

    @cached_property
    def stated_units(self) -> evidence.Units:
        """The units that the option and the table state. Cached, so that it warns only once."""
        return evidence.stated_units(self.channels, self.file_units, self.options.units)

    def rows(self, cells: Cells) -> Rows:
        """Convert a block. Rows without a time are left out, and counted if they hold values."""
        values = (cells.numbers(c.index, c.label or c.channel) for c in self._columns)
        with np.errstate(over="ignore"):
            samples = np.stack([column.astype(np.float32) for column in values], 1)
        if (infinite := np.isinf(samples)).any():
            row, column = np.argwhere(infinite)[0]
            raise cells.error_at(row, f"{self._columns[column].label} is infinite")
        if self.time is None:
            times = (self._count + np.arange(len(cells))) / (self._metadata.rate_hz or 1)
            zones = None
        else:
            times, zones = self.time.read(cells)
        self._count += len(cells)
        timed = np.isfinite(times)
        if not timed.all() and (untimed := ~timed & np.isfinite(samples).any(1)).any():
            self._untimed += int(untimed.sum())
            self._first_untimed = (
                self._first_untimed or f"{cells.row_word} {cells.rows[untimed][0]}"
            )
        labels, subjects = (
            np.full(len(cells), -1, np.int32)
            if column is None
            else vocabulary.codes(*cells.categories(column.index))
            for column, vocabulary in (
                (self._activity, self.activities),
                (self._subject, self.subjects),
            )
        )
        if self._subject is not None:  # spreadsheets often name the subject in its first row alone
            named = np.maximum.accumulate(np.where(subjects >= 0, np.arange(len(cells)), -1))
            subjects = np.where(named >= 0, subjects[named], self._last_subject)
            self._last_subject = int(subjects[-1])
        zones = np.zeros(len(cells), np.float32) if zones is None else zones
        rows = Rows(times, samples, labels, subjects, zones, self.sources.codes(cells))
        return rows if timed.all() else rows.take(timed)

    def warn_untimed(self) -> None:
        """Warn about the rows without a time that were left out since the last such warning."""
        if self._untimed:
            warnings.warn(
                f"{self._first_untimed}: has no time; {counted(self._untimed)} like it left out",
                stacklevel=1,
            )
        self._untimed, self._first_untimed = 0, ""

    def accelerometer(self, rows: Rows) -> Rows:
        """Select the rows that hold `channels`. Of a long table, a stream can use no others."""
        if not self.sources.is_multiple:
            return rows
        sources = {code: self.sources.decode(code) for code in np.unique(rows.sources).tolist()}
        if self.sources.kind is None or self.sources.n_devices > 1:
            raise InputError("its rows come from several devices or sensor codes; stream one")
        wanted = [code for code, (sensor, _, _) in sources.items() if sensor == "acc"]
        return rows.take(np.isin(rows.sources, wanted))

    def recordings(self, rows: Rows) -> Iterator[Draft]:
        """Yield a draft of the recording, or of its next piece, for each subject in the rows."""
        self.warn_untimed()
        present = np.unique(rows.subjects)
        for code in present.tolist():
            subject_rows = rows if len(present) == 1 else rows.take(rows.subjects == code)
            subject = self.subjects.names[code] if code >= 0 else self._metadata.subject
            if len(subject_rows.times) > 1 or code in self._rates:
                yield from self._recording(subject_rows, code, subject)
            elif len(present) > 1 or self._rates:
                warnings.warn(
                    f"the subject {subject!r} has 1 row, which was left out", stacklevel=1
                )

    def _streams(self, rows: Rows) -> list[_Stream]:
        """Separate sensors whose rows are interleaved, so that each can be sorted by itself."""
        if self.sources.is_multiple:
            return self._by_source(rows)
        groups, missing = list(triads(self.channels).values()), np.isnan(rows.samples)
        if len(groups) < 2 or not any(0.1 < missing[:, axes].any(1).mean() < 1 for axes in groups):
            return [_Stream(rows, self.channels, self.file_units)]
        return [
            _Stream(
                rows._replace(samples=rows.samples[:, axes]).take(
                    np.flatnonzero(~missing[:, axes].any(1))
                ),
                tuple(self.channels[axis] for axis in axes),
                tuple(self.file_units[axis] for axis in axes),
            )
            for axes in groups
        ]

    def _by_source(self, rows: Rows) -> list[_Stream]:
        codes = self.sources.merge_successive(rows.sources, rows.times)
        sources = {code: self.sources.decode(code) for code in np.unique(codes).tolist()}
        sensor_counts = Counter(sensor for sensor, _, _ in sources.values() if sensor != "")
        streams, skipped = [], Counter[str]()
        for code, (sensor, name, placement) in sources.items():
            part = rows.take(codes == code)
            if sensor == "":
                skipped[name] += len(part.times)
                continue
            if self.time is None:  # each sensor has the stated rate
                part = part._replace(times=np.arange(len(part.times)) / (self.stated_rate or 1))
            names = self.channels if sensor is None else [f"{sensor}_{axis}" for axis in "xyz"]
            prefix = f"{placement}_" if placement and max(sensor_counts.values()) > 1 else ""
            channels = tuple(prefix + name for name in names)
            file_units = (
                self.file_units if sensor is None else self._fill_units(channels, ("",) * 3)
            )
            streams.append(_Stream(part, channels, file_units))
        if skipped:
            others = ", ".join(map(repr, list(skipped)[:8]))
            warnings.warn(f"{counted(skipped.total())} of {others} left out", stacklevel=1)
        return streams

    def _recording(self, rows: Rows, code: int, subject: str) -> Iterator[Draft]:
        streams = self._streams(rows)
        if len(streams) == 1:
            sorter = self._sorters.setdefault(code, RowSorter.of(self.clock))
            parts = [self._draft(streams[0], sorter, self._rates.get(code), subject)]
        elif self.sources.is_multiple and code in self._rates:
            raise InputError("is too long to change between devices; write a file for each")
        else:
            if single := sum(len(stream.rows.times) == 1 for stream in streams):
                warnings.warn(
                    f"{counted(single)} of a sensor with no others left out", stacklevel=1
                )
            usable = (stream for stream in streams if len(stream.rows.times) > 1)
            parts = [self._draft(s, RowSorter.of(self.clock), None, subject) for s in usable]
        if not parts:
            raise TooFewRowsError("has fewer than two samples")
        draft = merge(parts) if len(streams) > 1 else parts[0]
        if len(draft):
            yield replace(draft, rate_hz=self._rates.setdefault(code, draft.rate_hz))

    def _draft(
        self, stream: _Stream, sorter: RowSorter, rate_hz: float | None, subject: str
    ) -> Draft:
        rows, clock = stream.rows, self.clock
        kept, times = sorter.order(rows.times, rows.samples)
        if len(times) < 2 and rate_hz is None:
            raise InputError("all its rows have the same time")
        zones = rows.zones[kept]
        changes = np.flatnonzero(np.diff(zones, prepend=np.nan if clock.zoned else 0))
        sorter.shifts += [
            (times[at] if sorter.shifts or at else -np.inf, float(zones[at])) for at in changes
        ]
        if self._subject is not None and rows.subjects[0] >= 0:
            origin = f"the column {self._subject.label!r}"
        else:
            origin = "a line above the table" if subject else ""
        return Draft(
            rows.samples[kept],
            times,
            rate_hz or self.stated_rate or estimate_rate(times),
            stream.channels,
            stream.file_units,
            None if self._activity is None else rows.labels[kept],
            tuple(self.activities.names),
            subject,
            self.name,
            replace(clock, shifts=clock.shifts or tuple(sorted(sorter.shifts))),
            subject_from=origin,
            layout=self.layout,
            explicit=tuple(column.channel[:-2] for column in self._columns if column.explicit),
        )


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> int:
    """Set rows in which an accelerometer reads exactly zero to NaN, and count them.

    Loggers write zeros while they sleep; an accelerometer that is awake never reads that.
    """
    idle = np.zeros(len(samples), bool)
    for stem, axes in triads(channels).items():
        if sensor_of(f"{stem}_x") == "acc":
            idle |= (samples[:, axes] == 0).all(1)
    samples[idle] = np.nan
    return int(idle.sum())
