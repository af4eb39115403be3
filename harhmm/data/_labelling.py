"""Give a recording its labels, from a file of labels or from its path."""

import warnings
from pathlib import Path

import numpy as np

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm._options import ReadOptions
from harhmm.data._reader import annotations, tables
from harhmm.data._reader.labels import Intervals, intervals_for
from harhmm.data._recording import UNLABELLED, Recording
from harhmm.data._sessions import Session


class Labeller:
    """Labels the pieces of one recording. Unless `labelled`, no file of labels is read."""

    def __init__(self, session: Session, options: ReadOptions, labelled: bool) -> None:
        self._session, self._options = session, options
        self._labels = Path(options.labels) if options.labels else session.labels
        self._labels = self._labels if labelled else None
        self._intervals: Intervals | None = None
        self._any_labelled = False

    def applied(self, piece: Recording, is_last: bool) -> Recording:
        session, given = self._session, bool(self._options.labels)
        if self._labels is None or (piece.labels is not None and not given):
            return piece
        exclusive = given or not session.shares_labels
        try:
            with tables.prefix_messages(self._labels):
                if self._intervals is None:
                    table = annotations.read(self._labels, self._options.encoding)
                    self._intervals = intervals_for(piece, table, self._options, exclusive)
                piece = self._intervals.applied(piece)
                self._any_labelled |= bool(np.any(piece.labels != UNLABELLED))
                if is_last and not self._any_labelled and (self._intervals.codes >= 0).any():
                    raise (InputError if exclusive else NoSensorsError)(
                        f"none of its intervals lies within {piece.name}; they must be in that "
                        "file's own time"
                    )
        except InputError as error:
            is_export = session.optional and len(session.files) > 1
            if given or not (is_export or isinstance(error, NoSensorsError)):
                raise
            if not isinstance(error, TooFewRowsError):
                warnings.warn(f"{error}; passed over", stacklevel=1)
            self._labels = None
        return piece
