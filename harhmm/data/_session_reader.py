"""Read the sessions that a user passes together, so that each may learn from the others."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, counted
from harhmm._options import ReadOptions
from harhmm.data import _subjects
from harhmm.data._reader import annotations, evidence, files, tables, units
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.labels import Intervals, intervals_for
from harhmm.data._reader.merge import merge
from harhmm.data._reader.parser import blank_idle_rows
from harhmm.data._reader.spacing import Pacer
from harhmm.data._recording import UNLABELLED, Recording
from harhmm.data._sessions import Session, may_hold_samples, names_a_sensor

_MOST_SURVEYED, _ENOUGH_WITNESSES = 60, 8


def _pass_over(error: InputError) -> None:
    warnings.warn(f"{error}; passed over", stacklevel=1)


class SessionReader:
    """Turns sessions into recordings.

    Args:
        sessions: all that were passed together. Those of one layout tell each other's units.
        whole: if False, a long recording comes in pieces.
        labelled: whether to read files of labels.
    """

    def __init__(
        self,
        sessions: list[Session],
        options: ReadOptions,
        whole: bool = True,
        labelled: bool = True,
    ) -> None:
        self._options, self._whole, self._labelled = options, whole, labelled
        # From all over the corpus, and not just its first subject.
        order = np.random.default_rng(0).permutation(len(sessions))[:_MOST_SURVEYED]
        self._unsurveyed = [sessions[number] for number in order] if len(sessions) > 1 else []
        self._verdicts: dict[Any, list[units.Verdict]] = defaultdict(list)

    def read(self, session: Session) -> Iterator[Iterator[Recording]]:
        """For each subject in the session, the pieces of the recording."""
        try:
            yield from self.finish(self._drafts(session, self._whole), session)
        except InputError as error:
            if not (session.optional and self._is_side_file(session.files[0], error)):
                raise
            _pass_over(error)

    def finish(self, drafts: Iterable[Draft], session: Session) -> Iterator[Iterator[Recording]]:
        """The same, from a session's drafts."""
        wanted, empty = self._options.subject, True
        states: dict[tuple[str, str], _Finisher] = {}
        for key, pieces in groupby(drafts, lambda draft: (draft.subject, draft.name)):
            if wanted is None or key[0].casefold() in ("", str(wanted).casefold()):
                empty = False
                state = states.setdefault(key, _Finisher(session, self._options, self._labelled))
                yield state.pieces(pieces, self._shown_by_others)
        if empty:
            raise InputError(f"{session.name}: has no rows of subject {wanted}")

    @staticmethod
    def _is_side_file(file: Path, error: InputError) -> bool:
        if isinstance(error, NoSensorsError):
            return isinstance(error, TooFewRowsError) or not names_a_sensor(file)
        return not may_hold_samples(file)

    def _drafts(self, session: Session, whole: bool) -> Iterator[Draft]:
        """What the session's files state. Those of several sensors are merged."""

        def drafts(file: Path, whole: bool) -> Iterator[Draft]:
            return tables.named(
                file, files.recordings(file, self._options, whole, session.optional)
            )

        if len(session.files) == 1:
            yield from drafts(session.files[0], whole)
            return
        by_subject = defaultdict(list)
        for file in session.files:
            try:
                for part in drafts(file, True):
                    by_subject[part.subject].append(part)
            except NoSensorsError as error:  # loggers write a file even for a sensor that was off
                _pass_over(error)
        if not by_subject:
            raise InputError(f"{session.name}: none of its files has samples")
        yield from tables.named(session.name, map(merge, by_subject.values()))

    def _shown_by_others(self, draft: Draft, stem: str) -> str:
        """The unit of a sensor on which the sessions of this layout agree, if any."""
        verdicts = self._verdicts[draft.layout, draft.channels, draft.units, stem]
        while self._unsurveyed and len(verdicts) < _ENOUGH_WITNESSES:
            self._survey(self._unsurveyed.pop())
        return evidence.agreed(verdicts)

    def _survey(self, session: Session) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its notes and faults come when it is read
            try:
                draft = next(self._drafts(session, whole=False))
                stated = evidence.stated_units(draft.channels, draft.units, self._options.units)
            except InputError:
                return
        for stem, verdict in units.shown(draft, *stated).items():
            if verdict.certain:
                self._verdicts[draft.layout, draft.channels, draft.units, stem].append(verdict)


class _Finisher:
    """Gives one recording its units, subject and labels. Its first piece decides for the rest."""

    def __init__(self, session: Session, options: ReadOptions, labelled: bool) -> None:
        self._session, self._options = session, options
        self._labels = Path(options.labels) if options.labels else session.labels
        self._labels = self._labels if labelled else None
        self._units: evidence.Units | None = None
        self._intervals: Intervals | None = None
        self._pacer = Pacer(options.rate_hz) if options.rate_hz else None
        self._reached = False

    def pieces(
        self, drafts: Iterator[Draft], peers: Callable[[Draft, str], str]
    ) -> Iterator[Recording]:
        for draft, following in _with_next(drafts):
            name = self._name(draft)
            with tables.naming(name):
                piece = self._converted(draft, name, partial(peers, draft))
            piece = self._with_labels(piece, is_last=following is None)
            with tables.naming(name):
                piece = piece if self._pacer is None else self._pacer.paced(piece)
            yield piece

    def _name(self, draft: Draft) -> str:
        files = self._session.files
        is_sheet = len(files) == 1 and draft.name != str(files[0])
        return draft.name if is_sheet else self._session.name

    def _subject(self, draft: Draft) -> tuple[str, str]:
        session, options = self._session, self._options
        if options.subject_pattern is not None:
            return _subjects.from_pattern(options.subject_pattern, session.path)
        if draft.subject:
            return draft.subject, draft.subject_from
        if options.subject is not None:
            return str(options.subject), "the option subject"
        return session.subject, session.subject_from

    def _converted(self, draft: Draft, name: str, peers: evidence.Peers) -> Recording:
        if idle := blank_idle_rows(draft.channels, draft.samples):
            warnings.warn(f"{counted(idle)} of exact zeros count as a gap", stacklevel=1)
        self._units = self._units or evidence.units_of(draft, self._options.units, peers)
        subject, origin = self._subject(draft)
        recording = evidence.in_units(draft.finished(), self._units)
        return replace(recording, name=name, subject=subject, subject_from=origin)

    def _with_labels(self, piece: Recording, is_last: bool) -> Recording:
        session, given = self._session, bool(self._options.labels)
        if self._labels is None or (piece.labels is not None and not given):
            return piece
        alone = given or not session.shares_labels
        try:
            with tables.naming(self._labels):
                if self._intervals is None:
                    table = annotations.read(self._labels, self._options.encoding)
                    self._intervals = intervals_for(piece, table, self._options, alone)
                piece = self._intervals.applied(piece)
                self._reached |= bool(np.any(piece.labels != UNLABELLED))
                if is_last and not self._reached and (self._intervals.codes >= 0).any():
                    raise (InputError if alone else NoSensorsError)(
                        f"none of its intervals lies within {piece.name}; they must be in that "
                        "file's own time"
                    )
        except InputError as error:
            is_export = session.optional and len(session.files) > 1
            if given or not (is_export or isinstance(error, NoSensorsError)):
                raise
            if not isinstance(error, TooFewRowsError):
                _pass_over(error)
            self._labels = None
        return piece


def _with_next(items: Iterator[Draft]) -> Iterator[tuple[Draft, Draft | None]]:
    item = next(items, None)
    while item is not None:
        following = next(items, None)
        yield item, following
        item = following
