"""From the cells of one table to recordings."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError, NoSensorsError
from harhmm._options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader import columns as naming
from harhmm.data._reader import layout, sensors, units
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.merge import merge
from harhmm.data._reader.order import Sequencer, rate_of
from harhmm.data._reader.preamble import Stated
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._recording import Array, Recording
from harhmm.data._units import sensor_of, triads


class Rows(NamedTuple):
    """Converted, but still in the file's order."""

    times: Array
    samples: Array
    labels: Array  # -1 for none
    subjects: Array  # likewise
    zones: Array  # seconds ahead of UTC

    def take(self, chosen: Array | slice) -> "Rows":
        """Some of the rows."""
        return Rows(*(part[chosen] for part in self))

    @classmethod
    def joined(cls, blocks: list["Rows"]) -> "Rows":
        """One after another."""
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))


class _Settled(NamedTuple):
    """What a recording's first piece decides for the later ones."""

    rate_hz: float
    units: tuple[str, ...]


class Parser:
    """Learns a table's layout from its first cells, and then converts any block of it."""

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
        self._stated = Stated.above(preamble, options)
        self.activities, self.subjects = Vocabulary(), Vocabulary(same=str.casefold)
        self._count = 0
        self._found = dict[int, tuple[Sequencer, _Settled | None]]()
        if names is None and options.columns is None:
            names = layout.guess_names(head, preamble)
        columns = naming.named(names or [""] * len(head.columns), options.columns)
        context = "\n".join(
            [re.split(r"[/\\]", name)[-1], *(" ".join(row) for row in preamble[:3])]
        )
        self._columns = sensors.settle(columns, context, head)
        self._columns += [column for column in columns if column.role == "extra"]
        self._kinds = layout.kind_column(head, columns, self._columns)
        if not self._columns and not inertial:
            self._columns = layout.any_numbers(head, columns)
        if not self._columns:
            raise NoSensorsError("has no columns such as acc_x; name them with the option columns")
        self.channels = tuple(column.channel for column in self._columns)
        self.marked = [column.unit for column in self._columns]
        if self._kinds is not None:
            self.channels = tuple(f"{sensor}_{axis}" for sensor in self._kinds[1] for axis in "xyz")
            self.marked = [""] * len(self.channels)
        self._subject, self._activity = (
            layout.one_with(role, columns) for role in ("subject", "activity")
        )
        self._last_subject = -1
        self.time = layout.time_column(head, columns, self._stated, options.time_unit, live)

    @property
    def clock(self) -> Clock:
        """The file's, before any change of it is taken into account."""
        return (self.time.clock or Clock()) if self.time else self._stated.clock()

    @property
    def stated_rate(self) -> float | None:
        """The rate of a table without times."""
        return None if self.time else self._stated.rate_hz

    def rows(self, cells: Cells) -> Rows:
        """Convert a block. Rows without a time are left out, if they hold no values either."""
        values = (cells.numbers(c.index, c.label or c.channel) for c in self._columns)
        with np.errstate(over="ignore"):
            samples = np.stack([column.astype(np.float32) for column in values], 1)
        if (wild := np.isinf(samples)).any():
            row, column = np.argwhere(wild)[0]
            raise cells.fault(row, f"{self._columns[column].label} is infinite")
        if self._kinds is not None:
            codes, kinds = cells.words(self._kinds[0])
            whose = np.array([*(layout.sensor_named(kind) for kind in kinds), ""])[codes]
            masks = (whose[:, None] == sensor for sensor in self._kinds[1])
            samples = np.hstack([np.where(own, samples, np.float32("nan")) for own in masks])
        if self.time is None:
            times = (self._count + np.arange(len(cells))) / (self._stated.rate_hz or 1)
            zones = None
        else:
            times, zones = self.time.read(cells)
        self._count += len(cells)
        timed = np.isfinite(times)
        if (lost := ~timed & np.isfinite(samples).any(1)).any():
            warnings.warn(
                str(cells.fault(int(lost.argmax()), "has no time; such rows were left out")),
                stacklevel=1,
            )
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
        return Rows(times, samples, labels, subjects, zones).take(timed)

    def recordings(self, rows: Rows) -> Iterator[Recording]:
        """A recording, or its next piece, for each subject in the rows."""
        present = np.unique(rows.subjects)
        for code in present.tolist():
            own = rows if len(present) == 1 else rows.take(rows.subjects == code)
            subject = self.subjects.names[code] if code >= 0 else self._stated.subject
            if len(own.times) > 1 or code in self._found:
                yield self._recording(own, code, subject)

    def _recording(self, rows: Rows, code: int, subject: str) -> Recording:
        clock, groups = self.clock, list(triads(self.channels).values())
        local = clock.notation != "number" and not clock.zoned
        fresh = Sequencer(
            clock.origin % (3600 * 10**9) / 1e9 if local else None, clock.notation == "time"
        )
        sequencer, earlier = self._found.setdefault(code, (fresh, None))
        holes = np.isnan(rows.samples)
        # Sensors that take turns in the rows are ordered one by one, and then merged.
        apart = len(groups) > 1 and any(0.1 < holes[:, axes].any(1).mean() < 1 for axes in groups)
        parts = []
        for columns in groups if apart else [list(range(len(self.channels)))]:
            own = rows.take(np.flatnonzero(~holes[:, columns].any(1))) if apart else rows
            if len(own.times) < 2 and (apart or earlier is None):
                continue
            ordering = replace(fresh, shifts=[]) if apart else sequencer
            kept, times = ordering.order(
                own.times, own.samples[:, columns] if apart else own.samples
            )
            if len(times) < 2 and earlier is None:
                raise InputError("all its rows have the same time")
            zones = own.zones[kept]
            changes = np.flatnonzero(np.diff(zones, prepend=np.nan if clock.zoned else 0))
            ordering.shifts += [
                (times[at] if ordering.shifts or at else -np.inf, float(zones[at]))
                for at in changes
            ]
            parts.append(
                Recording(
                    own.samples[kept][:, columns],
                    times,
                    earlier.rate_hz if earlier else self.stated_rate or rate_of(times),
                    tuple(self.channels[c] for c in columns),
                    tuple(self.marked[c] for c in columns),
                    None if self._activity is None else own.labels[kept],
                    tuple(self.activities.names),
                    subject,
                    self.name,
                    replace(clock, shifts=tuple(sorted(ordering.shifts))),
                )
            )
        if not parts:
            raise InputError("has fewer than two samples")
        recording = merge(parts) if apart else parts[0]
        blank_idle_rows(recording.channels, recording.samples)
        if earlier is None:
            channels, marked, rate = recording.channels, list(recording.units), recording.rate_hz
            settled = units.settle(channels, marked, recording.samples, rate, self.options.units)
            earlier = _Settled(rate, settled)
            self._found[code] = sequencer, earlier
        return replace(recording, units=earlier.units)


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> None:
    """Loggers write zeros while they sleep; an accelerometer that is awake never reads that."""
    for stem, axes in triads(channels).items():
        if sensor_of(f"{stem}_x") == "acc":
            samples[(samples[:, axes] == 0).all(1)] = np.nan
