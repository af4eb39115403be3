"""Read several sessions together, so that one with unstated units can take them from the others."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm._options import ReadOptions
from harhmm.data import _subjects
from harhmm.data._labelling import Labeller
from harhmm.data._reader import evidence, files, tables, unit_inference
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.idle import IdleRows
from harhmm.data._reader.merge import merge
from harhmm.data._reader.spacing import Retimer
from harhmm.data._recording import Recording
from harhmm.data._sessions import Session, may_hold_samples, names_a_sensor
from harhmm.data._zones import Localizer, parse_zone

_MAX_SURVEYED, _ENOUGH_ESTIMATES = 60, 8


def _warn_skipped(error: InputError) -> None:
    warnings.warn(f"{error}; passed over", stacklevel=1)


class SessionReader:
    """Turns sessions into recordings.

    Args:
        sessions: all that were passed together. Those with one layout are assumed to share units.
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
        parse_zone(options.time_zone)  # an unknown one is refused before any file is read
        # A random sample covers the whole corpus, and not just its first subject.
        order = np.random.default_rng(0).permutation(len(sessions))[:_MAX_SURVEYED]
        self._unsurveyed = [sessions[number] for number in order] if len(sessions) > 1 else []
        self._estimates: dict[Any, list[unit_inference.UnitEstimate]] = defaultdict(list)

    def read(self, session: Session) -> Iterator[Iterator[Recording]]:
        """Yield, for each subject in the session, the pieces of the recording."""
        try:
            yield from self.finish(self._drafts(session, self._whole), session)
        except InputError as error:
            if not (session.optional and self._is_sidecar(session.files[0], error)):
                raise
            _warn_skipped(error)

    def finish(self, drafts: Iterable[Draft], session: Session) -> Iterator[Iterator[Recording]]:
        """Turn a session's drafts into recordings, and yield each subject's pieces."""
        wanted, empty = self._options.subject, True
        builders: dict[tuple[str, str], _RecordingBuilder] = {}
        for key, pieces in groupby(drafts, lambda draft: (draft.subject, draft.name)):
            if wanted is None or key[0].casefold() in ("", str(wanted).casefold()):
                empty = False
                builder = builders.setdefault(
                    key, _RecordingBuilder(session, self._options, self._labelled)
                )
                yield builder.pieces(pieces, self._peer_unit)
        if empty:
            raise InputError(f"{session.name}: has no rows of subject {wanted}")

    @staticmethod
    def _is_sidecar(file: Path, error: InputError) -> bool:
        if isinstance(error, NoSensorsError):
            return isinstance(error, TooFewRowsError) or not names_a_sensor(file)
        return not may_hold_samples(file)

    def _drafts(self, session: Session, whole: bool) -> Iterator[Draft]:
        """Parse the session's files, and merge those of different sensors."""

        def drafts(file: Path, whole: bool) -> Iterator[Draft]:
            return tables.with_prefixed_messages(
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
                _warn_skipped(error)
        if not by_subject:
            raise InputError(f"{session.name}: none of its files has samples")
        yield from tables.with_prefixed_messages(session.name, map(merge, by_subject.values()))

    def _peer_unit(self, draft: Draft, stem: str) -> str:
        """Return the sensor's unit if the sessions with this layout agree on it, else ""."""
        estimates = self._estimates[draft.layout, draft.channels, draft.units, stem]
        while self._unsurveyed and len(estimates) < _ENOUGH_ESTIMATES:
            self._survey(self._unsurveyed.pop())
        return evidence.consensus(estimates)

    def _survey(self, session: Session) -> None:
        """Estimate units from the session's first piece, and keep the certain estimates."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are reported when the session itself is read
            try:
                draft = next(self._drafts(session, whole=False))
                stated = evidence.stated_units(draft.channels, draft.units, self._options.units)
            except InputError:
                return
        for stem, estimate in unit_inference.from_values(draft, *stated).items():
            if estimate.certain:
                self._estimates[draft.layout, draft.channels, draft.units, stem].append(estimate)


class _RecordingBuilder:
    """Gives one recording its units, subject and labels. Its first piece decides for the rest."""

    def __init__(self, session: Session, options: ReadOptions, labelled: bool) -> None:
        self._session, self._options = session, options
        self._labeller = Labeller(session, options, labelled)
        self._units: evidence.Units | None = None
        self._idle_rows = IdleRows(options.idle_sleep)
        self._localizer = Localizer(parse_zone(options.time_zone))
        self._retimer = Retimer(options.rate_hz) if options.rate_hz else None

    def pieces(
        self, drafts: Iterator[Draft], peer_unit: Callable[[Draft, str], str]
    ) -> Iterator[Recording]:
        for draft, following in _with_next(drafts):
            name = self._name(draft)
            with tables.prefix_messages(name):
                piece = self._to_recording(draft, name, partial(peer_unit, draft))
            piece = self._labeller.applied(piece, is_last=following is None)
            with tables.prefix_messages(name):
                piece = piece if self._retimer is None else self._retimer.retime(piece)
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

    def _to_recording(self, draft: Draft, name: str, peer_unit: evidence.PeerUnit) -> Recording:
        self._idle_rows.replace(draft.channels, draft.samples)
        self._units = self._units or evidence.infer_units(draft, self._options.units, peer_unit)
        subject, origin = self._subject(draft)
        recording = evidence.in_units(draft.to_recording(), self._units)
        recording = self._localizer.applied(recording)
        return replace(recording, name=name, subject=subject, subject_from=origin)


def _with_next(items: Iterator[Draft]) -> Iterator[tuple[Draft, Draft | None]]:
    item = next(items, None)
    while item is not None:
        following = next(items, None)
        yield item, following
        item = following
