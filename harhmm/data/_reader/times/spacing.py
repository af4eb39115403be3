"""Recover sampling times from timestamps that are coarse, shared or come in bursts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._recording import Recording, longest_step

_MAX_PAUSE_S = 2.5  # between two bursts; a longer one is a gap
_BURST_FRACTION = 0.35  # of the mean step: rows that are closer arrived in one burst
_ANCHOR_INTERVAL_S = 1.0
_RATE_TOLERANCE = 0.05


def is_coarse(times: Array, samples: Array) -> bool:
    """Whether the clock ticks more slowly than the sensor, so that equal rows are no repeats."""
    shared = np.flatnonzero(np.diff(times) == 0)
    differing = np.nan_to_num(samples[shared] - samples[shared + 1]).any(1).sum()
    return bool(differing > 0.1 * len(times) or len(shared) > 0.8 * len(times))


def spread_timestamps(times: Array) -> Array:
    """Turn non-decreasing timestamps into strictly increasing times."""
    steps = np.diff(times)
    if not steps.any():
        if len(times) > 1:
            raise InputError("all its rows have the same time")
        return times
    shared = steps == 0
    short_steps = steps[steps <= _MAX_PAUSE_S]
    in_burst = steps < _BURST_FRACTION * short_steps.mean() if len(short_steps) else shared
    if in_burst.mean() > 0.15 and shared.sum() < 0.9 * in_burst.sum():
        starts = np.flatnonzero(np.append(True, steps > short_steps.mean()))
        if len(starts) > 3 and np.median(np.diff(times[starts])) <= _MAX_PAUSE_S:
            warnings.warn("its stamps come in bursts; the rows were spaced evenly", stacklevel=1)
            return _spread_bursts(times, starts)
    if shared.mean() > 0.15:
        return _spread_groups(times)
    return _break_ties(times) if shared.any() else times


def _equal_groups(times: Array) -> tuple[Array, Array]:
    """Return the first row and the number of rows of each distinct timestamp, in sorted times."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    return firsts, np.diff(firsts, append=len(times))


def _expand_groups(stamps: Array, counts: Array, steps: Array) -> Array:
    """Generate `counts` times from each timestamp on, each group at its entry of `steps`."""
    group = np.repeat(np.arange(len(stamps)), counts)
    within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
    times: Array = stamps[group] + within * steps[group]
    return times


def _break_ties(times: Array) -> Array:
    """Separate the few rows that share a timestamp, without reaching the next one."""
    firsts, counts = _equal_groups(times)
    spans = np.diff(times[firsts])
    steps = np.minimum(np.append(spans, np.inf) / counts, np.median(spans))
    return _expand_groups(times[firsts], counts, steps)


def _spread_groups(times: Array) -> Array:
    """Spread rows evenly up to the next timestamp, for a coarse clock or one stamp per packet."""
    firsts, counts = _equal_groups(times)
    if len(stamps := times[firsts]) < 3:
        raise InputError(
            "its times hardly change; ignore them with the option columns, and give rate_hz"
        )
    spans = np.diff(stamps)
    regular = spans[1:] <= 2.5 * np.median(spans)
    step = spans[1:][regular].sum() / counts[1:-1][regular].sum()
    steps = np.append(spans / counts[:-1], step)
    steps = np.where(steps > 2.5 * step, step, steps)  # a gap follows
    steps[0] = min(step, steps[0])  # the first stamp's second is usually under way already
    stamps[0] += np.clip(spans[0] - counts[0] * steps[0], 0, np.median(spans))
    return _expand_groups(stamps, counts, steps)


def _spread_bursts(times: Array, starts: Array) -> Array:
    """Space bursts evenly between anchors: a burst's start in each second and after each gap."""
    spans, counts = np.diff(times[starts]), np.diff(starts)
    pauses = times[starts[1:]] - times[starts[1:] - 1]
    gap = pauses > max(longest_step(np.inf), 2.5 * np.median(spans))
    step = spans[~gap].sum() / counts[~gap].sum()
    second = np.floor(times[starts] / _ANCHOR_INTERVAL_S)
    # The last burst before a gap or the end has no later stamp to reach, so it stands alone.
    ending = np.append(gap, True)
    anchors = np.append(True, gap | (np.diff(second) > 0)) | ending
    firsts, ending = starts[anchors], ending[anchors]
    counts = np.diff(firsts, append=len(times))
    limit = np.diff(times[firsts], append=np.inf) / counts
    return _expand_groups(times[firsts], counts, np.where(ending, np.minimum(step, limit), limit))


def estimate_rate(times: Array) -> float:
    """Estimate the mean rate outside gaps. A median would read 12 and 13 ms as 83 or 77 Hz."""
    steps = np.diff(times)
    ratios = steps / np.median(steps)
    # Dropped and extra samples stand apart from the other steps; jitter does not.
    between = ((ratios > 1.3) & (ratios < 1.7)) | ((ratios > 0.55) & (ratios < 0.7))
    regular = (ratios > 0.55) & (ratios < 1.5)
    apart = between.mean() < 0.01 and regular.any()
    extra = apart and np.mean(ratios <= 0.55) < 0.15
    rate = 1 / steps[regular if extra else ratios < (1.5 if apart else 4)].mean()
    return float(round(rate)) if abs(round(rate) / rate - 1) < 2e-3 else float(f"{rate:.4g}")


@dataclass
class Retimer:
    """Imposes the user's sampling rate on the pieces of one recording.

    Timestamps that agree with it are kept. Otherwise the rows follow each other at that rate, and
    only the gaps keep their length.
    """

    rate_hz: float
    _last: tuple[float, float] | None = None  # the last row's old and new time

    def retime(self, piece: Recording) -> Recording:
        """Return the next piece at the given rate."""
        if abs(piece.rate_hz / self.rate_hz - 1) < _RATE_TOLERANCE:
            return replace(piece, rate_hz=self.rate_hz)
        if self._last is None:
            warnings.warn(
                f"its stamps show {piece.rate_hz:g} Hz; the rows were spaced at the "
                f"{self.rate_hz:g} Hz of the option rate_hz",
                stacklevel=1,
            )
        stamp, time = self._last or (piece.times[0], piece.times[0] - 1 / self.rate_hz)
        steps = np.diff(piece.times, prepend=stamp)
        gap = steps > longest_step(min(piece.rate_hz, self.rate_hz))
        times = time + np.where(gap, steps, 1 / self.rate_hz).cumsum()
        self._last = piece.times[-1], times[-1]
        return _with_times(piece, times, self.rate_hz)


def _with_times(piece: Recording, times: Array, rate_hz: float) -> Recording:
    """Give the rows new times. Marks and intervals move with them."""

    def moved(moments: Array) -> Array:
        beyond = moments - moments.clip(piece.times[0], piece.times[-1])
        return np.asarray(np.interp(moments, piece.times, times) + beyond * piece.rate_hz / rate_hz)

    rough, bouts = piece.rough_labels, piece.label_intervals
    if rough is not None and rough.marks is not None:
        rough = rough._replace(marks=moved(rough.marks))
    if bouts is not None:
        bouts = bouts._replace(starts=moved(bouts.starts), ends=moved(bouts.ends))
    return replace(piece, times=times, rate_hz=rate_hz, rough_labels=rough, label_intervals=bouts)
