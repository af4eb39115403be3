"""From the cells of one table to recordings."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader import columns as naming
from harhmm.data._reader import units
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column
from harhmm.data._reader.merge import merge
from harhmm.data._reader.order import Sequencer, rate_of
from harhmm.data._reader.times import (
    Moments,
    Stated,
    TimeColumn,
    epoch_unit,
    numeric_unit,
    typical_step,
)
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._units import SENSOR_UNITS, sensor_of, triads
from harhmm.data.recording import Array, Recording
from harhmm.errors import InputError, NoSensorsError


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
        self.name, self.options, self._stated = name, options, Stated.above(preamble, options)
        self.activities, self.subjects = Vocabulary(), Vocabulary(same=str.casefold)
        self._count, self._found = 0, dict[int, tuple[Sequencer, Recording | None]]()
        if names is None and options.columns is None:
            names = _guess_names(head, preamble)
        columns = naming.named(names or [""] * len(head.columns), options.columns)
        context = "\n".join(
            [re.split(r"[/\\]", name)[-1], *(" ".join(row) for row in preamble[:3])]
        )
        self._columns = naming.settle(columns, context) + [c for c in columns if c.role == "extra"]
        self._kinds = _kind_column(head, columns, self._columns)
        if not self._columns and not inertial:
            self._columns = [
                c
                for c in columns
                if not c.role
                and c.place
                and head.is_numeric(c.index)
                and not re.fullmatch(r"index|id|sample|row|n|unnamed_\d+", c.place)
            ]
        if not self._columns:
            raise NoSensorsError("has no columns such as acc_x; name them with the option columns")
        self.channels = tuple(column.channel for column in self._columns)
        self.marked = [column.unit for column in self._columns]
        if self._kinds is not None:
            self.channels = tuple(f"{sensor}_{axis}" for sensor in self._kinds[1] for axis in "xyz")
            self.marked = [""] * len(self.channels)
        self._subject, self._activity = (
            _one_with(role, columns) for role in ("subject", "activity")
        )
        stated = (
            row[1]
            for row in preamble
            if len(row) > 1 and naming.column_named(0, row[0]).role == "subject"
        )
        self._wearer = next(stated, "")
        self._live = live  # a live table's first cells may be a single row
        self.time = self._time_column(head, columns)

    def _time_column(self, head: Cells, columns: list[Column]) -> TimeColumn | None:
        """Of several, the first that is as fine as any."""
        dates = [column for column in columns if column.role == "date"]
        candidates, trouble = [], None
        for column in [c for c in columns if c.role == "time"] or dates:
            unit = None
            try:
                if head.is_numeric(column.index):
                    values = head.numbers(column.index, column.label, exact=True)
                    unit = (
                        self.options.time_unit
                        or column.unit
                        or numeric_unit(values, self._stated.rate_hz)
                        or (None if typical_step(values) == 1 else numeric_unit(values, None))
                    )
                    if self._live and not (self.options.time_unit or column.unit):
                        unit = epoch_unit(float(values[0])) or "s"
                    if unit is None:
                        trouble = trouble or InputError(
                            f"cannot tell the unit of {column.label!r}; give the option time_unit, "
                            "or rate_hz if it only counts rows"
                        )
                        continue
                dated = (
                    dates[0].index
                    if dates
                    and column not in dates
                    and unit is None
                    and not re.search(r"\d[-/]\d+[-/]", str(head.columns[column.index][0]))
                    else None
                )
                time = TimeColumn(
                    column.index, column.label, unit, Moments(self._stated.date_order), dated
                )
                seconds = time.read(head)[0]
                candidates.append((len(np.unique(seconds[np.isfinite(seconds)])), time))
            except InputError as error:
                trouble = InputError(str(error)) if self._stated.rate_hz is None else None
                if trouble is None and len([c for c in columns if c.role == "time"]) < 2:
                    raise
        if candidates:
            finest = max(count for count, _ in candidates)
            return next(time for count, time in candidates if count >= 0.9 * finest)
        if self._stated.rate_hz is None:
            trouble = InputError("has fewer than two samples") if len(head) < 2 else trouble
            raise trouble or InputError(
                "has no time column and states no sampling rate; give the option rate_hz"
            )
        return None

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
        with np.errstate(over="ignore"):
            samples = np.stack(
                [
                    cells.numbers(c.index, c.label or c.channel).astype(np.float32)
                    for c in self._columns
                ],
                1,
            )
        if (wild := np.isinf(samples)).any():
            row, column = np.argwhere(wild)[0]
            raise cells.fault(row, f"{self._columns[column].label} is infinite")
        if self._kinds is not None:
            codes, kinds = cells.words(self._kinds[0])
            sensors = np.array([*(_sensor_named(kind) for kind in kinds), ""])[codes]
            samples = np.hstack(
                [
                    np.where(sensors[:, None] == s, samples, np.float32("nan"))
                    for s in self._kinds[1]
                ]
            )
        if self.time is None:
            times, zones = (self._count + np.arange(len(cells))) / (self._stated.rate_hz or 1), None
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
            subjects = subjects[
                np.maximum.accumulate(np.where(subjects >= 0, np.arange(len(cells)), 0))
            ]
        return Rows(
            times,
            samples,
            labels,
            subjects,
            np.zeros(len(cells), np.float32) if zones is None else zones,
        ).take(timed)

    def recordings(self, rows: Rows) -> Iterator[Recording]:
        """A recording, or its next piece, for each subject in the rows."""
        present = np.unique(rows.subjects)
        for code in present.tolist():
            own = rows if len(present) == 1 else rows.take(rows.subjects == code)
            subject = self.subjects.names[code] if code >= 0 else self._wearer
            if len(own.times) > 1 or code in self._found:
                yield self._recording(own, code, subject)

    def _recording(self, rows: Rows, code: int, subject: str) -> Recording:
        clock, sensors = self.clock, triads(self.channels)
        local = clock.notation != "number" and not clock.zoned
        fresh = Sequencer(
            clock.origin % (3600 * 10**9) / 1e9 if local else None, clock.notation == "time"
        )
        sequencer, earlier = self._found.setdefault(code, (fresh, None))
        holes = np.isnan(rows.samples)
        # Sensors that take turns in the rows are ordered one by one, and then merged.
        apart = len(sensors) > 1 and any(
            0.1 < holes[:, axes].any(1).mean() < 1 for axes in sensors.values()
        )
        parts = []
        for columns in sensors.values() if apart else [list(range(len(self.channels)))]:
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
        settled = (
            earlier.units
            if earlier
            else units.settle(
                recording.channels,
                list(recording.units),
                recording.samples,
                recording.rate_hz,
                self.options.units,
            )
        )
        recording = replace(recording, units=settled)
        self._found[code] = (
            sequencer,
            replace(
                recording, samples=recording.samples[:0].copy(), times=np.empty(0), labels=None
            ),
        )
        return recording


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> None:
    """Loggers write zeros while they sleep; an accelerometer that is awake
    never reads just that.
    """
    for stem, axes in triads(channels).items():
        if sensor_of(f"{stem}_x") == "acc":
            samples[(samples[:, axes] == 0).all(1)] = np.nan


def _one_with(role: str, columns: list[Column]) -> Column | None:
    """A column of names is better than one of ids."""
    found = [column for column in columns if column.role == role]
    return min(found, key=lambda column: "id" in naming.words(column.label), default=None)


def _sensor_named(text: str) -> str:
    sensor, rest = naming.sensor_in(naming.words(text))
    return "" if {"uncalibrated", "vector"} & set(rest) else sensor


def _kind_column(
    head: Cells, columns: list[Column], axes: list[Column]
) -> tuple[int, list[str]] | None:
    """In a table of bare x, y and z: the column that says which sensor each row is from."""
    if len(axes) != 3 or columns[axes[0].index].sensor:
        return None
    for column in columns:
        if (
            not column.role
            and not head.is_numeric(column.index)
            and not pa.types.is_nested(head.columns[column.index].type)
        ):
            named = {_sensor_named(kind) for kind in head.words(column.index)[1][:50]}
            if sensors := [sensor for sensor in SENSOR_UNITS if sensor in named]:
                return column.index, sensors
    return None


def _guess_names(head: Cells, preamble: list[list[str]]) -> list[str]:
    """For a table without a header."""
    names = [""] * len(head.columns)
    numeric = [column for column in range(len(names)) if head.is_numeric(column)]
    for column in range(len(names)):
        first = str(head.columns[column][0])
        if column not in numeric and re.search(r"\d:\d|\d[-/.]\d+[-/.]\d", first):
            names[column] = "time" if ":" in first else "date"
    for column in numeric[:1] + numeric[-1:] if "time" not in names and len(head) > 2 else ():
        steps = np.diff(head.numbers(column, f"column {column + 1}")[:5000])
        if np.mean(steps >= 0) > 0.97 and np.nansum(steps) > 0 and len(numeric) > 3:
            names[column] = "time"
            numeric.remove(column)
            break
    described = naming.from_preamble(preamble, len(numeric))
    for column, name in zip(numeric, described or naming.from_values(head, numeric), strict=True):
        names[column] = name
    if described is None:
        warnings.warn(
            f"has no header; its columns were taken for {','.join(n or '-' for n in names)} (the "
            "option columns overrides this)",
            stacklevel=1,
        )
    return names
