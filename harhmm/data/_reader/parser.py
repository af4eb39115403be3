"""From the cells of one table to drafts of recordings."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, counted
from harhmm._options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader import columns as naming
from harhmm.data._reader import headerless, layout, sensors
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.long_tables import Sources
from harhmm.data._reader.merge import merge
from harhmm.data._reader.order import Sequencer
from harhmm.data._reader.preamble import Stated
from harhmm.data._reader.spacing import rate_of
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._recording import Array
from harhmm.data._units import sensor_of, triads


class Rows(NamedTuple):
    """Converted, but still in the file's order."""

    times: Array
    samples: Array
    labels: Array  # -1 for none
    subjects: Array  # likewise
    zones: Array  # seconds ahead of UTC
    sources: Array  # in a long table, the sensor and the device; see `Sources`

    def take(self, chosen: Array | slice) -> "Rows":
        """Some of the rows."""
        return Rows(*(part[chosen] for part in self))

    @classmethod
    def joined(cls, blocks: list["Rows"]) -> "Rows":
        """One after another."""
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))


class _Stream(NamedTuple):
    """Rows that follow one clock, and the channels that their samples hold."""

    rows: Rows
    channels: tuple[str, ...]
    marked: tuple[str, ...]


class Parser:
    """Learns a table's layout from its first cells, and then converts any block of it.

    Attributes:
        channels: of the columns of `Rows.samples`.
        marked: the unit that the file states for each.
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
        self._stated = Stated.above(preamble, file_name, options)
        self.activities, self.subjects = Vocabulary(), Vocabulary(same=str.casefold)
        self._count, self._last_subject = 0, -1
        self._sequencers, self._rates = dict[int, Sequencer](), dict[int, float]()
        self._untimed, self._first_untimed = 0, ""
        lines = [" ".join(row) for row in preamble]
        context = "\n".join([file_name, *lines[:3]])
        if names is None and options.columns is None:
            names = headerless.guess_names(head, preamble, sensors.hint_in(context))
        self._layout = tuple(names or ())
        columns = naming.named(names or [""] * len(head.columns), options.columns)
        self._columns = sensors.settle(columns, context, head)
        self._columns += [column for column in columns if column.role == "extra"]
        self.sources = Sources(head, columns, self._columns, lines, options.sensor_codes)
        if not self._columns and not inertial:
            self._columns = layout.any_numbers(head, columns)
        if not self._columns:
            raise NoSensorsError("has no columns such as acc_x; name them with the option columns")
        self.channels = tuple(column.channel for column in self._columns)
        self.marked = tuple(column.unit for column in self._columns)
        if self.sources.kind is not None:  # one header cannot give every sensor's unit
            self.channels, self.marked = ("acc_x", "acc_y", "acc_z"), ("",) * 3
        self.marked = self._marked(self.channels, self.marked)
        self._subject, self._activity = (
            layout.one_with(role, columns) for role in ("subject", "activity")
        )
        self.time = layout.time_column(head, columns, self._stated, options.time_unit, live)

    def _marked(self, channels: tuple[str, ...], units: tuple[str, ...]) -> tuple[str, ...]:
        """The header's units; for a sensor that has none there, those of the lines above."""
        known = {channel[:-2] for channel, unit in zip(channels, units, strict=True) if unit}
        return tuple(
            unit if channel[:-2] in known else self._stated.units.get(sensor_of(channel), unit)
            for channel, unit in zip(channels, units, strict=True)
        )

    @property
    def clock(self) -> Clock:
        """The file's, before any change of it is taken into account."""
        return (self.time.clock or Clock()) if self.time else self._stated.clock()

    @property
    def stated_rate(self) -> float | None:
        """The rate of a table without times."""
        return None if self.time else self._stated.rate_hz

    def rows(self, cells: Cells) -> Rows:
        """Convert a block. Rows without a time are left out, and counted if they hold values."""
        values = (cells.numbers(c.index, c.label or c.channel) for c in self._columns)
        with np.errstate(over="ignore"):
            samples = np.stack([column.astype(np.float32) for column in values], 1)
        if (wild := np.isinf(samples)).any():
            row, column = np.argwhere(wild)[0]
            raise cells.fault(row, f"{self._columns[column].label} is infinite")
        if self.time is None:
            times = (self._count + np.arange(len(cells))) / (self._stated.rate_hz or 1)
            zones = None
        else:
            times, zones = self.time.read(cells)
        self._count += len(cells)
        timed = np.isfinite(times)
        if not timed.all() and (lost := ~timed & np.isfinite(samples).any(1)).any():
            self._untimed += int(lost.sum())
            self._first_untimed = self._first_untimed or f"{cells.row_word} {cells.rows[lost][0]}"
        labels, subjects = (
            np.full(len(cells), -1, np.int32)
            if column is None
            else words.codes(*cells.words(column.index))
            for column, words in ((self._activity, self.activities), (self._subject, self.subjects))
        )
        if self._subject is not None:  # spreadsheets often name the subject in its first row alone
            named = np.maximum.accumulate(np.where(subjects >= 0, np.arange(len(cells)), -1))
            subjects = np.where(named >= 0, subjects[named], self._last_subject)
            self._last_subject = int(subjects[-1])
        zones = np.zeros(len(cells), np.float32) if zones is None else zones
        rows = Rows(times, samples, labels, subjects, zones, self.sources.codes(cells))
        return rows if timed.all() else rows.take(timed)

    def note_untimed(self) -> None:
        """Say how many rows without a time were left out since the last such note."""
        if self._untimed:
            warnings.warn(
                f"{self._first_untimed}: has no time; {counted(self._untimed)} like it left out",
                stacklevel=1,
            )
        self._untimed, self._first_untimed = 0, ""

    def accelerometer(self, rows: Rows) -> Rows:
        """The rows that hold `channels`: in a long table, the only ones that a stream can use."""
        if not self.sources.several:
            return rows
        meanings = {code: self.sources.meaning(code) for code in np.unique(rows.sources).tolist()}
        if self.sources.kind is None or self.sources.n_devices > 1:
            raise InputError("its rows come from several devices or sensor codes; stream one")
        wanted = [code for code, (sensor, _, _) in meanings.items() if sensor == "acc"]
        return rows.take(np.isin(rows.sources, wanted))

    def recordings(self, rows: Rows) -> Iterator[Draft]:
        """A recording, or its next piece, for each subject in the rows."""
        self.note_untimed()
        present = np.unique(rows.subjects)
        for code in present.tolist():
            own = rows if len(present) == 1 else rows.take(rows.subjects == code)
            subject = self.subjects.names[code] if code >= 0 else self._stated.subject
            if len(own.times) > 1 or code in self._rates:
                yield from self._recording(own, code, subject)
            elif len(present) > 1 or self._rates:
                warnings.warn(
                    f"the subject {subject!r} has 1 row, which was left out", stacklevel=1
                )

    def _streams(self, rows: Rows) -> list[_Stream]:
        """Sensors that take turns in the rows are ordered one by one, and then merged."""
        if self.sources.several:
            return self._by_source(rows)
        groups, holes = list(triads(self.channels).values()), np.isnan(rows.samples)
        if len(groups) < 2 or not any(0.1 < holes[:, axes].any(1).mean() < 1 for axes in groups):
            return [_Stream(rows, self.channels, self.marked)]
        return [
            _Stream(
                rows._replace(samples=rows.samples[:, axes]).take(
                    np.flatnonzero(~holes[:, axes].any(1))
                ),
                tuple(self.channels[axis] for axis in axes),
                tuple(self.marked[axis] for axis in axes),
            )
            for axes in groups
        ]

    def _by_source(self, rows: Rows) -> list[_Stream]:
        codes = self.sources.as_one(rows.sources, rows.times)
        meanings = {code: self.sources.meaning(code) for code in np.unique(codes).tolist()}
        kinds = Counter(sensor for sensor, _, _ in meanings.values() if sensor != "")
        streams, passed = [], Counter[str]()
        for code, (sensor, name, place) in meanings.items():
            own = rows.take(codes == code)
            if sensor == "":
                passed[name] += len(own.times)
                continue
            if self.time is None:  # each sensor has the stated rate
                own = own._replace(times=np.arange(len(own.times)) / (self.stated_rate or 1))
            names = self.channels if sensor is None else [f"{sensor}_{axis}" for axis in "xyz"]
            prefix = f"{place}_" if place and max(kinds.values()) > 1 else ""
            channels = tuple(prefix + name for name in names)
            marked = self.marked if sensor is None else self._marked(channels, ("",) * 3)
            streams.append(_Stream(own, channels, marked))
        if passed:
            others = ", ".join(map(repr, list(passed)[:8]))
            warnings.warn(f"{counted(passed.total())} of {others} left out", stacklevel=1)
        return streams

    def _recording(self, rows: Rows, code: int, subject: str) -> Iterator[Draft]:
        streams = self._streams(rows)
        if len(streams) == 1:
            sequencer = self._sequencers.setdefault(code, Sequencer.of(self.clock))
            parts = [self._draft(streams[0], sequencer, self._rates.get(code), subject)]
        elif self.sources.several and code in self._rates:
            raise InputError("is too long to change between devices; write a file for each")
        else:
            if lone := sum(len(stream.rows.times) == 1 for stream in streams):
                warnings.warn(f"{counted(lone)} of a sensor with no others left out", stacklevel=1)
            usable = (stream for stream in streams if len(stream.rows.times) > 1)
            parts = [self._draft(s, Sequencer.of(self.clock), None, subject) for s in usable]
        if not parts:
            raise TooFewRowsError("has fewer than two samples")
        draft = merge(parts) if len(streams) > 1 else parts[0]
        if len(draft):
            yield replace(draft, rate_hz=self._rates.setdefault(code, draft.rate_hz))

    def _draft(
        self, stream: _Stream, sequencer: Sequencer, rate_hz: float | None, subject: str
    ) -> Draft:
        rows, clock = stream.rows, self.clock
        kept, times = sequencer.order(rows.times, rows.samples)
        if len(times) < 2 and rate_hz is None:
            raise InputError("all its rows have the same time")
        zones = rows.zones[kept]
        changes = np.flatnonzero(np.diff(zones, prepend=np.nan if clock.zoned else 0))
        sequencer.shifts += [
            (times[at] if sequencer.shifts or at else -np.inf, float(zones[at])) for at in changes
        ]
        if self._subject is not None and rows.subjects[0] >= 0:
            origin = f"the column {self._subject.label!r}"
        else:
            origin = "a line above the table" if subject else ""
        return Draft(
            rows.samples[kept],
            times,
            rate_hz or self.stated_rate or rate_of(times),
            stream.channels,
            stream.marked,
            None if self._activity is None else rows.labels[kept],
            tuple(self.activities.names),
            subject,
            self.name,
            replace(clock, shifts=clock.shifts or tuple(sorted(sequencer.shifts))),
            subject_from=origin,
            layout=self._layout,
            firm=tuple(column.channel[:-2] for column in self._columns if column.firm),
        )


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> int:
    """Make rows missing in which an accelerometer reads exactly zero, and count them.

    Loggers write zeros while they sleep; an accelerometer that is awake never reads that.
    """
    idle = np.zeros(len(samples), bool)
    for stem, axes in triads(channels).items():
        if sensor_of(f"{stem}_x") == "acc":
            idle |= (samples[:, axes] == 0).all(1)
    samples[idle] = np.nan
    return int(idle.sum())
