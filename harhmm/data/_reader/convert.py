"""Convert the cells of one table to drafts of recordings."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, TooFewRowsError, counted
from harhmm._types import Array
from harhmm.data._reader.columns.layout import Layout, infer
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.merge import merge
from harhmm.data._reader.names import Vocabulary, parse_column
from harhmm.data._reader.tables.table import Cells, Table
from harhmm.data._reader.times.order import RowSorter, estimate_rate
from harhmm.data._units import triads

PIECE_VALUES = 12_000_000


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


class Converter:
    """Converts the cells of a table with this layout, block by block, to rows and then drafts."""

    def __init__(self, layout: Layout, name: str) -> None:
        self.layout, self._name = layout, name
        self._activities, self._subjects = Vocabulary(), Vocabulary(key=str.casefold)
        self._count, self._last_subject = 0, -1
        self._sorters, self._rates = dict[int, RowSorter](), dict[int, float]()
        self._untimed, self._first_untimed = 0, ""

    def rows(self, cells: Cells) -> Rows:
        """Convert a block. Rows without a time are left out, and counted if they hold values."""
        layout = self.layout
        values = (cells.numbers(c.index, c.label or c.channel) for c in layout.columns)
        with np.errstate(over="ignore"):
            samples = np.stack([column.astype(np.float32) for column in values], 1)
        if (infinite := np.isinf(samples)).any():
            row, column = np.argwhere(infinite)[0]
            raise cells.error_at(row, f"{layout.columns[column].label} is infinite")
        if layout.time is None:
            times = (self._count + np.arange(len(cells))) / (layout.metadata.rate_hz or 1)
            zones = None
        else:
            times, zones = layout.time.read(cells)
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
                (layout.activity, self._activities),
                (layout.subject, self._subjects),
            )
        )
        if layout.subject is not None:  # spreadsheets often name the subject in its first row alone
            named = np.maximum.accumulate(np.where(subjects >= 0, np.arange(len(cells)), -1))
            subjects = np.where(named >= 0, subjects[named], self._last_subject)
            self._last_subject = int(subjects[-1])
        zones = np.zeros(len(cells), np.float32) if zones is None else zones
        rows = Rows(times, samples, labels, subjects, zones, layout.sources.codes(cells))
        return rows if timed.all() else rows.take(timed)

    def warn_untimed(self) -> None:
        """Warn about the rows without a time that were left out since the last such warning."""
        if self._untimed:
            warnings.warn(
                f"{self._first_untimed}: has no time; {counted(self._untimed)} like it left out",
                stacklevel=1,
            )
        self._untimed, self._first_untimed = 0, ""

    def drafts(self, rows: Rows) -> Iterator[Draft]:
        """Yield a draft of the recording, or of its next piece, for each subject in the rows."""
        self.warn_untimed()
        present = np.unique(rows.subjects)
        for code in present.tolist():
            subject_rows = rows if len(present) == 1 else rows.take(rows.subjects == code)
            subject = self._subjects.names[code] if code >= 0 else self.layout.metadata.subject
            if len(subject_rows.times) > 1 or code in self._rates:
                yield from self._recording(subject_rows, code, subject)
            elif len(present) > 1 or self._rates:
                warnings.warn(
                    f"the subject {subject!r} has 1 row, which was left out", stacklevel=1
                )

    def _streams(self, rows: Rows) -> list[_Stream]:
        """Separate sensors whose rows are interleaved, so that each can be sorted by itself."""
        layout = self.layout
        if layout.sources.is_multiple:
            return self._by_source(rows)
        groups, missing = list(triads(layout.channels).values()), np.isnan(rows.samples)
        if len(groups) < 2 or not any(0.1 < missing[:, axes].any(1).mean() < 1 for axes in groups):
            return [_Stream(rows, layout.channels, layout.units)]
        return [
            _Stream(
                rows._replace(samples=rows.samples[:, axes]).take(
                    np.flatnonzero(~missing[:, axes].any(1))
                ),
                tuple(layout.channels[axis] for axis in axes),
                tuple(layout.units[axis] for axis in axes),
            )
            for axes in groups
        ]

    def _by_source(self, rows: Rows) -> list[_Stream]:
        layout = self.layout
        codes = layout.sources.merge_successive(rows.sources, rows.times)
        sources = {code: layout.sources.decode(code) for code in np.unique(codes).tolist()}
        sensor_counts = Counter(sensor for sensor, _, _ in sources.values() if sensor != "")
        streams, skipped = [], Counter[str]()
        for code, (sensor, name, placement) in sources.items():
            part = rows.take(codes == code)
            if sensor == "":
                skipped[name] += len(part.times)
                continue
            if layout.time is None:  # each sensor has the stated rate
                part = part._replace(times=np.arange(len(part.times)) / (layout.stated_rate or 1))
            names = layout.channels if sensor is None else [f"{sensor}_{axis}" for axis in "xyz"]
            prefix = f"{placement}_" if placement and max(sensor_counts.values()) > 1 else ""
            channels = tuple(prefix + name for name in names)
            file_units = (
                layout.units
                if sensor is None
                else layout.metadata.filled_units(channels, ("",) * 3)
            )
            streams.append(_Stream(part, channels, file_units))
        if skipped:
            others = ", ".join(map(repr, list(skipped)[:8]))
            warnings.warn(f"{counted(skipped.total())} of {others} left out", stacklevel=1)
        return streams

    def _recording(self, rows: Rows, code: int, subject: str) -> Iterator[Draft]:
        streams = self._streams(rows)
        if len(streams) == 1:
            sorter = self._sorters.setdefault(code, RowSorter.of(self.layout.clock))
            parts = [self._draft(streams[0], sorter, self._rates.get(code), subject)]
        elif self.layout.sources.is_multiple and code in self._rates:
            raise InputError("is too long to change between devices; write a file for each")
        else:
            if single := sum(len(stream.rows.times) == 1 for stream in streams):
                warnings.warn(
                    f"{counted(single)} of a sensor with no others left out", stacklevel=1
                )
            usable = (stream for stream in streams if len(stream.rows.times) > 1)
            parts = [self._draft(s, RowSorter.of(self.layout.clock), None, subject) for s in usable]
        if not parts:
            raise TooFewRowsError("has fewer than two samples")
        draft = merge(parts) if len(streams) > 1 else parts[0]
        if len(draft):
            yield replace(draft, rate_hz=self._rates.setdefault(code, draft.rate_hz))

    def _draft(
        self, stream: _Stream, sorter: RowSorter, rate_hz: float | None, subject: str
    ) -> Draft:
        layout, rows, clock = self.layout, stream.rows, self.layout.clock
        kept, times = sorter.order(rows.times, rows.samples)
        if len(times) < 2 and rate_hz is None:
            raise InputError("all its rows have the same time")
        zones = rows.zones[kept]
        changes = np.flatnonzero(np.diff(zones, prepend=np.nan if clock.zoned else 0))
        sorter.shifts += [
            (times[at] if sorter.shifts or at else -np.inf, float(zones[at])) for at in changes
        ]
        if layout.subject is not None and rows.subjects[0] >= 0:
            origin = f"the column {layout.subject.label!r}"
        else:
            origin = "a line above the table" if subject else ""
        return Draft(
            rows.samples[kept],
            times,
            rate_hz or layout.stated_rate or estimate_rate(times),
            stream.channels,
            stream.file_units,
            None if layout.activity is None else rows.labels[kept],
            tuple(self._activities.names),
            subject,
            self._name,
            replace(clock, shifts=clock.shifts or tuple(sorted(sorter.shifts))),
            subject_from=origin,
            layout=layout.header,
            explicit=tuple(column.channel[:-2] for column in layout.columns if column.explicit),
            place=parse_column(0, layout.columns[0].label).place,
        )


def table_drafts(
    table: Table, name: str, options: ReadOptions, whole: bool = True, needs_sensors: bool = False
) -> Iterator[Draft]:
    """Yield a draft for each subject. Unless `whole`, a long recording comes in pieces."""
    head = next((cells for cells in table.blocks if len(cells)), None)
    if head is None:
        raise TooFewRowsError("has no rows")
    if len(head) == 1 and table.names is None:
        raise TooFewRowsError("has fewer than two samples")
    converter = Converter(infer(table, head, name, options, needs_sensors), name)
    is_empty = True
    for rows in _pieces(converter, chain([head], table.blocks), whole):
        for draft in converter.drafts(rows):
            is_empty = False
            yield draft
    if is_empty:
        raise TooFewRowsError("has fewer than two samples")


def _pieces(converter: Converter, blocks: Iterator[Cells], whole: bool) -> Iterator[Rows]:
    pending: list[Rows] = []
    for cells in blocks:
        whole = whole or converter.layout.sources.is_multiple  # a sensor's rows may lie anywhere
        if not whole and sum(rows.samples.size for rows in pending) >= PIECE_VALUES:
            rows = Rows.joined(pending)
            # The last rows are held back, since sorting may put them into the next piece.
            end = len(rows.times) - min(2000, len(rows.times) // 2)
            pending = [rows.take(np.arange(end, len(rows.times)))]
            yield rows.take(slice(end))
        if len(cells):
            pending.append(converter.rows(cells))
    rows = Rows.joined(pending)
    pending.clear()
    yield rows
