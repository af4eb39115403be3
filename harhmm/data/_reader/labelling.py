"""Give a recording its labels, from a file of labels or from its path."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, counted, prefix_messages
from harhmm._types import Array
from harhmm.data._reader import subjects
from harhmm.data._reader.archives import shown
from harhmm.data._reader.discover import Session
from harhmm.data._reader.labels.formats import read_labels
from harhmm.data._reader.labels.intervals import Fit, Intervals, Owner, intervals_for, rows_of
from harhmm.data._reader.labels.label_table import Annotations
from harhmm.data._reader.labels.label_times import positions
from harhmm.data._reader.names import Vocabulary
from harhmm.data._recording import MAX_OFFSET_S, UNLABELLED, Bouts, Recording, RoughLabels

_FILE_OPTIONS = ("label_columns", "label_time_unit", "label_tier")


def _with_marks(piece: Recording, fit: Fit, places: Array) -> Recording:
    """Take the start of each interval for a moment within a bout."""
    intervals = fit.intervals
    inside = (places[0] <= intervals.times[0]) & (intervals.times[0] <= places[-1])
    if len(inside) and not inside.any():
        raise fit.refusal(piece, "marks", intervals.rows[0])
    if lost := int((~inside).sum()):
        warnings.warn(f"{counted(lost, 'mark')} outside the recording left out", stacklevel=1)
    if lost := int((inside & (intervals.codes < 0)).sum()):
        warnings.warn(f"{counted(lost, 'mark')} without an activity left out", stacklevel=1)
    inside &= intervals.codes >= 0
    marks = np.interp(intervals.times[0][inside], places, piece.times)
    if len(twice := np.flatnonzero(np.diff(marks) == 0)):
        raise InputError(f"has two marks at {piece.clock.show(marks[twice])[0]}; remove one")
    rough = RoughLabels(intervals.codes[inside], marks) if inside.any() else None
    return replace(piece, labels=None, rough_labels=rough)


def _with_intervals(piece: Recording, intervals: Intervals, places: Array) -> Recording:
    """Keep the bouts as far beyond the recording's ends as an offset could bring them in."""
    if (np.diff(places) <= 0).any():  # a local clock that was set back
        return piece
    reach, ends = np.array([-MAX_OFFSET_S, MAX_OFFSET_S]), [0, -1]
    per_second = piece.rate_hz if intervals.times.axis == "samples" else 1
    times = np.insert(piece.times, [0, len(piece)], piece.times[ends] + reach)
    places = np.insert(places, [0, len(piece)], places[ends] + reach * per_second)
    edges = np.unique(np.clip(intervals.times[:2], *places[ends]))
    labels = np.append(intervals.labels_at((edges[:-1] + edges[1:]) / 2), UNLABELLED)
    changes = np.diff(labels, prepend=UNLABELLED) != 0
    edges, labels = np.interp(edges[changes], places, times), labels[changes][:-1]
    named = labels != UNLABELLED
    bouts = Bouts(edges[:-1][named], edges[1:][named], labels[named], piece.activities)
    return replace(piece, label_intervals=bouts)


def _with_order(piece: Recording, table: Annotations, owner: Owner) -> Recording:
    indices, names = table.cells.categories(table.columns["activity"].place)
    vocabulary = Vocabulary()
    codes = vocabulary.codes(indices[rows_of(piece, owner, table) & (indices >= 0)], names)
    rough = RoughLabels(codes[codes >= 0]) if (codes >= 0).any() else None
    return replace(piece, labels=None, activities=tuple(vocabulary.names), rough_labels=rough)


