"""The feature extractor: how it is fitted, called and restored."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from harhmm._config.settings import from_preset
from harhmm._errors import InputError, require_range
from harhmm.data import (
    Bouts,
    KnownLayout,
    Recording,
    Windows,
    activity_key,
    natural_order,
    standard_unit,
    with_copies,
)
from harhmm.features._matching import match_recording, measure_gravity
from harhmm.features._settings import FeatureSettings, InputLayout, complete_settings
from harhmm.features._windowing import augmented_windows, windows_of

_WINDOW_SAMPLES = (8, 1_000_000)
N_COMPARED = 3  # recordings, so that a broken sensor in the first does not set the layout


class FeatureExtractor(InputLayout):
    """Cuts recordings into windows, and computes the features of each, as a `Recognizer` does.

    The first recording that it meets sets the channels, units and rate; later ones are converted.

    Args:
        preset: "auto", "inertial", "basic", "per_channel" or "raw"; or changes to the first.
        changes: keys of the `features` section, such as `window_s`, `overlap` or `rate_hz`.

    Attributes:
        activities: the names that the labels index, in sorted order. `fit` sets this and the rest.
        channels, units, rate_hz: the input that recordings are converted to.
        bank: the name of the feature bank, or None if the rows are features already.
        size, hop: a window's length and the step between windows, in samples at `rate_hz`.
        margin: samples of context on either side of a window, which the features see too. At a
            gap or an end, the signal is reflected to fill them.
        with_gravity: the accelerometers whose signal included gravity.
        with_samples: whether each window's features end with the samples of its middle hop, for a
            model with an encoder.
        known_layouts: the headers of the training files, and how those were read.

    Examples:
        >>> import harhmm
        >>> recordings = list(harhmm.datasets.watch())[:2]
        >>> extractor = FeatureExtractor("basic", window_s=2.0).fit(recordings)
        >>> x, labels, lengths = extractor.batch(recordings)
        >>> x.shape[::2], len(extractor.activities)
        (torch.Size([2, 32]), 7)
    """

    known_layouts: tuple[KnownLayout, ...] = ()

    def __init__(self, preset: str | Mapping[str, Any] = "auto", **changes: Any) -> None:
        if not isinstance(preset, str):
            changes = {**preset, **changes}
            preset = "auto"
        self.settings = from_preset(FeatureSettings, "features", preset, changes)
        self.settings.warn_of_unread_keys()
        self.activities: tuple[str, ...] = ()

    def __repr__(self) -> str:
        bank, window_s, overlap = self.settings.bank, self.settings.window_s, self.settings.overlap
        return f"FeatureExtractor({bank!r}, window_s={window_s}, overlap={overlap})"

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
        self.known_layouts = ()
        remember_layouts(self, (recording.read_as for recording in recordings))
        first = typical_recording(recordings[:N_COMPARED])
        if first.window_s is not None:
            self.channels, self.units = tuple(first.channels), tuple(first.units)
            self.rate_hz, self.bank, self.with_gravity = first.rate_hz, None, ()
            self.size, self.hop, self.margin = first.window_s * first.rate_hz, 1, 0
            return self
        settings = complete_settings(self.settings, map(Bouts.of, recordings), first.rate_hz)
        assert settings.window_s is not None
        assert settings.overlap is not None
        rate = settings.rate_hz or float(f"{first.rate_hz:.3g}")
        size = round(settings.window_s * rate)
        require_range(f"the samples in features.window_s at {rate:g} Hz", size, *_WINDOW_SAMPLES)
        self.with_gravity = _with_gravity(first)
        self.channels, self.rate_hz, self.bank = tuple(first.channels), rate, settings.bank
        self.units = tuple(map(standard_unit, first.channels, first.units))
        self.hop = max(1, round(size * (1 - settings.overlap)))
        self.margin = (size - self.hop) // 2 if settings.centred else 0
        self.size = size - 2 * self.margin
        return self

    def __call__(self, recording: Recording) -> Windows:
        """Compute the windows of one recording.

        Args:
            recording: with the channels of the first.

        Returns:
            Their `features` [window, feature], `labels` [window] and `starts` in seconds [window].
        """
        if not self.is_fitted:
            self.fit([recording])
        return labelled_windows(self, recording, augment=False)[0]

    def batch(
        self, recordings: Sequence[Recording], *, copies: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Compute the windows of several recordings, as an `HMM` and an `HMMModule` take them.

        Args:
            recordings: each stretch between their gaps becomes one sequence.
            copies: whether to add the rotated and time-warped augmentations that training uses.

        Returns:
            The features [batch, time, feature], the labels [batch, time], which are -1 where
            unknown and in the padding, and the lengths [batch].
        """
        if not self.is_fitted:
            self.fit(recordings)
        corpus = [
            w for r in recordings for w in labelled_windows(self, r, augment=copies) if len(w)
        ]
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


