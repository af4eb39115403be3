"""Features for a model of your own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from harhmm._errors import InputError
from harhmm._settings import from_preset
from harhmm.data._bouts import Bouts
from harhmm.data._recording import Recording
from harhmm.data._windows import Windows, activity_key, natural_order, with_copies
from harhmm.features import _timing
from harhmm.features._extractor import Extractor, FeatureSettings


class FeatureExtractor:
    """Cuts recordings into windows, and computes the features of each, as a `Recognizer` does.

    The first recording that it meets sets the channels, units and rate; later ones are converted.

    Args:
        preset: "auto", "inertial", "basic", "per_channel" or "raw"; or changes to the first.
        changes: keys of the `features` section, such as `window_s`, `overlap` or `rate_hz`.

    Attributes:
        activities: what the labels count, in the order of their names; set by `fit`.

    Example:
        >>> import harhmm
        >>> recordings = list(harhmm.datasets.watch())[:2]
        >>> extractor = FeatureExtractor("basic", window_s=2.0).fit(recordings)
        >>> x, labels, lengths = extractor.batch(recordings)
        >>> x.shape[::2], len(extractor.activities)
        (torch.Size([2, 32]), 7)
    """

    def __init__(self, preset: str | Mapping[str, Any] = "auto", **changes: Any) -> None:
        if not isinstance(preset, str):
            changes = {**preset, **changes}
            preset = "auto"
        self.settings = from_preset(FeatureSettings, "features", preset, changes)
        self.activities: tuple[str, ...] = ()
        self._extractor: Extractor | None = None

    def __repr__(self) -> str:
        own = self.settings
        return f"FeatureExtractor({own.bank!r}, window_s={own.window_s}, overlap={own.overlap})"

    def fit(self, recordings: Iterable[Recording]) -> Self:
        """Take the channels of the first recording, and the activities and bouts of all.

        Args:
            recordings: those for training.

        Returns:
            The extractor itself.
        """
        if not (recordings := list(recordings)):
            raise InputError("there is no recording")
        names = {activity_key(a): a for recording in recordings[::-1] for a in recording.activities}
        self.activities = tuple(names[key] for key in natural_order(names))
        bouts = map(Bouts.of, recordings)
        settings = _timing.chosen(self.settings, bouts, recordings[0].rate_hz)
        self._extractor = Extractor.like(recordings[0], settings)
        return self

    def _windows(self, recording: Recording, copies: bool) -> list[Windows]:
        extractor = self._extractor
        assert extractor is not None
        windows = (
            extractor.training_windows(recording, self.settings, cached=False)
            if copies
            else extractor.windows(recording, any_length=True)
        )
        known = windows.relabelled(self.activities)
        if (lost := windows.labelled & ~known.labelled).any():
            name = windows.activities[windows.labels[lost.argmax()]]
            raise InputError(
                f"{recording.name}: the activity {name!r} is new; fit the extractor to it"
            )
        return with_copies([known])

    def __call__(self, recording: Recording) -> Windows:
        """Compute the windows of one recording.

        Args:
            recording: with the channels of the first.

        Returns:
            Their `features` [window, feature], `labels` [window] and `starts` in seconds [window].
        """
        if self._extractor is None:
            self.fit([recording])
        return self._windows(recording, copies=False)[0]

    def batch(
        self, recordings: Sequence[Recording], *, copies: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the windows of several recordings, as an `HMM` and an `HMMModule` take them.

        Args:
            recordings: each stretch between their gaps becomes one sequence.
            copies: whether to add the turned and paced copies that training uses.

        Returns:
            The features [batch, time, feature], the labels [batch, time], which are -1 where
            unknown and in the padding, and the lengths [batch].
        """
        if self._extractor is None:
            self.fit(recordings)
        corpus = [w for recording in recordings for w in self._windows(recording, copies) if len(w)]
        if not corpus:
            raise InputError("every recording is shorter than a window")
        lengths = np.concatenate([windows.lengths for windows in corpus])
        features, labels = (
            list(torch.from_numpy(np.concatenate(parts)).split(lengths.tolist()))
            for parts in zip(*((w.features, w.labels) for w in corpus), strict=True)
        )
        return (
            pad_sequence(features, True),
            pad_sequence(labels, True, -1),
            torch.from_numpy(lengths),
        )
