"""Resample samples with jittered times as they arrive, and cut them into windows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harhmm._jit.compile import kernel
from harhmm._jit.simd import LANES, full, item, load_first, store_first, widen
from harhmm._jit.threads import run_all
from harhmm._types import Array
from harhmm.data import can_answer, longest_step

LOBES = 8
_STEPS = 512  # entries of the table for each lobe
_ROWS = 4096  # output samples that a thread computes at once
_OFFSETS = np.arange(LOBES * _STEPS + 2) / _STEPS
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / LOBES) * (_OFFSETS < LOBES)
_SLOW_STEPS = 2.5  # three steps of this many usual ones are a lower rate, and no lost samples
_MIN_FRACTION = 0.75  # of a window: a stretch this long is reflected to fill one


@kernel
def _convolve(
    samples: Array, before: Array, fractions: Array, scale: float, table: Array, out: Array
) -> None:
    radius, (count, width) = int(LOBES * scale) + 1, samples.shape
    for row in range(len(out)):
        fraction, centre = fractions[row], before[row]
        for first in range(0, width, LANES):
            total, sums = 0.0, full(out, 0)
            for tap in range(-radius, radius + 1):
                position = abs(tap - fraction) * (_STEPS / scale)
                if position < LOBES * _STEPS:
                    entry = int(position)
                    low, high = item(table, entry), item(table, entry + 1)
                    weight = low + (high - low) * (position - entry)
                    source = min(max(centre + tap, 0), count - 1) * width + first
                    sums = sums + widen(load_first(samples, source, width - first, 0)) * weight
                    total += weight
            store_first(out, row * width + first, width - first, sums / total)


def resample(times: Array, samples: Array, grid: Array, scale: float) -> Array:
    """The signal at the times `grid`, by a Lanczos filter over the sample numbers.

    `scale` is the source's rate over the grid's, but at least 1: it widens the filter, so that
    what the grid cannot hold does not alias. At either end the nearest sample is repeated.
    """
    before = (np.searchsorted(times, grid, "right") - 1).clip(0, len(times) - 2)
    fractions = (grid - times[before]) / (times[before + 1] - times[before])
    samples = np.array(samples, order="C")
    if scale > 1:
        return _filtered(samples, before, fractions, scale)
    nearest = fractions.round()
    between = np.flatnonzero(np.abs(fractions - nearest) >= 1e-3)  # the others lie on a sample
    indices = (before + nearest.astype(int)).clip(0, len(times) - 1)
    out: Array = samples.take(indices, 0).astype(np.float64)
    out[between] = _filtered(samples, before[between], fractions[between], scale)
    return out


def _filtered(samples: Array, before: Array, fractions: Array, scale: float) -> Array:
    out = np.zeros((len(before), samples.shape[1]))
    run_all(
        lambda rows: _convolve(samples, before[rows], fractions[rows], scale, _LANCZOS, out[rows]),
        (slice(at, at + _ROWS) for at in range(0, len(out), _ROWS)),
    )
    return out


class Frames(NamedTuple):
    """Consecutive windows of one stretch, a run of samples without a gap."""

    windows: Array  # [window, channel, sample]
    starts: Array  # [window], seconds
    opens: bool  # whether the first is the stretch's first
    closes_at: float | None  # when the stretch ended, if it did


class Framer:
    """Resamples a stream and cuts it into windows, which do not depend on how it is chunked.

    Rows with NaN are dropped. But once that has made a gap, those in which one of the
    `accelerometers` is whole form a stretch of their own, whose windows hold NaN.
    """

    def __init__(
        self,
        channels: int,
        source_hz: float,
        rate_hz: float,
        size: int,
        hop: int,
        margin: int = 0,
        any_length: bool = False,
        accelerometers: Sequence[Sequence[int]] = (),
    ) -> None:
        self._accelerometers = accelerometers
        self._source_hz, self._rate_hz, self._size, self._hop = source_hz, rate_hz, size, hop
        self._margin, self._min_samples = margin, 1 if any_length else _MIN_FRACTION * size
        self._scale = source_hz / rate_hz if source_hz > 1.05 * rate_hz else 1.0
        self._radius = int(LOBES * self._scale) + 2
        self._times, self._samples = np.empty(0), np.empty((0, channels), np.float32)
        self._grid = np.empty((0, channels))  # resampled, from the next window's start
        self._origin, self._n_resampled, self._n_windows = 0.0, 0, 0

    @property
    def latency_s(self) -> float:
        """How far the resampling filter looks ahead."""
        return self._radius / self._source_hz

    def push(self, times: Array, samples: Array) -> list[Frames]:
        """Append samples, and return the windows that they complete."""
        times, samples, changes = self._usable(times, samples.astype(np.float32, copy=False))
        steps = np.diff(times, prepend=self._times[-1] if len(self._times) else np.nan)
        after_gaps = np.flatnonzero((steps > longest_step(self._source_hz)) | changes)
        frames = []
        for index, part in enumerate(map(slice, [0, *after_gaps], [*after_gaps, len(times)])):
            frames += self.close() if index else []
            if len(times[part]):
                self._origin = self._origin if len(self._times) else float(times[part][0])
                self._times = np.concatenate([self._times, times[part]])
                self._samples = np.concatenate([self._samples, samples[part]])
                if len(self._times) > self._radius + 1:
                    frames.append(self._advance(self._times[-1 - self._radius], None))
        return frames

    def _usable(self, times: Array, samples: Array) -> tuple[Array, Array, Array | bool]:
        """Select the rows to keep, and mark those at which a sensor drops out or comes back."""
        was_whole = bool(np.isfinite(self._samples[-1:]).all())
        if (finite := np.isfinite(samples)).all() and was_whole:
            return times, samples, False
        whole = np.asarray(finite.all(1))
        latest = self._times[-1] if was_whole and len(self._times) else -np.inf
        last_whole = np.maximum.accumulate(np.where(whole, times, latest))
        is_long = times - last_whole > longest_step(self._source_hz)
        kept = whole | (is_long & can_answer(samples, self._accelerometers))
        return times[kept], samples[kept], np.diff(whole[kept], prepend=was_whole)

    def close(self) -> list[Frames]:
        """End the stretch, and return its remaining windows."""
        frames = []
        if len(self._times) > 1:
            last = float(self._times[-1])
            frames = [self._advance(last + 0.25 / self._rate_hz, last + 1 / self._source_hz)]
        self._times, self._samples, self._grid = self._times[:0], self._samples[:0], self._grid[:0]
        self._n_resampled = self._n_windows = 0
        return frames

    def _resampled(self, grid: Array) -> Array:
        """Resample. Where the source slows down, a filter for its usual rate would blur it."""
        new = resample(self._times, self._samples, grid, self._scale)
        if (
            self._scale > 1
            and (is_long := np.diff(self._times) > _SLOW_STEPS / self._source_hz).any()
        ):
            steps = np.searchsorted(self._times, grid, "right")[:, None] + np.arange(-2, 1)
            slow = is_long[steps.clip(0, len(is_long) - 1)].all(1)
            new[slow] = resample(self._times, self._samples, grid[slow], 1.0)
        return new

    def _advance(self, until: float, closes_at: float | None) -> Frames:
        """Resample up to the time `until`, and cut the windows that are then complete."""
        count = max(self._n_resampled, math.ceil((until - self._origin) * self._rate_hz))
        grid = self._origin + np.arange(self._n_resampled, count + 1) / self._rate_hz
        new = self._resampled(grid[:-1])
        signal = np.concatenate([self._grid, new])
        before, self._n_resampled = self._n_resampled, count
        keep = max(0, int(np.searchsorted(self._times, grid[-1])) - self._radius - 1)
        self._times, self._samples = self._times[keep:], self._samples[keep:]

        # The first window's left margin is a reflection, which needs more than `margin` samples.
        can_reflect = count > self._margin or closes_at is not None
        lead = self._margin if before <= self._margin and can_reflect else 0
        tail = 0
        if closes_at is not None and count >= self._min_samples:
            tail = self._margin + max(0, self._size - count)
        if (lead or tail) and len(signal):
            signal = np.pad(signal, ((lead, tail), (0, 0)), "reflect")
        width = self._size + 2 * self._margin
        windows = np.empty((0, signal.shape[1], width))
        if len(signal) >= width:
            windows = sliding_window_view(signal, width, 0)[:: self._hop]
        numbers = self._n_windows + np.arange(len(windows))
        opens = self._n_windows == 0
        self._n_windows += len(windows)
        self._grid = signal[len(windows) * self._hop :]
        starts = self._origin + numbers * self._hop / self._rate_hz
        return Frames(windows, starts, opens, closes_at if self._n_windows else None)

    def state(self) -> dict[str, Array]:
        """The buffered samples and the counters, for `restore`."""
        counters = np.array([self._origin, self._n_resampled, self._n_windows])
        return {
            "times": self._times,
            "samples": self._samples,
            "grid": self._grid,
            "counters": counters,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a result of `state`."""
        self._times, self._samples, self._grid = state["times"], state["samples"], state["grid"]
        origin, resampled, windows = state["counters"].tolist()
        self._origin = origin
        self._n_resampled = int(resampled)
        self._n_windows = int(windows)
