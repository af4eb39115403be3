"""The configured data set: its subjects and labels first, and then its windows."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
import torch

from harhmm._config.targets import TARGET, check_options, imported
from harhmm._errors import InputError, UnreadableFilesError
from harhmm._io.progress import print_table, progress
from harhmm.data import (
    Bouts,
    Recording,
    RoughLabels,
    Subjects,
    Windows,
    activity_index,
    matching_subjects,
    natural_order,
)
from harhmm.experiments._config import Config
from harhmm.features import (
    FeatureExtractor,
    FeatureSettings,
    complete_settings,
    extractor_with,
    training_corpus,
    typical_rate,
)
from harhmm.training import ProcessGroup

_ABOUT_SUBJECTS = ("subjects", "test_subjects")
_KEPT_BYTES = 256 << 20  # of samples; a larger data set is read again for its features


class Data:
    """Reads the data set. Its windows come on request, since they follow the training labels."""

    def __init__(self, config: Config, group: ProcessGroup, device: torch.device) -> None:
        show = not group.rank
        self._config, self._group, self._device, self._show = config, group, device, show
        self._reader = imported(config.data.get(TARGET))
        given = {k: v for k, v in config.data.items() if k not in (TARGET, *_ABOUT_SUBJECTS)}
        check_options(self._reader, given, "data")
        self._options = given | {"path": None if given.get("path") is None else str(given["path"])}
        self._kept: list[Recording] | None = []
        self._bouts: list[tuple[str, Bouts]] = []
        self._rough: list[RoughLabels | None] = []
        self._unreadable: UnreadableFilesError | None = None
        self._latest: tuple[FeatureSettings, FeatureExtractor, list[Windows]] | None = None
        self._rates, self._bytes, self._seconds, subjects = list[float](), 0, 0.0, Subjects()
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
        if config.target is not None:
            names = natural_order(name for _, bouts in self._bouts for name in bouts.activities)
            activity_index(config.target, names, "target")
        wanted = config.data.get("subjects")
        self._subjects = (
            everyone if wanted is None else matching_subjects(wanted, everyone, "data.subjects")
        )

    def _note(self, recording: Recording) -> None:
        self._seconds += len(recording) / recording.rate_hz
        self._rates.append(recording.rate_hz)
        self._bouts.append((recording.subject, Bouts.of(recording)))
        self._rough.append(recording.rough_labels)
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
        """Return one empty window for each recording, which is enough to plan the folds."""
        blank = Windows.unlabelled(np.empty((1, 0)), np.zeros(1), np.ones(1))
        return [
            replace(
                blank,
                subject=subject,
                rough_labels=rough,
                labels=np.array([0 if len(bouts.labels) and not rough else -1]),
            )
            for (subject, bouts), rough in zip(self._bouts, self._rough, strict=True)
            if subject in self._subjects
        ]

    def windows(
        self, training: Collection[str] | None = None
    ) -> tuple[FeatureExtractor, list[Windows]]:
        """Compute all windows, of a size that suits the bouts of the `training` subjects or all."""
        labelled = (b for subject, b in self._bouts if training is None or subject in training)
        settings = complete_settings(
            self._config.features, labelled, typical_rate(self._rates or [1.0])
        )
        extractor = extractor_with(settings)
        extractor.with_samples = bool(self._config.model.encoder)
        if self._latest is None or self._latest[0] != settings:
            skip = bool(self._options.get("skip_unreadable"))
            with _silent_if(not self._show):
                corpus = training_corpus(
                    self._recordings(self._show),
                    extractor,
                    cached=self._config.cache,
                    seconds=self._seconds,
                    device=self._device,
                    skip_unreadable=skip,
                    share=(self._group.rank, self._group.size),
                    gather=self._group.all_gather,
                )
            if not any(map(len, corpus)):
                raise InputError("no recording has two samples in a row")
            self._latest = settings, extractor, [w for w in corpus if w.subject in self._subjects]
        return self._latest[1:]


def _silent_if(silent: bool) -> AbstractContextManager[object]:
    """Suppress warnings in all processes but the first, since each would give the same."""
    return warnings.catch_warnings(action="ignore") if silent else nullcontext()