class Labeller:
    """Labels the pieces of one recording. Unless `labelled`, it leaves them as they are."""

    def __init__(self, session: Session, options: ReadOptions, labelled: bool) -> None:
        self._session, self._options, self._labelled = session, options, labelled
        self._fit: Fit | None = None

    def applied(self, piece: Recording, is_last: bool) -> Recording:
        """Label the next piece. After the last, report labels that do not fit the recording."""
        if not self._labelled:
            return piece
        options, piece = self._options, self._read(piece, is_last)
        if options.label_offset_s and self._fit is None and piece.labels is not None:
            times = piece.times - options.label_offset_s  # of a column, whose labels move with it
            sources = np.searchsorted(piece.times, times - 0.5 / piece.rate_hz)
            sources[times < piece.times[0] - 0.5 / piece.rate_hz] = len(piece)
            piece = replace(piece, labels=np.append(piece.labels, UNLABELLED)[sources])
        if options.label_kind in ("marks", "order") and piece.labels is not None:
            bouts = Bouts.of(piece)
            marks = (bouts.starts + bouts.ends) / 2 if options.label_kind == "marks" else None
            rough = RoughLabels(bouts.labels, marks) if len(bouts.labels) else None
            piece = replace(piece, labels=None, rough_labels=rough)
        return replace(piece, unknown_offset=True) if options.label_offset == "auto" else piece

    def _read(self, piece: Recording, is_last: bool) -> Recording:
        options = self._options
        if options.labels and options.label_from:
            raise InputError("give either the option labels or label_from, not both")
        if options.labels:
            return self._from_file(piece, Path(options.labels).expanduser(), is_last)
        if options.label_from:
            labels = np.zeros(len(piece), np.int32)
            activity = self._activity(options.label_from)
            piece = replace(piece, labels=labels, activities=(activity,))
            name = Path(self._session.path).name.partition(".")[0]
            if is_last and options.label_from == "file" and name.removeprefix(activity).isdecimal():
                warnings.warn(
                    f"{self._session.name}: the final number of its name is read as a take; if it "
                    "is part of the activity, give label_from='([^/.]+)[^/]*$'",
                    stacklevel=1,
                )
        elif piece.labels is None and self._session.labels:
            return self._from_neighbour(piece, self._session.labels, is_last)
        for name in _FILE_OPTIONS:
            if is_last and getattr(options, name) is not None:
                unused = f"no file of labels is read, so the option {name} does not apply"
                warnings.warn(f"{piece.name}: {unused}", stacklevel=1)
        return piece

    def _activity(self, label_from: str) -> str:
        """Find the activity in the path below the corpus, or else with the folder above it."""
        session, path = self._session, Path(self._session.path)
        if not session.files:
            raise InputError(f"{session.name}: has no path for the option label_from")
        if label_from == "file" and len(session.files) > 1:  # without the names of the sensors
            first, *others = (re.split(r"[ _-]", f.name.partition(".")[0]) for f in session.files)
            shared = [word for word in first if all(word in other for other in others)]
            path = path.with_name("_".join(shared) + ".csv")
        above = Path(session.name if session.optional else session.files[0]).absolute().parent.name
        with suppress(InputError):
            return subjects.activity_from_path(label_from, path)
        with prefix_messages(session.name):
            return subjects.activity_from_path(
                label_from, path if path.parent.name else above / path
            )

    def _from_neighbour(self, piece: Recording, file: Path, is_last: bool) -> Recording:
        """Use a file that was found beside the recording, unless it is about something else."""
        session = self._session
        try:
            return self._from_file(piece, file, is_last)
        except InputError as error:
            is_export = session.optional and len(session.files) > 1
            if not (is_export or isinstance(error, NoSensorsError)):
                raise
            if not isinstance(error, TooFewRowsError):
                warnings.warn(f"{error}; passed over", stacklevel=1)
            self._labelled = False
            return piece

    def _from_file(self, piece: Recording, file: Path, is_last: bool) -> Recording:
        options = self._options
        moved = replace(piece, times=piece.times - options.label_offset_s)  # to the labels' clock
        with prefix_messages(shown(file)):
            if options.label_kind == "order":
                return _with_order(piece, read_labels(file, options), self._owner(piece))
            if self._fit is None:
                table, owner = read_labels(file, options), self._owner(piece)
                intervals = intervals_for(piece, is_last, owner, table, options)
                self._fit = Fit(table, intervals, owner.exclusive, options.label_offset_s)
                self._columns = table.columns
            intervals = self._fit.intervals
            places = positions(moved, intervals.times.axis, self._fit.n_samples)
            if intervals.times.axis == "samples":
                places = places - options.label_offset_s * piece.rate_hz
            labels = intervals.labels_at(places)
            piece = replace(piece, labels=labels, activities=intervals.activities)
            self._fit.add(piece, places, labels)
            if options.label_kind == "marks" and not {"end", "duration"} & set(self._columns):
                return _with_marks(piece, self._fit, places)
            if is_last:
                self._fit.report(piece)
            is_whole = is_last and self._fit.n_samples == len(piece)
            if options.label_offset == "auto" and is_whole and len(intervals.codes):
                return _with_intervals(piece, intervals, places)
        return piece

    def _owner(self, piece: Recording) -> Owner:
        session = self._session
        paths = [piece.name, *(str(file.absolute()) for file in session.files)]
        is_guessed = piece.subject_from in ("", subjects.FILE_NAME, subjects.FOLDER_NAME)
        exclusive = bool(self._options.labels) or not session.shares_labels
        return Owner(paths if session.files else [], not is_guessed, exclusive)
