"""Report labels that do not fit their recording."""

import re
import warnings

import numpy as np

from harhmm._errors import InputError, NoSensorsError, counted
from harhmm._types import Array
from harhmm.data._reader.label_table import Annotations
from harhmm.data._reader.label_times import TWO_PARTS
from harhmm.data._reader.labels import Intervals
from harhmm.data._recording import UNLABELLED, Recording

_LEAST_SHARE = 0.02  # of the samples; fewer labelled ones suggest a wrong unit


class Fit:
    """Compares the intervals from a table with the pieces of a recording.

    Unless the table is `exclusive` to that recording, intervals outside it are expected.
    """

    def __init__(
        self, table: Annotations, intervals: Intervals, exclusive: bool, offset_s: float
    ) -> None:
        self._offset = f", and moved by the label_offset of {offset_s:g} s" * bool(offset_s)
        self._table, self.intervals, self._exclusive = table, intervals, exclusive
        self.n_samples = self._n_labelled = 0
        self._low, self._high, self._first_time = np.inf, -np.inf, np.inf

    def add(self, piece: Recording, places: Array, labels: Array) -> None:
        """Count a piece, whose samples lie at these places on the intervals' axis."""
        self.n_samples += len(piece)
        self._n_labelled += int((labels != UNLABELLED).sum())
        self._low = min(self._low, places.min(initial=np.inf))
        self._high = max(self._high, places.max(initial=-np.inf))
        self._first_time = min(self._first_time, piece.times.min(initial=np.inf))

    def report(self, last: Recording) -> None:
        """Refuse labels that all miss the recording. Warn if some do, or if they cover little."""
        named = self.intervals.codes != UNLABELLED
        if not named.any():
            warnings.warn(f"has no labels for {last.name}", stacklevel=1)
            return
        starts, ends = (times[named] for times in self.intervals.times[:2])
        rows = self.intervals.rows[named]
        if not self._n_labelled:
            raise self.refusal(last, "intervals", rows[0])
        outside = (ends <= self._low) | (starts > self._high)
        closed = np.isfinite(ends)
        within = ends.clip(self._low, self._high) - starts.clip(self._low, self._high)
        if self._exclusive and outside.any():
            row, count = rows[outside.argmax()], int(outside.sum())
            misfit = f"{count:,} of its {counted(len(rows), 'interval')} "
            misfit += f"{'lies' if count == 1 else 'lie'} outside"
        elif self._exclusive and 2 * within[closed].sum() < (ends - starts)[closed].sum():
            row = rows[np.where(closed, ends - starts - within, 0).argmax()]
            misfit = "most of the labelled time lies outside"
        elif (share := self._n_labelled / self.n_samples) < _LEAST_SHARE:
            row, misfit = rows[0], f"its labels cover only {100 * share:.2g}% of"
        else:
            return
        warnings.warn(f"{misfit} {last.name}{self._details(row, last)}", stacklevel=1)

    def refusal(self, last: Recording, kind: str, row: int) -> InputError:
        """Make the error for labels that all miss the recording, with `row` as the example."""
        return (InputError if self._exclusive else NoSensorsError)(
            f"none of its {kind} lies within {last.name}{self._details(row, last)}"
        )

    def _details(self, row: int, last: Recording) -> str:
        """Set the recording's times beside a row's, and name the options that may help."""
        cells, columns = self._table.cells, self._table.columns
        begins, ends = last.clock.show(np.array([self._first_time, last.times[-1]]))
        parts = (
            cells.text(columns[r].place)[row].as_py() for r in ("date", "start") if r in columns
        )
        shown = " ".join(filter(None, parts))
        options = "date_order and time_zone"
        if cells.is_numeric(columns["start"].place):
            options = "label_time_unit and label_columns"
        elif re.match(TWO_PARTS, shown):
            options = "label_time_unit and time_zone"
        return (
            f", which runs from {begins} to {ends}; {cells.row_word} {cells.rows[row]} starts at "
            f"{shown}, read as {self.intervals.times.reading}{self._offset}. The options "
            f"{options} change that reading"
        )
