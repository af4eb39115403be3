"""From a recording to the features of its windows."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, compress

import numpy as np

from harhmm._errors import InputError, UnreadableFilesError, require_choice, require_range
from harhmm._threads import run_all
from harhmm._vectors.simd import LANES
from harhmm.data import _units
from harhmm.data._bouts import Bouts
from harhmm.data._gravity import Gravity
from harhmm.data._recording import Array, Recording, longest_step
from harhmm.data._windows import Windows
from harhmm.features import _banks, _cache, _inertial
from harhmm.features._augment import variants
from harhmm.features._framer import Framer, Frames

BANKS: dict[str, _banks.Bank] = {
    "inertial": _inertial.inertial,
    "multiscale": _inertial.multiscale,
    "basic": _banks.basic,
    "per_channel": _banks.per_channel,
    "raw": _banks.raw,
}
_CHUNK_VALUES = 100_000  # the samples that a bank sees at once: its temporaries fit in the cache
_PUSH_VALUES = 2_000_000
_WINDOW_SAMPLES = (8, 1_000_000)
_MOST_UPSAMPLING = 10


@dataclass
class FeatureSettings:
    """The `features` section of the configuration."""

    bank: str = "inertial"
    window_s: float | None = 2.56  # if this or the next is None, the labelled bouts decide
    overlap: float | None = 0.5
    rate_hz: float | None = None  # by default the first recording's
    copies: int = 0  # of each training recording, turned and paced at random by these deviations:
    turn_deg: float = 20.0
    pace: float = 0.12
    mirror: float = 0.0  # the share of the copies whose axes are also flipped at random
    centred: bool = False  # whether a window answers for its middle hop alone, out to the very ends

    def __post_init__(self) -> None:
        require_choice("features.bank", self.bank, BANKS)
        require_range("features.window_s", 1 if self.window_s is None else self.window_s, 1e-3, 1e6)
        require_range("features.mirror", self.mirror, 0, 1)
        require_range("features.copies", self.copies, 0, 100)
        require_range("features.turn_deg", self.turn_deg, 0, 180)
        require_range("features.pace", self.pace, 0, 0.3)
        require_range("features.overlap", self.overlap or 0, 0, 0.99)
        require_range("features.rate_hz", 1 if self.rate_hz is None else self.rate_hz, 1e-3, 1e6)


@dataclass(frozen=True)
class Extractor:
    """The input that a model expects, and how it becomes features.

    Attributes:
        bank: a key of `BANKS`, or None if the rows are features already.
        size, hop: a window's length and the step between windows, in samples at `rate_hz`.
        with_gravity: the accelerometers whose signal held gravity in training.
        margin: samples of context on either side, which the features see too. At the ends of a
            stretch they are its mirror image.
    """

    channels: tuple[str, ...]
    units: tuple[str, ...]
    rate_hz: float
    bank: str | None
    size: float
    hop: int
    with_gravity: tuple[str, ...] = ()
    margin: int = field(default=0, repr=False)  # the `repr` is in the keys of stored checkpoints

    @classmethod
    def like(cls, recording: Recording, settings: FeatureSettings) -> "Extractor":
        """For recordings with the channels of this one."""
        if recording.window_s is not None:
            size = recording.window_s * recording.rate_hz
            return cls(recording.channels, recording.units, recording.rate_hz, None, size, 1)
        assert settings.window_s is not None
        assert settings.overlap is not None
        rate = settings.rate_hz or float(f"{recording.rate_hz:.3g}")
        size = round(settings.window_s * rate)
        require_range(f"the samples in features.window_s at {rate:g} Hz", size, *_WINDOW_SAMPLES)
        units = tuple(map(_units.standard_unit, recording.channels, recording.units))
        held = tuple(
            stem for stem, (found, unit) in _gravity(recording).items() if not found.is_absent(unit)
        )
        hop = max(1, round(size * (1 - settings.overlap)))
        margin = (size - hop) // 2 * settings.centred
        return cls(
            recording.channels, units, rate, settings.bank, size - 2 * margin, hop, held, margin
        )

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

    def columns(self, channels: tuple[str, ...], name: str) -> list[int]:
        """Where the model's channels lie among these."""
        if missing := [channel for channel in self.channels if channel not in channels]:
            # A stored model's names may begin with a device's id, which the reader leaves out.
            bare = _without_common_start(self.channels)
            if any(name.count("_") > 1 for name in bare) and set(bare) <= set(channels):
                return [channels.index(name) for name in bare]
            weightless = any(channel.replace("acc_", "linacc_") in channels for channel in missing)
            cause = ": its acceleration has gravity removed" if weightless else ""
            raise InputError(
                f"{name}: lacks {_some(missing)}, which the model needs{cause}; it has "
                f"{_some(channels)}"
            )
        return [channels.index(channel) for channel in self.channels]

    def match(self, recording: Recording) -> tuple[list[int], Array]:
        """The recording's columns that the model reads, and the factors to the model's units."""
        name = recording.name
        columns = self.columns(recording.channels, recording.name)
        empty = np.isnan(recording.samples[:1, columns]).ravel()
        if empty.any():
            empty = np.isnan(np.fmax.reduce(recording.samples))[columns]
        if self.bank and empty.any():
            raise InputError(f"{name}: has no values of {_some(compress(self.channels, empty))}")
        factors = []
        for channel, column, wanted in zip(self.channels, columns, self.units, strict=True):
            factors.append(_units.factor(channel, recording.units[column], wanted))
            if factors[-1] is None:
                unit = recording.units[column] or "an unknown unit"
                unmarked = not recording.units[column] and channel[:-2] in self.with_gravity
                hint = " (its values show no gravity; was that removed?)" * unmarked
                raise InputError(
                    f"{name}: {channel} is in {unit}{hint}, and the model needs "
                    f"{wanted or 'it without a unit'}; say which with the option units"
                )
        self._check_gravity(recording, columns)
        rates = (
            f"{name}: its {recording.rate_hz:.4g} Hz is far below the model's {self.rate_hz:g} Hz"
        )
        if recording.rate_hz * _MOST_UPSAMPLING < self.rate_hz:
            raise InputError(f"{rates}; if its times were misread, give the option time_unit")
        if recording.rate_hz < 0.75 * self.rate_hz:
            warnings.warn(f"{rates}, so expect more errors", stacklevel=2)
        return columns, np.array(factors, np.float32)

    def _check_gravity(self, recording: Recording, columns: list[int]) -> None:
        own = {
            recording.channels[c][:-2]: n[:-2] for c, n in zip(columns, self.channels, strict=True)
        }
        for stem, (found, unit) in _gravity(recording).items():
            shows = f"{recording.name}: {stem} shows {found.in_g(unit):.2f} g of gravity"
            needed = own.get(stem) in self.with_gravity
            if needed and found.is_absent(unit):
                raise InputError(
                    f"{shows}, which the model needs: either gravity was removed, or the unit is "
                    "wrong"
                )
            if stem in own and (
                found.is_impossible(unit) or (found.is_present(unit) and not needed)
            ):
                expected = "1 g" if needed else "none"
                raise InputError(
                    f"{shows}, and the model was trained on {expected}; check the unit"
                )

    def framer(self, source_hz: float, any_length: bool = False) -> Framer:
        """For samples at this rate. With `any_length`, the shortest stretch gets a window too."""
        sizes = int(self.size), self.hop, self.margin
        return Framer(len(self.channels), source_hz, self.rate_hz, *sizes, any_length)

    def describe(self, windows: Array) -> Array:
        """The float32 features of windows [window, channel, sample], in bounded chunks."""
        bank = BANKS[self.bank or "raw"]
        values = math.prod(windows.shape[1:])
        step = max(1, min(LANES * -(-_CHUNK_VALUES // (LANES * values)), _PUSH_VALUES // values))
        parts: dict[int, Array] = {}

        def compute(at: int) -> None:
            chunk = np.ascontiguousarray(windows[at : at + step], np.float64)
            with np.errstate(over="ignore"):
                parts[at] = bank(chunk, self.channels, self.rate_hz).astype(np.float32)

        run_all(compute, range(0, len(windows), step))
        return np.concatenate([parts[at] for at in sorted(parts)])

    def blocks(
        self, pieces: Iterable[Recording], any_length: bool = False
    ) -> Iterator[tuple[Array, Array, list[float]]]:
        """Features, their starts and the ends of stretches, for the pieces of one recording.

        With `any_length`, a recording that is too short for a window is mirrored to fill one.
        """
        pieces = iter(pieces)
        first = next(pieces)
        columns, factors = self.match(first)
        if self.bank is None:
            yield from (self._given(piece, columns) for piece in chain([first], pieces))
            return
        framer, step = self.framer(first.rate_hz), max(1, _PUSH_VALUES // len(columns))
        count = 0
        for piece in chain([first], pieces):
            for at in range(0, len(piece), step):
                samples = piece.samples[at : at + step, columns] * factors
                yield (block := self._described(framer.push(piece.times[at : at + step], samples)))
                count += len(block[1])
        yield (block := self._described(framer.close()))
        if any_length and not count + len(block[1]):
            framer = self.framer(first.rate_hz, any_length)
            frames = framer.push(first.times, first.samples[:, columns] * factors)
            yield self._described(frames + framer.close())

    def _given(self, recording: Recording, columns: list[int]) -> tuple[Array, Array, list[float]]:
        last = np.diff(recording.times, append=np.inf) > longest_step(recording.rate_hz)
        closes = (recording.times[last] + self.window_s).tolist()
        return recording.samples[:, columns].astype(np.float32), recording.times, closes

    def _described(self, frames: list[Frames]) -> tuple[Array, Array, list[float]]:
        closes = [frame.closes_at for frame in frames if frame.closes_at is not None]
        frames = [frame for frame in frames if len(frame.starts)]
        if not frames:
            return np.empty((0, 0), np.float32), np.empty(0), closes
        windows = (
            np.concatenate([frame.windows for frame in frames])
            if len(frames) > 1
            else frames[0].windows
        )
        return self.describe(windows), np.concatenate([frame.starts for frame in frames]), closes

    def windows(
        self, recording: Recording, *, cached: bool = False, any_length: bool = False
    ) -> Windows:
        """The recording's windows; if `cached`, their features stay on disk, keyed by content."""
        file = (
            _cache.file_for(recording, (self, self.margin) if self.margin else self)
            if cached
            else None
        )
        windows = None if file is None else _cache.load(file)
        if windows is None:
            windows = collect(self.blocks([recording], any_length))
            if file is not None and len(windows):
                windows = _cache.store(file, windows)
        if recording.labels is not None:
            # The margin keeps rounding from moving a centre that lies on a sample to the next.
            centres = (
                windows.starts + (self.window_s / 2 if self.bank else 0) - 0.25 / recording.rate_hz
            )
            nearest = np.searchsorted(recording.times, centres).clip(0, len(recording) - 1)
            windows = replace(windows, labels=recording.labels[nearest].astype(np.int64))
        return replace(
            windows, activities=recording.activities, subject=recording.subject,
            name=recording.name, clock=recording.clock,
            bouts=Bouts.of(recording) if self.bank else None,
        )  # fmt: skip

    def training_windows(
        self, recording: Recording, settings: FeatureSettings, cached: bool
    ) -> Windows:
        """The same, with the copies that `settings` ask for."""
        windows = self.windows(recording, cached=cached, any_length=True)
        copies = []
        wanted = settings.copies if self.bank and windows.labelled.any() else 0
        for variant, stretch in variants(
            recording, wanted, settings.turn_deg, settings.pace, settings.mirror
        ):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the original has had its notes
                copy = self.windows(variant, cached=cached)
            moments = (copy.starts + self.window_s / 2) / stretch - (self.window_s + self.hop_s) / 2
            origins = np.searchsorted(windows.starts, moments).clip(0, len(windows) - 1)
            copies += [replace(copy, origins=origins)] * bool(len(copy))
        return replace(windows, copies=tuple(copies))


def training_corpus(
    recordings: Iterable[Recording],
    settings: FeatureSettings,
    cached: bool,
    skip: bool = False,
    made: Mapping[int, Windows] | None = None,
) -> tuple[Extractor, list[Windows]]:
    """The first recording sets the channels and the rate. Those without a window are left out.

    All that cannot be read, or do not fit the first, are named in one error; to `skip`, in notes.
    `made` has the windows of some recordings already, by their number.
    """
    extractor, failures, done = None, list[InputError](), dict(made or {})
    waiting: dict[int, Recording] = {}

    def compute(number: int) -> None:
        assert extractor is not None
        try:
            done[number] = extractor.training_windows(waiting[number], settings, cached)
        except InputError as error:
            failures.append(error)

    def catch_up() -> None:
        with warnings.catch_warnings(action="ignore"):  # `match` has given the notes, in order
            run_all(compute, sorted(waiting, key=lambda number: -len(waiting[number])))
        waiting.clear()

    try:
        for number, recording in enumerate(recordings):
            extractor = extractor or Extractor.like(recording, settings)
            try:
                extractor.match(recording)
            except InputError as error:
                failures.append(error)
                continue
            # Small recordings run side by side. A large one has all threads to itself.
            if sum(own.samples.size for own in (*waiting.values(), recording)) > _PUSH_VALUES:
                catch_up()
            if number not in done and (skip or not failures):
                waiting[number] = recording
    except UnreadableFilesError as error:
        failures += error.failures
    if skip or not failures:
        catch_up()
    corpus = [done[number] for number in sorted(done)]
    UnreadableFilesError.report(failures, skip and bool(corpus))
    if extractor is None:
        raise InputError("there is no recording to train on")
    if short := [windows.name for windows in corpus if not len(windows)]:
        warnings.warn(f"without two samples in a row, and left out: {_some(short)}", stacklevel=2)
    return extractor, [windows for windows in corpus if len(windows)]


def collect(blocks: Iterable[tuple[Array, Array, list[float]]]) -> Windows:
    """Join the output of `Extractor.blocks`, or whatever a function has made of its features."""
    rows, times, ends = zip(*blocks, strict=True)
    starts, closing = np.concatenate(times), np.concatenate(ends)
    closes = np.full(len(starts), np.nan)
    closes[np.searchsorted(starts, closing) - 1] = closing
    features = np.concatenate([part for part in rows if len(part)] or rows[:1])
    return Windows.unlabelled(features, starts, closes)


def _gravity(recording: Recording) -> dict[str, tuple[Gravity, str]]:
    """What each accelerometer with values in a known unit shows of gravity, and that unit."""
    shown = {}
    for stem, axes in _units.triads(recording.channels).items():
        if _units.sensor_of(f"{stem}_x") == "acc" and len(recording):
            found = Gravity.of(recording.samples[:, axes], recording.rate_hz)
            if not math.isnan(found.in_g(unit := recording.units[axes[0]])):
                shown[stem] = found, unit
    return shown


def _without_common_start(names: tuple[str, ...]) -> list[str]:
    split = [name.split("_") for name in names]
    count = next((n for n, same in enumerate(zip(*split, strict=False)) if len(set(same)) > 1), 0)
    return ["_".join(words[count:]) for words in split]


def _some(names: Iterable[str]) -> str:
    names = list(names)
    return ", ".join(names[:9]) + (f" and {len(names) - 9} more" if len(names) > 9 else "")
