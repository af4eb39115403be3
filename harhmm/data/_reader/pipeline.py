"""Take sessions through the stages of the reader: parse, resolve units, localise and label."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import (
    InputError,
    NoSensorsError,
    TooFewRowsError,
    prefix_messages,
    with_prefixed_messages,
)
from harhmm._types import Array
from harhmm.data._broken import IdleRows, without_saturation
from harhmm.data._reader import subjects
from harhmm.data._reader.archives import shown
from harhmm.data._reader.convert import table_drafts
from harhmm.data._reader.discover import Session, may_hold_samples, names_a_sensor
from harhmm.data._reader.draft import Draft, Heading, opened_as_known
from harhmm.data._reader.formats import TABLE_OPTIONS, TEXT_OPTIONS, format_of
from harhmm.data._reader.labelling import Labeller
from harhmm.data._reader.merge import merge
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Table, memory_table
from harhmm.data._reader.times.order import Retimer
from harhmm.data._reader.times.zones import Localizer, parse_zone
from harhmm.data._reader.units import evidence, unit_inference
from harhmm.data._recording import KnownLayout, Recording

_MAX_SURVEYED, _ENOUGH_ESTIMATES = 60, 8


def _warn_skipped(error: InputError) -> None:
    warnings.warn(f"{error}; passed over", stacklevel=1)


class InMemory(NamedTuple):
    """A DataFrame or an array, which is read like a session."""

    table: Any

    @property
    def session(self) -> Session:
        """Its name, and no files."""
        return Session(type(self.table).__name__, [])


Source = Session | InMemory


class SessionReader:
    """Turns sessions into recordings. One with unstated units can take them from the others.

    Args:
        sources: all that were passed together. Those with one layout are assumed to share units.
        whole: if False, a long recording comes in pieces.
        labelled: whether to read files of labels.
        known: the layouts of a model's training files. A source with one is read alike.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        options: ReadOptions,
        whole: bool = True,
        labelled: bool = True,
        known: Sequence[KnownLayout] = (),
    ) -> None:
        self._options, self._whole, self._labelled, self._known = options, whole, labelled, known
        parse_zone(options.time_zone)  # an unknown one is refused before any file is read
        # A random sample covers the whole corpus, and not just its first subject.
        order = np.random.default_rng(0).permutation(len(sources))[:_MAX_SURVEYED]
        self._unsurveyed, self._is_alone = [sources[n] for n in order], len(sources) == 1
        self._estimates: dict[Any, list[unit_inference.UnitEstimate]] = defaultdict(list)

    def read(self, source: Source) -> Iterator[Iterator[Recording]]:
        """Yield, for each subject in the source, the pieces of the recording."""
        session = source.session if isinstance(source, InMemory) else source
        try:
            yield from self._recordings(*self._open(source, self._whole), session)
        except InputError as error:
            if not (session.optional and self._is_sidecar(session.files[0], error)):
                raise
            is_close = may_hold_samples(session.files[0])  # only then does the error's advice help
            _warn_skipped(error if is_close else InputError(str(error).partition("; name them")[0]))

    def _open(self, source: Source, whole: bool) -> tuple[Iterator[Draft], ReadOptions]:
        """Begin to parse a source. Return its drafts, and the options that apply to it."""

        def parse(options: ReadOptions) -> tuple[Iterator[Draft], Heading]:
            drafts = _parse(source, options, whole)
            first = next(drafts)
            return chain(iter([first]), drafts), first.heading

        name = (source.session if isinstance(source, InMemory) else source).name
        return opened_as_known(parse, self._options, self._known, f"{name}: ")

    def _recordings(
        self, drafts: Iterable[Draft], options: ReadOptions, session: Session
    ) -> Iterator[Iterator[Recording]]:
        wanted, empty = options.subject, True
        builders: dict[tuple[str, str], _RecordingBuilder] = {}
        for key, pieces in groupby(drafts, _identity):
            if wanted is None or key[0].casefold() in ("", str(wanted).casefold()):
                empty = False
                builder = builders.setdefault(
                    key, _RecordingBuilder(session, options, self._labelled, self._known)
                )
                yield builder.pieces(pieces, self._peer_unit)
        if empty:
            raise InputError(f"{session.name}: has no rows of subject {wanted}")

    @staticmethod
    def _is_sidecar(file: Path, error: InputError) -> bool:
        if isinstance(error, NoSensorsError):
            return isinstance(error, TooFewRowsError) or not names_a_sensor(file)
        return not may_hold_samples(file)

    def _peer_unit(self, draft: Draft, stem: str) -> str:
        """Return the sensor's unit if the recordings with this layout agree on it, else ""."""
        if self._is_alone and not draft.subject:  # otherwise the table may hold other subjects
            return ""
        estimates = self._estimates[draft.layout, draft.channels, draft.units, stem]
        while self._unsurveyed and len(estimates) < _ENOUGH_ESTIMATES:
            with warnings.catch_warnings(action="ignore"), suppress(InputError):
                self._survey(self._unsurveyed.pop())  # its faults are reported when it is read
        return evidence.consensus(estimates)

    def _survey(self, source: Source) -> None:
        """Keep the certain estimates of units from the first piece of a source's first subjects."""
        drafts, options = self._open(source, whole=False)
        seen = set[str]()
        for draft in islice(drafts, _ENOUGH_ESTIMATES):
            if draft.subject in seen:
                break
            seen.add(draft.subject)
            zeros = unit_inference.zeros_from_option(draft.channels, options.zero)
            centred = replace(draft, samples=evidence.without_zeros(draft.samples, zeros))
            stated = evidence.stated_units(draft.channels, draft.units, options.units)
            for stem, estimate in unit_inference.from_values(centred, *stated).items():
                if estimate.certain:
                    self._estimates[draft.layout, draft.channels, draft.units, stem] += [estimate]
            if not draft.subject:
                break


