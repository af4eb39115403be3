"""The times at which samples were taken, from stamps that are coarse, shared or come in bursts."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from harhmm._errors import InputError
from harhmm.data._recording import Array, Recording, longest_step

_LONGEST_PAUSE_S = 2.5  # between two bursts; a longer one is a gap
_HURRIED = 0.35  # of the mean step: rows that follow so fast arrived together
_SMOOTHED_S = 1.0
_SAME_RATE = 0.05


def is_coarse(times: Array, samples: Array) -> bool:
    """Whether the clock ticks more slowly than the sensor, so that equal rows are no repeats."""
    shared = np.flatnonzero(np.diff(times) == 0)
    differing = np.nan_to_num(samples[shared] - samples[shared + 1]).any(1).sum()
    return bool(differing > 0.1 * len(times) or len(shared) > 0.8 * len(times))


def spaced(times: Array) -> Array:
    """Strictly rising times for rows whose stamps never fall."""
    steps = np.diff(times)
    if not steps.any():
        if len(times) > 1:
            raise InputError("all its rows have the same time")
        return times
    shared = steps == 0
    usual = steps[steps <= _LONGEST_PAUSE_S]
    hurried = steps < _HURRIED * usual.mean() if len(usual) else shared
    if hurried.mean() > 0.15 and shared.sum() < 0.9 * hurried.sum():
        starts = np.flatnonzero(np.append(True, steps > usual.mean()))
        if len(starts) > 3 and np.median(np.diff(times[starts])) <= _LONGEST_PAUSE_S:
            warnings.warn("its stamps come in bursts; the rows were spaced evenly", stacklevel=1)
            return _smoothed(times, starts)
    if shared.mean() > 0.15:
        return _filled(times)
    return _nudged(times) if shared.any() else times


def _groups(times: Array) -> tuple[Array, Array]:
    """For rows that never fall: the first row of each stamp, and how many have it."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf))
    return firsts, np.diff(firsts, append=len(times))


def _laid_out(stamps: Array, counts: Array, steps: Array) -> Array:
    """So many rows from each stamp on, each group at its own step."""
    group = np.repeat(np.arange(len(stamps)), counts)
    within = np.arange(len(group)) - (counts.cumsum() - counts)[group]
    times: Array = stamps[group] + within * steps[group]
    return times


def _nudged(times: Array) -> Array:
    """The few rows that share a stamp follow each other, up to the next stamp."""
    firsts, counts = _groups(times)
    spans = np.diff(times[firsts])
    steps = np.minimum(np.append(spans, np.inf) / counts, np.median(spans))
    return _laid_out(times[firsts], counts, steps)


def _filled(times: Array) -> Array:
    """Under a coarse clock, or one stamp for each packet, the rows fill the time to the next."""
    firsts, counts = _groups(times)
    if len(stamps := times[firsts]) < 3:
        raise InputError(
            "its times hardly change; ignore them with the option columns, and give rate_hz"
        )
    spans = np.diff(stamps)
    regular = spans[1:] <= 2.5 * np.median(spans)
    step = spans[1:][regular].sum() / counts[1:-1][regular].sum()
    own = np.append(spans / counts[:-1], step)
    own = np.where(own > 2.5 * step, step, own)  # a gap follows
    own[0] = min(step, own[0])  # the first stamp's second is usually under way already
    stamps[0] += np.clip(spans[0] - counts[0] * own[0], 0, np.median(spans))
    return _laid_out(stamps, counts, own)


def _smoothed(times: Array, starts: Array) -> Array:
    """Trust one stamp in each second, that of a burst's first row, and those after a gap."""
    spans, counts = np.diff(times[starts]), np.diff(starts)
    pauses = times[starts[1:]] - times[starts[1:] - 1]
    gap = pauses > max(longest_step(np.inf), 2.5 * np.median(spans))
    step = spans[~gap].sum() / counts[~gap].sum()
    second = np.floor(times[starts] / _SMOOTHED_S)
    # The last burst before a gap or the end has no later stamp to reach, so it stands alone.
    ending = np.append(gap, True)
    trusted = np.append(True, gap | (np.diff(second) > 0)) | ending
    firsts, ending = starts[trusted], ending[trusted]
    counts = np.diff(firsts, append=len(times))
    room = np.diff(times[firsts], append=np.inf) / counts
    return _laid_out(times[firsts], counts, np.where(ending, np.minimum(step, room), room))


def rate_of(times: Array) -> float:
    """The mean rate outside gaps: a median would read steps of 12 and 13 ms as 83 or 77 Hz."""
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
class Pacer:
    """Gives the pieces of one recording the rate that the user names.

    Stamps that agree with it are kept. Otherwise the rows follow each other at that rate, and only
    the gaps keep their length.
    """

    rate_hz: float
    _last: tuple[float, float] | None = None  # the latest row's stamp, and the time that it got

    def paced(self, piece: Recording) -> Recording:
        """The next piece, at the rate."""
        if abs(piece.rate_hz / self.rate_hz - 1) < _SAME_RATE:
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
        return replace(piece, times=times, rate_hz=self.rate_hz)
