"""The windows of a whole training set, computed on several threads and processes."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import torch

from harhmm._errors import InputError, OddSignalError, UnreadableFilesError
from harhmm._jit.threads import run_all
from harhmm._torch.devices import CPU
from harhmm.data import Recording, Windows, flat_sensors, without_flat_sensors
from harhmm.features._extractor import (
    N_COMPARED,
    FeatureExtractor,
    remember_layouts,
    typical_recording,
)
from harhmm.features._matching import Match, match_recording, short_list
from harhmm.features._windowing import augmented_windows, no_windows

# Small recordings are batched up to so many sample values, and get a thread each. A larger one is
# a batch by itself, and uses all threads.
_BATCH_VALUES = 2_000_000


def _fitting(extractor: FeatureExtractor, recordings: Iterator[Recording]) -> Iterator[Recording]:
    """Fit the extractor to the first few recordings if need be, and pass all of them on."""
    head, failure = list[Recording](), None
    try:
        head.extend(islice(recordings, N_COMPARED))
    except UnreadableFilesError as error:
        failure = error
    if head and not extractor.is_fitted:
        extractor.fit([typical_recording(head)])
    # A sensor that the study never switched on is a constant, and no reason to lose its files.
    unused = set.intersection(*map(flat_sensors, head)) if head else set()
    while head:
        yield without_flat_sensors(head.pop(0), unused)
    if failure is not None:
        raise failure
    for recording in recordings:
        yield without_flat_sensors(recording, unused)


def leave_out(odd: Sequence[InputError], n_recordings: int) -> bool:
    """Warn of recordings with odd signals if they are a minority, and say whether they are."""
    is_minority = 2 * len(odd) < n_recordings
    for error in odd if is_minority else ():
        warnings.warn(f"{error}. Unlike the other files, it is not used", stacklevel=1)
    return is_minority


def training_corpus(
    recordings: Iterable[Recording],
    extractor: FeatureExtractor,
    *,
    cached: bool,
    seconds: float = math.inf,
    device: torch.device = CPU,
    skip_unreadable: bool = False,
    share: tuple[int, int] = (0, 1),
    gather: Callable[[dict[int, Windows]], list[dict[int, Windows]]] | None = None,
) -> list[Windows]:
    """Compute the windows of each recording, with their augmentations, in one pass.

    Args:
        recordings: the same in every process.
        extractor: if it is unfitted, it is fitted in place to the first recordings. It remembers
            how all of them were read.
        cached: whether the features stay on disk.
        seconds: the recorded time in all, which decides whether the compiled bank is used.
        device: where the model trains. A GPU computes the features too.
        skip_unreadable: whether recordings that cannot be read, or do not match the extractor,
            get a warning each. Otherwise one error names them all.
        share: this process's rank, and the number of processes that divide the work.
        gather: an all-gather over those processes, called once for each batch of recordings.

    Returns:
        The windows in the order of the recordings. Some may be empty or lack a sensor; training
        takes their `complete_windows`.
    """
    rank, size = share
    pending: dict[int, tuple[Recording, Match]] = {}
    done: dict[int, Windows] = {}
    unused: dict[int, Windows] = {}
    failures, odd, count = list[InputError](), list[InputError](), 0

    def compute(number: int) -> None:
        try:
            done[number] = augmented_windows(extractor, *pending[number], cached=cached)
        except InputError as error:
            failures.append(error)
        del pending[number]

    def compute_batch() -> None:
        longest_first = sorted(pending, key=lambda number: -len(pending[number][0]))
        run_all(compute, assigned := [n for n in longest_first if n % size == rank])
        if gather is not None and size > 1:
            for part in gather({number: done[number] for number in assigned if number in done}):
                done.update({n: w for n, w in part.items() if n in pending and _is_readable(w)})
        # What failed in another process is tried here too, so that all raise the same error.
        run_all(compute, [number for number in pending if number not in done])
        pending.clear()

    try:
        for number, recording in enumerate(_fitting(extractor, iter(recordings))):
            count += 1
            try:
                match = match_recording(extractor, recording)
            except OddSignalError as error:
                odd.append(error)
                unused[number] = no_windows(extractor, recording, error)
                continue
            except InputError as error:
                failures.append(error)
                continue
            remember_layouts(extractor, [recording.read_as])
            values = recording.samples.size + sum(r.samples.size for r, _ in pending.values())
            if len(pending) >= size and values > size * _BATCH_VALUES:
                compute_batch()
            if skip_unreadable or not failures:
                chosen = extractor.module_device(seconds * (1 + extractor.settings.copies), device)
                pending[number] = recording, match._replace(device=chosen)
    except UnreadableFilesError as error:
        failures += error.failures
    if not leave_out(odd, count):
        failures += odd
    if skip_unreadable or not failures:
        compute_batch()
    UnreadableFilesError.report(failures, skip_unreadable and bool(done))
    if not done:
        raise InputError("there is no recording to train on")
    if empty := [windows.name for windows in done.values() if not len(windows)]:
        names = short_list(sorted(empty))
        warnings.warn(f"without two samples in a row, and left out: {names}", stacklevel=2)
    return [windows for _, windows in sorted((done | unused).items())]


def _is_readable(windows: Windows) -> bool:
    """False if the features lie in another node's cache, which this process cannot see."""
    sources = (version.source for version in (windows, *windows.copies))
    return all(not isinstance(source, Path) or source.exists() for source in sources)
