"""The configured data set: its subjects and labels first, and then its windows."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError, UnreadableFilesError
from harhmm._progress import print_table, progress
from harhmm.data._bouts import Bouts
from harhmm.data._recording import Recording
from harhmm.data._subjects import Subjects
from harhmm.data._windows import Windows, natural_order
from harhmm.experiments._config import Config
from harhmm.experiments._protocols import matching
from harhmm.features import FeatureSettings, training_corpus
from harhmm.features._extractor import Extractor
from harhmm.models._spec import TARGET, check_options, imported
from harhmm.training._processes import ProcessGroup

_ABOUT_SUBJECTS = ("subjects", "test_subjects")
_KEPT_BYTES = 256 << 20  # of samples; a larger data set is read again for its features


class Data:
    """Reads the data set. Its windows come on request, since they follow the training labels."""

    def __init__(self, config: Config, team: ProcessGroup) -> None:
        show = not team.rank
        self._config, self._team, self._show = config, team, show
        self._reader = imported(config.data.get(TARGET))
        own = {k: v for k, v in config.data.items() if k not in (TARGET, *_ABOUT_SUBJECTS)}
        check_options(self._reader, own, "data")
        self._options = own | {"path": None if own.get("path") is None else str(own["path"])}
        self._kept: list[Recording] | None = []
        self._bouts: list[tuple[str, Bouts]] = []
        self._unreadable: UnreadableFilesError | None = None
        self._latest: tuple[FeatureSettings, Extractor, list[Windows]] | None = None
        self._rate_hz, subjects = 1.0, Subjects()
        with progress("recordings", None, show) as advance, _silent_if(not show):
            try:
                for recording in subjects.watch(self._reader(**self._options)):
                    self._note(recording)
                    advance()
            except UnreadableFilesError as error:
                self._unreadable = error
        if self._unreadable is not None or not self._bouts:
            self.windows()  # which adds the files that do not fit the rest, and raises
        if show:
            print_table("Subjects (recordings)", subjects.facts())
        everyone = natural_order(subject for subject, _ in self._bouts)
        wanted = config.data.get("subjects")
        self._subjects = everyone if wanted is None else matching(wanted, everyone, "data.subjects")

    def _note(self, recording: Recording) -> None:
        if not self._bouts:
            self._rate_hz, self._bytes = recording.rate_hz, 0
        self._bouts.append((recording.subject, Bouts.of(recording)))
        self._bytes += recording.samples.nbytes + recording.times.nbytes
        self._kept = None if self._kept is None or self._bytes > _KEPT_BYTES else self._kept
        if self._kept is not None:
            self._kept.append(recording)

    def _recordings(self, show: bool) -> Iterator[Recording]:
        with progress("features", len(self._bouts), show) as advance:
            recordings = iter(self._reader(**self._options) if self._kept is None else self._kept)
            while True:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # the first reading gave them
                    if (recording := next(recordings, None)) is None:
                        break
                yield recording
                advance()
        if self._unreadable is not None:
            raise self._unreadable

    def outline(self) -> list[Windows]:
        """An empty window for each recording, labelled if that is: enough to plan folds."""
        blank = Windows.unlabelled(np.empty((1, 0)), np.zeros(1), np.ones(1))
        return [
            replace(blank, subject=subject, labels=np.array([0 if len(bouts.labels) else -1]))
            for subject, bouts in self._bouts
            if subject in self._subjects
        ]

    def windows(self, training: Collection[str] | None = None) -> tuple[Extractor, list[Windows]]:
        """Those of all recordings, cut to suit the `training` subjects' labels, or everyone's."""
        labelled = (b for subject, b in self._bouts if training is None or subject in training)
        extractor = Extractor._from_settings(self._config.features)
        extractor = extractor._for_bouts(labelled, self._rate_hz)
        settings = extractor.settings
        if self._latest is None or self._latest[0] != settings:
            skip = bool(self._options.get("skip_unreadable"))
            with _silent_if(not self._show):
                corpus = training_corpus(
                    self._recordings(self._show),
                    extractor,
                    cached=self._config.cache,
                    skip_unreadable=skip,
                    share=(self._team.rank, self._team.size),
                    gather=self._team.all_gather,
                )
            if not corpus:
                raise InputError("no recording has two samples in a row")
            self._latest = settings, extractor, [w for w in corpus if w.subject in self._subjects]
        return self._latest[1:]


def _silent_if(helper: bool) -> AbstractContextManager[object]:
    """The first process gives the notes that all would."""
    return warnings.catch_warnings(action="ignore") if helper else nullcontext()
