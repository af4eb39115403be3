"""From a recording to the features of its windows, in bounded memory, and cached on disk."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import torch

from harhmm._errors import InputError
from harhmm._io.files import cache_folder, replacing
from harhmm._jit.compile import source_digest
from harhmm._torch.devices import CPU
from harhmm._types import Array
from harhmm.data import Bouts, Recording, Windows, accelerometers, longest_step
from harhmm.features._augment import augmentations
from harhmm.features._computing import window_features
from harhmm.features._framer import Framer, Frames
from harhmm.features._matching import Match, match_recording, short_list
from harhmm.features._settings import InputLayout, describe_layout

# Features [window, feature], their start times [window], and the end times of stretches.
Block = tuple[Array, Array, list[float]]
ENCODED_SUFFIX = ".encoded.npy"  # of a file whose name says nothing about its content
_PUSH_VALUES = 2_000_000  # the samples that are resampled and cut into windows at once


def file_for(
    recording: Recording, layout: Mapping[str, object], device: torch.device | None
) -> Path:
    """The file for a recording's features under a fitted extractor's layout."""
    # The hash enters the fingerprint of stored checkpoints, through `identity`. They resume only
    # while this text stays the same to the byte, the word "Extractor" included.
    fields = ", ".join(f"{name}={value!r}" for name, value in layout.items() if name != "margin")
    extractor = f"Extractor({fields})"
    if layout["margin"]:
        extractor = f"({extractor}, {layout['margin']!r})"
    source = (recording.channels, recording.units, recording.rate_hz, recording.samples.dtype)
    key = hashlib.sha256(f"({extractor}, {source!r})".encode())
    for array in (recording.times, recording.samples):
        key.update(np.ascontiguousarray(array).data)
    code = source_digest(Path(__file__).with_name("_windowing.py"))
    code += "" if device is None else f"-{device.type}"  # each way rounds differently
    return cache_folder() / "features" / f"{key.hexdigest()[:32]}-{code}.npy"


def identity(windows: Windows) -> bytes:
    """Bytes that identify the features. For cached ones they do not depend on the code."""
    source = windows.source
    if isinstance(source, Path) and not source.name.endswith(ENCODED_SUFFIX):
        return source.name.partition("-")[0].encode()
    return windows.features.tobytes()


def load(file: Path) -> Windows | None:
    """Read unlabelled windows, or return None if the file is missing or damaged."""
    try:
        windows = Windows.unlabelled(file, *np.load(file.with_suffix(".times.npy")))
        return windows if len(windows.features) == len(windows) else None
    except (OSError, ValueError, EOFError):
        return None


def store(file: Path, windows: Windows) -> Windows:
    """Write the windows, and return ones that read from the file if that succeeded."""
    times = np.stack([windows.starts, windows.closes])
    with suppress(InputError):  # a cache that cannot be written only costs time
        for path, array in ((file.with_suffix(".times.npy"), times), (file, windows.features)):
            with replacing(path) as temporary:
                np.save(temporary, array)
        return replace(windows, source=file)
    return windows


def framer_for(layout: InputLayout, source_hz: float, any_length: bool = False) -> Framer:
    """A framer for samples at this rate. With `any_length`, no stretch is too short."""
    sizes = int(layout.size), layout.hop, layout.margin
    sensors = list(accelerometers(layout.channels).values())
    return Framer(len(layout.channels), source_hz, layout.rate_hz, *sizes, any_length, sensors)


def feature_blocks(
    layout: InputLayout,
    pieces: Iterable[Recording],
    any_length: bool = False,
    match: Match | None = None,
    model_device: torch.device = CPU,
) -> Iterator[Block]:
    """Compute the features of one recording, which arrives in pieces, in bounded memory.

    With `any_length`, a recording that is too short for a window is reflected to fill one.
    A caller that has the result of `match_recording` already passes it as `match`.
    """
    pieces = iter(pieces)
    first = next(pieces)
    columns, factors, _, device = match or match_recording(layout, first, model_device)
    if layout.bank is None:
        yield from (_block_of_rows(layout, piece, columns) for piece in chain([first], pieces))
        return
    framer, step = framer_for(layout, first.rate_hz), max(1, _PUSH_VALUES // len(columns))
    count = 0
    for piece in chain([first], pieces):
        for at in range(0, len(piece), step):
            samples = piece.samples[at : at + step, columns] * factors
            block = _block_of_frames(
                layout, framer.push(piece.times[at : at + step], samples), device
            )
            yield block
            count += len(block[1])
    yield (block := _block_of_frames(layout, framer.close(), device))
    if any_length and not count + len(block[1]):
        framer = framer_for(layout, first.rate_hz, any_length)
        frames = framer.push(first.times, first.samples[:, columns] * factors)
        yield _block_of_frames(layout, frames + framer.close(), device)


def _block_of_rows(layout: InputLayout, recording: Recording, columns: list[int]) -> Block:
    """The block of a recording whose rows are features already."""
    last = np.diff(recording.times, append=np.inf) > longest_step(recording.rate_hz)
    closes = (recording.times[last] + layout.window_s).tolist()
    return recording.samples[:, columns].astype(np.float32), recording.times, closes


def _block_of_frames(
    layout: InputLayout, frames: list[Frames], device: torch.device | None
) -> Block:
    closes = [frame.closes_at for frame in frames if frame.closes_at is not None]
    frames = [frame for frame in frames if len(frame.starts)]
    if not frames:
        return np.empty((0, 0), np.float32), np.empty(0), closes
    windows = (
        np.concatenate([frame.windows for frame in frames])
        if len(frames) > 1
        else frames[0].windows
    )
    return (
        window_features(layout, windows, device),
        np.concatenate([frame.starts for frame in frames]),
        closes,
    )


def windows_of(
    layout: InputLayout,
    recording: Recording,
    *,
    cached: bool = False,
    any_length: bool = False,
    match: Match | None = None,
) -> Windows:
    """The recording's windows; if `cached`, their features stay on disk, keyed by content."""
    match = match or match_recording(layout, recording)
    file = file_for(recording, describe_layout(layout), match.device) if cached else None
    windows = None if file is None else load(file)
    if windows is None:
        windows = collect(feature_blocks(layout, [recording], any_length, match))
        if file is not None and len(windows):
            windows = store(file, windows)
    if recording.labels is not None:
        # A quarter of a sample less, so that rounding cannot push a centre to the next one.
        centres = (
            windows.starts + (layout.window_s / 2 if layout.bank else 0) - 0.25 / recording.rate_hz
        )
        nearest = np.searchsorted(recording.times, centres).clip(0, len(recording) - 1)
        windows = replace(windows, labels=recording.labels[nearest].astype(np.int64))
    if match.missing:
        windows = replace(
            windows, missing=match.missing, cause=f"no values of {short_list(match.missing)}"
        )
    return _described(windows, layout, recording)


