"""Give a recording its labels, from a file of labels or from its path."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm._options import ReadOptions
from harhmm.data import _subjects
from harhmm.data._reader import annotations, tables
from harhmm.data._reader.label_fit import Fit
from harhmm.data._reader.label_owners import Owner
from harhmm.data._reader.label_times import positions
from harhmm.data._reader.labels import intervals_for
from harhmm.data._recording import Recording
from harhmm.data._sessions import Session

_FILE_OPTIONS = ("label_columns", "label_time_unit", "label_tier")


class Labeller:
    """Labels the pieces of one recording. Unless `labelled`, it leaves them as they are."""

    def __init__(self, session: Session, options: ReadOptions, labelled: bool) -> None:
        self._session, self._options, self._labelled = session, options, labelled
        self._fit: Fit | None = None

    def applied(self, piece: Recording, is_last: bool) -> Recording:
        """Label the next piece. After the last, report labels that do not fit the recording."""
        options = self._options
        if not self._labelled:
            return piece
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
            return _subjects.activity_from_path(label_from, path)
        with tables.prefix_messages(session.name):
            return _subjects.activity_from_path(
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
        with tables.prefix_messages(file):
            if self._fit is None:
                table, owner = annotations.read(file, self._options), self._owner(piece)
                intervals = intervals_for(piece, is_last, owner, table, self._options)
                self._fit = Fit(table, intervals, owner.exclusive)
            intervals = self._fit.intervals
            places = positions(piece, intervals.times.axis, self._fit.n_samples)
            labels = intervals.labels_at(places)
            piece = replace(piece, labels=labels, activities=intervals.activities)
            self._fit.add(piece, places, labels)
            if is_last:
                self._fit.report(piece)
        return piece

    def _owner(self, piece: Recording) -> Owner:
        session = self._session
        paths = [piece.name, *(str(file.absolute()) for file in session.files)]
        is_guessed = piece.subject_from in ("", _subjects.FILE_NAME, _subjects.FOLDER_NAME)
        exclusive = bool(self._options.labels) or not session.shares_labels
        return Owner(paths if session.files else [], not is_guessed, exclusive)