def _parse(source: Source, options: ReadOptions, whole: bool) -> Iterator[Draft]:
    """Parse a table, or a session's files, and merge those of different sensors."""
    if isinstance(source, InMemory):
        with prefix_messages(name := source.session.name):
            _note_unused_options(options, TABLE_OPTIONS)
            drafts = list(table_drafts(memory_table(source.table), name, options))
        yield from drafts
        return

    def file_drafts(path: Path, whole: bool) -> Iterator[Draft]:
        return with_prefixed_messages(
            shown(path), _parse_file(path, options, whole, source.optional)
        )

    if len(source.files) == 1:
        yield from file_drafts(source.files[0], whole)
        return
    by_subject = defaultdict(list)
    for file in source.files:
        try:
            for part in file_drafts(file, whole=True):
                by_subject[part.subject].append(part)
        except NoSensorsError as error:  # loggers write a file even for a sensor that was off
            _warn_skipped(error)
    if not by_subject:
        raise InputError(f"{source.name}: none of its files has samples")
    yield from with_prefixed_messages(source.name, map(merge, by_subject.values()))


def _parse_file(path: Path, options: ReadOptions, whole: bool, in_folder: bool) -> Iterator[Draft]:
    """Yield a draft for each subject. Unless `whole`, a long recording comes in pieces."""
    file = File.at(path, in_folder)
    file_format = format_of(file)
    _note_unused_options(options, file_format.options)
    content = file_format.read(file, options)
    if isinstance(content, Table):
        yield from table_drafts(content, str(path), options, whole, needs_sensors=in_folder)
    elif whole:
        yield from (Draft.joined(list(pieces)) for _, pieces in groupby(content, _identity))
    else:
        yield from content


def _identity(draft: Draft) -> tuple[str, str]:
    """Return what the pieces of one recording have in common."""
    return draft.subject, draft.name


def _note_unused_options(options: ReadOptions, used: Sequence[str]) -> None:
    for name in (*TEXT_OPTIONS, *TABLE_OPTIONS):
        if name not in used and getattr(options, name) is not None:
            warnings.warn(f"the option {name} does not apply to this kind of data", stacklevel=1)


class _RecordingBuilder:
    """Gives one recording its units, subject and labels. Its first piece decides for the rest."""

    def __init__(
        self, session: Session, options: ReadOptions, labelled: bool, known: Sequence[KnownLayout]
    ) -> None:
        self._session, self._options, self._known = session, options, known
        self._zeros: Array | None = None
        self._read_as: KnownLayout | None = None
        self._labeller = Labeller(session, options, labelled)
        self._units: evidence.Units | None = None
        self._idle_rows = IdleRows(options.idle_sleep)
        self._localizer = Localizer(parse_zone(options.time_zone))
        self._retimer = Retimer(options.rate_hz) if options.rate_hz else None

    def pieces(
        self, drafts: Iterator[Draft], peer_unit: Callable[[Draft, str], str]
    ) -> Iterator[Recording]:
        """Take each draft through the stages that follow parsing."""
        for draft, following in pairwise(chain(drafts, [None])):
            assert draft is not None
            name = self._name(draft)
            with prefix_messages(name):
                piece = without_saturation(self._with_units(draft, partial(peer_unit, draft)))
                subject, origin = self._subject(draft)
                piece = self._localizer.applied(piece)
            piece = replace(piece, name=name, subject=subject, subject_from=origin)
            piece = self._labeller.applied(piece, is_last=following is None)
            if self._retimer is not None:
                with prefix_messages(name):
                    piece = self._retimer.retime(piece)
            yield piece

    def _name(self, draft: Draft) -> str:
        files = self._session.files
        is_sheet = len(files) == 1 and draft.name != str(files[0])
        return draft.name if is_sheet else self._session.name

    def _subject(self, draft: Draft) -> tuple[str, str]:
        session, options = self._session, self._options
        if options.subject_pattern is not None:
            return subjects.from_pattern(options.subject_pattern, session.path)
        if draft.subject:
            return draft.subject, draft.subject_from
        if options.subject is not None:
            return str(options.subject), "the option subject"
        return session.subject, session.subject_from

    def _with_units(self, draft: Draft, peer_unit: evidence.PeerUnit) -> Recording:
        self._idle_rows.replace(draft.channels, draft.samples)
        options = self._options
        if self._zeros is None:
            self._zeros = unit_inference.zeros_from_option(draft.channels, options.zero)
        draft = replace(draft, samples=evidence.without_zeros(draft.samples, self._zeros))
        if self._units is None:
            recalled = draft.heading.recalled_units(self._known, options)
            self._units, inferred = evidence.infer_units(
                draft, options.units, peer_unit, recalled=recalled
            )
            self._read_as = draft.heading.layout(options, inferred)
        recording = evidence.in_units(draft.to_recording(), self._units)
        return replace(recording, read_as=self._read_as)