def no_windows(layout: InputLayout, recording: Recording, error: InputError) -> Windows:
    """Stand in for a recording that cannot be used, so that its labelled time still counts."""
    nothing = Windows.unlabelled(np.empty((0, 0), np.float32), np.empty(0), np.empty(0))
    cause = str(error).removeprefix(f"{recording.name}: ").partition(";")[0]
    return _described(replace(nothing, cause=cause), layout, recording)


def _described(windows: Windows, layout: InputLayout, recording: Recording) -> Windows:
    return replace(
        windows, activities=recording.activities, subject=recording.subject,
        name=recording.name, clock=recording.clock,
        bouts=Bouts.of(recording) if layout.bank and recording.rough_labels is None else None,
        rough_labels=recording.rough_labels, unknown_offset=recording.unknown_offset,
        label_intervals=recording.label_intervals,
    )  # fmt: skip


def augmented_windows(
    layout: InputLayout, recording: Recording, match: Match, *, cached: bool
) -> Windows:
    """The recording's windows, with the augmentations that `settings` ask for as `copies`."""
    windows = windows_of(layout, recording, cached=cached, any_length=True, match=match)
    if not (layout.bank and (windows.labelled.any() or windows.rough_labels)):
        return windows
    copies = []
    for augmented, warp in augmentations(recording, layout.settings):
        if len(version := windows_of(layout, augmented, cached=cached, match=match).complete()):
            times = (version.starts + layout.window_s / 2) / warp - (
                layout.window_s + layout.hop_s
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
