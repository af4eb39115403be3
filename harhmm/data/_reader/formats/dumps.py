"""What the binary dumps of all devices share.

A file is decoded a part at a time, so that memory does not grow with the days of wear.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.times.order import RowSorter, estimate_rate

PART_BYTES = 8 << 20  # a multiple of Axivity's sectors
_NIBBLES = bytes.maketrans(b"0123456789abcdefABCDEF", bytes([*range(16), *range(10, 16)]))
_CHANNELS = ("acc_x", "acc_y", "acc_z", "gyro_x", "gyro_y", "gyro_z")
_UNITS = ("g",) * 3 + ("deg/s",) * 3
_MAX_DRIFT = 0.05  # of the sensor's clock relative to the device's
_MAX_OVERLAP_S = 0.9  # a whole second is a record that was written twice


class Part(NamedTuple):
    """Some consecutive samples of a dump."""

    nanoseconds: Array  # [sample], since 1970 on the device's clock
    samples: Array  # [sample, 3 or 6]: acceleration in g, then any rotation in deg/s
    damaged: int  # blocks that could not be read


def twelve_bit(digits: bytes) -> Array:
    """Read each three hexadecimal digits as a number in two's complement."""
    high, middle, low = np.frombuffer(digits.translate(_NIBBLES), np.uint8).reshape(-1, 3).T
    return np.asarray(((high.astype(np.int16) << 8 | middle << 4 | low) ^ 2048) - 2048)


def sample_times(starts: Array, sizes: Array, rates_hz: Array) -> Array:
    """Return each sample's nanoseconds, from those of each block's start, its size and its rate."""
    within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    offsets = (within * 1e9 / np.repeat(rates_hz, sizes)).round().astype(np.int64)
    return np.asarray(np.repeat(starts, sizes) + offsets)


def _runs(nanoseconds: Array) -> tuple[Array, float]:
    """Return the first sample of each run at the nominal step, and that step."""
    steps = np.diff(nanoseconds)
    step = float(np.median(steps[:10_000])) if len(steps) else 1.0
    return np.flatnonzero(np.append(True, np.abs(steps - step) > 1000)), step


def _correct_drift(seconds: Array, firsts: Array, step: float) -> Array:
    """Stretch each block's times to the next block's timestamp, to absorb the sensor's drift."""
    counts = np.diff(firsts, append=len(seconds))
    spans = np.diff(seconds[firsts], append=np.inf)
    close = np.abs(spans - counts * step) < np.minimum(counts, 300) * step * _MAX_DRIFT + step / 2
    # Blocks that overlap a little are squeezed, since sorting would shuffle their samples.
    overlap = counts * step - spans
    close |= (overlap > 0) & (overlap < np.minimum(counts * step / 2, _MAX_OVERLAP_S))
    stretch = np.repeat(np.where(close, spans / (counts * step), 1.0), counts)
    origins = np.repeat(seconds[firsts], counts)
    corrected: Array = origins + (seconds - origins) * stretch
    return corrected


def drafts(parts: Iterator[Part], name: str) -> Iterator[Draft]:
    """Put the parts of a dump on one clock, and yield them as the pieces of a recording."""
    damaged, pending, draft, sorter = 0, None, None, RowSorter()
    part = next(parts, None)
    while part is not None:
        following, damaged = next(parts, None), damaged + part.damaged
        nanoseconds, samples = part.nanoseconds, part.samples
        if pending is not None and len(nanoseconds):
            nanoseconds, samples = map(np.concatenate, zip(pending, part[:2], strict=True))
        elif pending is not None:
            nanoseconds, samples = pending
        part, pending = following, None
        if len(nanoseconds) < 2:
            continue
        firsts, step = _runs(nanoseconds)
        clock = draft.clock if draft else Clock(int(nanoseconds[0]), 10**9, "date")
        times = _correct_drift((nanoseconds - clock.origin) / 1e9, firsts, step / 1e9)
        if following is not None and len(firsts) > 1:  # the last block needs the next one's stamp
            pending = nanoseconds[firsts[-1] :], samples[firsts[-1] :]
            times, samples = times[: firsts[-1]], samples[: firsts[-1]]
        rows, times = sorter.order(times, samples)
        if len(times) > (draft is None):
            width, rate = samples.shape[1], draft.rate_hz if draft else estimate_rate(times)
            clock = replace(clock, shifts=tuple(sorter.shifts))
            named = _CHANNELS[:width], _UNITS[:width]
            draft = Draft(samples[rows], times, rate, *named, name=name, clock=clock)
            yield draft
    if draft is None:
        only = f", only {counted(damaged, 'damaged block')}" if damaged else ""
        raise InputError(f"holds no samples{only}")
    if damaged:
        warnings.warn(f"{counted(damaged, 'damaged block')} left out, as gaps", stacklevel=1)