def _with_gravity(recording: Recording) -> tuple[str, ...]:
    measured = measure_gravity(recording).items()
    return tuple(stem for stem, (gravity, unit) in measured if not gravity.is_absent(unit))


def _is_near(rate_hz: float, other_hz: float) -> bool:
    return 0.1 < rate_hz / other_hz < 10


def typical_rate(rates: Sequence[float]) -> float:
    """Choose the first recording's rate, unless it is far from that of the next two."""
    if len(rates) < N_COMPARED:
        return rates[0]
    median = float(np.median(rates[:N_COMPARED]))
    return rates[0] if _is_near(rates[0], median) else median


def typical_recording(recordings: Sequence[Recording]) -> Recording:
    """Choose the first recording, unless the others differ in channels, rate or gravity."""
    layouts = [one.channels for one in recordings]
    usable = [channels for channels in layouts if sum(set(channels) <= set(c) for c in layouts) > 1]
    alike = [one for one in recordings if one.channels == (usable or layouts)[0]]
    rate = typical_rate([one.rate_hz for one in alike])
    alike = [one for one in alike if _is_near(one.rate_hz, rate)]
    found = list(map(_with_gravity, alike))
    return alike[found.index(max(found, key=found.count))]


def extractor_with(settings: FeatureSettings) -> FeatureExtractor:
    """Make an unfitted extractor without reading a preset."""
    extractor = FeatureExtractor.__new__(FeatureExtractor)
    extractor.settings, extractor.activities = settings, ()
    return extractor


def extractor_from(layout: Mapping[str, Any]) -> FeatureExtractor:
    """Make a fitted extractor from the result of `describe_layout`, which may have been JSON."""
    extractor = extractor_with(FeatureSettings())
    extractor.rate_hz, extractor.bank = layout["rate_hz"], layout["bank"]
    extractor.size, extractor.hop = layout["size"], layout["hop"]
    extractor.margin = layout.get("margin", 0)
    extractor.with_samples = layout.get("with_samples", False)
    for name in ("channels", "units", "with_gravity"):
        setattr(extractor, name, tuple(layout.get(name, ())))
    if extractor.bank:
        width = extractor.size + 2 * extractor.margin
        overlap, centred = min(1 - extractor.hop / width, 0.99), extractor.margin > 0
        extractor.settings = FeatureSettings(
            extractor.bank, width / extractor.rate_hz, overlap, centred=centred
        )
    extractor.settings.any_place = layout.get("any_place", False)
    return extractor


def remember_layouts(extractor: FeatureExtractor, layouts: Iterable[KnownLayout | None]) -> None:
    """Add to an extractor's `known_layouts`, which take no part in the features."""
    known = [*extractor.known_layouts, *filter(None, layouts)]
    extractor.known_layouts = tuple(dict.fromkeys(known))


def preferring_layouts(
    extractor: FeatureExtractor, layouts: Iterable[KnownLayout | None]
) -> FeatureExtractor:
    """Copy an extractor with these layouts, in place of any that it had for the same tables."""
    new, changed = list(filter(None, layouts)), copy.copy(extractor)
    tables = {(layout.header, layout.channels) for layout in new}
    kept = (old for old in extractor.known_layouts if (old.header, old.channels) not in tables)
    changed.known_layouts = tuple(dict.fromkeys([*kept, *new]))
    return changed


def labelled_windows(
    extractor: FeatureExtractor, recording: Recording, *, augment: bool
) -> list[Windows]:
    """A recording's windows and any augmentations, with labels that index `activities`."""
    windows = (
        augmented_windows(extractor, recording, match_recording(extractor, recording), cached=False)
        if augment
        else windows_of(extractor, recording, any_length=True)
    )
    windows = windows.complete()
    known = windows.relabelled(extractor.activities)
    if (lost := windows.labelled & ~known.labelled).any():
        name = windows.activities[windows.labels[lost.argmax()]]
        raise InputError(f"{recording.name}: the activity {name!r} is new; fit the extractor to it")
    return with_copies([known])
