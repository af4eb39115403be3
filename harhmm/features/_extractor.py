"""From a recording to the features of its windows."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from harhmm._errors import InputError, require_range
from harhmm._settings import from_preset
from harhmm._threads import run_all
from harhmm._types import Array
from harhmm._vectors.simd import LANES
from harhmm.data import (
    Bouts,
    KnownLayout,
    Recording,
    Windows,
    activity_key,
    longest_step,
    natural_order,
    standard_unit,
    with_copies,
)
from harhmm.features import _cache, _matching
from harhmm.features._augment import augmentations
from harhmm.features._framer import Framer, Frames
from harhmm.features._matching import Match
from harhmm.features._settings import BANKS, FeatureSettings
from harhmm.features._timing import complete_settings

# Features [window, feature], their start times [window], and the end times of stretches.
Block = tuple[Array, Array, list[float]]

_CHUNK_VALUES = 100_000  # the samples that a bank sees at once: its temporaries fit in the cache
_PUSH_VALUES = 2_000_000  # the samples that are resampled and cut into windows at once
_WINDOW_SAMPLES = (8, 1_000_000)
_LAYOUT = ("channels", "units", "rate_hz", "bank", "size", "hop", "with_gravity", "margin")
_FLAGS = ("with_samples", "any_place")  # a layout has these only where they are set


class FeatureExtractor:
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
    with_samples = False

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

    @property
    def is_fitted(self) -> bool:
        """Whether the channels, the rate and the windows have been set."""
        return hasattr(self, "channels")

    @property
    def any_place(self) -> bool:
        """Whether a sensor at any place may stand in for one that names no place."""
        return self.settings.any_place

    @property
    def window_s(self) -> float:
        """The length of a window, without its margins."""
        return self.size / self.rate_hz

    @property
    def margin_s(self) -> float:
        """The context on either side of a window."""
        return self.margin / self.rate_hz

    @property
    def hop_s(self) -> float:
        """The time from one window to the next."""
        return self.hop / self.rate_hz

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
        self._remember(recording.read_as for recording in recordings)
        first = recordings[0]
        if first.window_s is not None:
            size = first.window_s * first.rate_hz
            return self._set_layout(first.channels, first.units, first.rate_hz, None, size, 1)
        settings = complete_settings(self.settings, map(Bouts.of, recordings), first.rate_hz)
        assert settings.window_s is not None
        assert settings.overlap is not None
        rate = settings.rate_hz or float(f"{first.rate_hz:.3g}")
        size = round(settings.window_s * rate)
        require_range(f"the samples in features.window_s at {rate:g} Hz", size, *_WINDOW_SAMPLES)
        units = tuple(map(standard_unit, first.channels, first.units))
        measured = _matching.measure_gravity(first).items()
        with_gravity = [stem for stem, (gravity, unit) in measured if not gravity.is_absent(unit)]
        hop = max(1, round(size * (1 - settings.overlap)))
        margin = (size - hop) // 2 * settings.centred
        return self._set_layout(
            first.channels, units, rate, settings.bank, size - 2 * margin, hop, with_gravity, margin
        )

    def __call__(self, recording: Recording) -> Windows:
        """Compute the windows of one recording.

        Args:
            recording: with the channels of the first.

        Returns:
            Their `features` [window, feature], `labels` [window] and `starts` in seconds [window].
        """
        if not self.is_fitted:
            self.fit([recording])
        return self._relabelled(recording, augment=False)[0]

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
        corpus = [w for r in recordings for w in self._relabelled(r, augment=copies) if len(w)]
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

    def _relabelled(self, recording: Recording, *, augment: bool) -> list[Windows]:
        """A recording's windows and any augmentations, with labels that index `activities`."""
        windows = (
            self._augmented_windows(recording, self._match(recording), cached=False)
            if augment
            else self._windows(recording, any_length=True)
        )
        known = windows.relabelled(self.activities)
        if (lost := windows.labelled & ~known.labelled).any():
            name = windows.activities[windows.labels[lost.argmax()]]
            raise InputError(
                f"{recording.name}: the activity {name!r} is new; fit the extractor to it"
            )
        return with_copies([known])

    # The methods below serve the other packages of harhmm.

    @classmethod
    def _from_settings(cls, settings: FeatureSettings) -> Self:
        """Make an unfitted extractor without reading a preset."""
        extractor = cls.__new__(cls)
        extractor.settings, extractor.activities = settings, ()
        return extractor

    @classmethod
    def _from_layout(cls, layout: Mapping[str, Any]) -> Self:
        """Make a fitted extractor from the result of `_layout`, which may have been JSON."""
        sizes = {name: value for name, value in layout.items() if name not in _FLAGS}
        extractor = cls._from_settings(FeatureSettings())._set_layout(**sizes)
        extractor.with_samples = layout.get("with_samples", False)
        if extractor.bank:
            width = extractor.size + 2 * extractor.margin
            overlap, centred = min(1 - extractor.hop / width, 0.99), extractor.margin > 0
            extractor.settings = FeatureSettings(
                extractor.bank, width / extractor.rate_hz, overlap, centred=centred
            )
        extractor.settings.any_place = layout.get("any_place", False)
        return extractor

    def _set_layout(
        self,
        channels: Sequence[str],
        units: Sequence[str],
        rate_hz: float,
        bank: str | None,
        size: float,
        hop: int,
        with_gravity: Sequence[str] = (),
        margin: int = 0,
    ) -> Self:
        self.channels, self.units, self.rate_hz = tuple(channels), tuple(units), rate_hz
        self.bank, self.size, self.hop, self.margin = bank, size, hop, margin
        self.with_gravity = tuple(with_gravity)
        return self

    def _layout(self) -> dict[str, Any]:
        """All that determines the features: the `input` entry of a model file."""
        names = [*_LAYOUT, *(flag for flag in _FLAGS if getattr(self, flag))]
        return {name: getattr(self, name) for name in names}

    def _remember(self, layouts: Iterable[KnownLayout | None]) -> None:
        """Add to `known_layouts`, which take no part in the features."""
        self.known_layouts = tuple(dict.fromkeys([*self.known_layouts, *filter(None, layouts)]))

    def _preferring(self, layouts: Iterable[KnownLayout | None]) -> Self:
        """A copy that knows these layouts, in place of any that it had for the same tables."""
        new, extractor = list(filter(None, layouts)), copy.copy(self)
        tables = {(layout.header, layout.channels) for layout in new}
        kept = (old for old in self.known_layouts if (old.header, old.channels) not in tables)
        extractor.known_layouts = tuple(dict.fromkeys([*kept, *new]))
        return extractor

    def _for_bouts(self, bouts: Iterable[Bouts], rate_hz: float) -> Self:
        """This extractor if it is fitted; otherwise a new one whose windows suit these bouts."""
        if self.is_fitted:
            return self
        extractor = self._from_settings(complete_settings(self.settings, bouts, rate_hz))
        extractor.with_samples = self.with_samples
        return extractor

    @property
    def _is_samples(self) -> bool:
        """Whether a window's features are just the samples of its hop."""
        return self.bank == "raw" and self.size + 2 * self.margin == self.hop

    def _columns(self, channels: tuple[str, ...], name: str) -> list[int]:
        """The index in `channels` of each of the extractor's. `name` names the source in errors."""
        return _matching.find_columns(self, channels, name)

    def _match(self, recording: Recording) -> Match:
        """Check a recording, and find the columns to read and the factors that convert them."""
        return _matching.match(self, recording)

    def _framer(self, source_hz: float, any_length: bool = False) -> Framer:
        """A framer for samples at this rate. With `any_length`, no stretch is too short."""
        sizes = int(self.size), self.hop, self.margin
        return Framer(len(self.channels), source_hz, self.rate_hz, *sizes, any_length)

    def _describe(self, windows: Array) -> Array:
        """The float32 features of windows [window, channel, sample], in bounded chunks."""
        bank = BANKS[self.bank or "raw"]
        values = math.prod(windows.shape[1:])
        step = max(1, min(LANES * -(-_CHUNK_VALUES // (LANES * values)), _PUSH_VALUES // values))
        parts: dict[int, Array] = {}

        def compute(at: int) -> None:
            chunk = np.ascontiguousarray(windows[at : at + step], np.float64)
            with np.errstate(over="ignore"):
                parts[at] = bank(chunk, self.channels, self.rate_hz).astype(np.float32)
            if self.with_samples and not self._is_samples:
                middle = chunk[..., (chunk.shape[2] - self.hop) // 2 :][..., : self.hop]
                parts[at] = np.hstack([parts[at], middle.reshape(len(chunk), -1)], dtype=np.float32)

        run_all(compute, range(0, len(windows), step))
        return np.concatenate([parts[at] for at in sorted(parts)])

    def _blocks(
        self, pieces: Iterable[Recording], any_length: bool = False, match: Match | None = None
    ) -> Iterator[Block]:
        """Compute the features of one recording, which arrives in pieces, in bounded memory.

        With `any_length`, a recording that is too short for a window is reflected to fill one.
        A caller that has the result of `_match` already passes it as `match`.
        """
        pieces = iter(pieces)
        first = next(pieces)
        columns, factors = match or self._match(first)
        if self.bank is None:
            yield from (self._block_of_rows(piece, columns) for piece in chain([first], pieces))
            return
        framer, step = self._framer(first.rate_hz), max(1, _PUSH_VALUES // len(columns))
        count = 0
        for piece in chain([first], pieces):
            for at in range(0, len(piece), step):
                samples = piece.samples[at : at + step, columns] * factors
                block = self._block_of_frames(framer.push(piece.times[at : at + step], samples))
                yield block
                count += len(block[1])
        yield (block := self._block_of_frames(framer.close()))
        if any_length and not count + len(block[1]):
            framer = self._framer(first.rate_hz, any_length)
            frames = framer.push(first.times, first.samples[:, columns] * factors)
            yield self._block_of_frames(frames + framer.close())

    def _block_of_rows(self, recording: Recording, columns: list[int]) -> Block:
        """The block of a recording whose rows are features already."""
        last = np.diff(recording.times, append=np.inf) > longest_step(recording.rate_hz)
        closes = (recording.times[last] + self.window_s).tolist()
        return recording.samples[:, columns].astype(np.float32), recording.times, closes

    def _block_of_frames(self, frames: list[Frames]) -> Block:
        closes = [frame.closes_at for frame in frames if frame.closes_at is not None]
        frames = [frame for frame in frames if len(frame.starts)]
        if not frames:
            return np.empty((0, 0), np.float32), np.empty(0), closes
        windows = (
            np.concatenate([frame.windows for frame in frames])
            if len(frames) > 1
            else frames[0].windows
        )
        return self._describe(windows), np.concatenate([frame.starts for frame in frames]), closes

    def _windows(
        self,
        recording: Recording,
        *,
        cached: bool = False,
        any_length: bool = False,
        match: Match | None = None,
    ) -> Windows:
        """The recording's windows; if `cached`, their features stay on disk, keyed by content."""
        file = _cache.file_for(recording, self._layout()) if cached else None
        windows = None if file is None else _cache.load(file)
        if windows is None:
            windows = collect(self._blocks([recording], any_length, match))
            if file is not None and len(windows):
                windows = _cache.store(file, windows)
        if recording.labels is not None:
            # A quarter of a sample less, so that rounding cannot push a centre to the next one.
            centres = (
                windows.starts + (self.window_s / 2 if self.bank else 0) - 0.25 / recording.rate_hz
            )
            nearest = np.searchsorted(recording.times, centres).clip(0, len(recording) - 1)
            windows = replace(windows, labels=recording.labels[nearest].astype(np.int64))
        return replace(
            windows, activities=recording.activities, subject=recording.subject,
            name=recording.name, clock=recording.clock,
            bouts=Bouts.of(recording) if self.bank and recording.rough_labels is None else None,
            rough_labels=recording.rough_labels, unknown_offset=recording.unknown_offset,
            label_intervals=recording.label_intervals,
        )  # fmt: skip

    def _augmented_windows(self, recording: Recording, match: Match, *, cached: bool) -> Windows:
        """The recording's windows, with the augmentations that `settings` ask for as `copies`."""
        windows = self._windows(recording, cached=cached, any_length=True, match=match)
        if not (self.bank and (windows.labelled.any() or windows.rough_labels)):
            return windows
        copies = []
        for augmented, warp in augmentations(recording, self.settings):
            if len(version := self._windows(augmented, cached=cached, match=match)):
                times = (version.starts + self.window_s / 2) / warp - (
                    self.window_s + self.hop_s
                ) / 2
                origins = np.searchsorted(windows.starts, times).clip(0, len(windows) - 1)
                copies.append(replace(version, origins=origins))
        return replace(windows, copies=tuple(copies))


def collect(blocks: Iterable[Block]) -> Windows:
    """Join the blocks of one recording, whose features may have been transformed meanwhile."""
    rows, times, ends = zip(*blocks, strict=True)
    starts, closing = np.concatenate(times), np.concatenate(ends)
    closes = np.full(len(starts), np.nan)
    closes[np.searchsorted(starts, closing) - 1] = closing
    features = np.concatenate([part for part in rows if len(part)] or rows[:1])
    return Windows.unlabelled(features, starts, closes)
