"""Put rows on one rising clock: mend clock changes, disorder, repeats and coarse time stamps."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from harhmm._errors import InputError
from harhmm.data._reader.times import typical_step
from harhmm.data._recording import Array

JUMP_S = 2.0  # going back by less is disorder, not a change of the clock
_SHORTEST_RUN = 25  # rows; fewer in a wrong place are strays
_MOST_RUNS = 200
_HOUR, _DAY = 3600.0, 86_400.0


@dataclass
class Sequencer:
    """Orders the rows of one recording, which may come in several pieces.

    Attributes:
        hour_phase: for local times without a zone, the seconds past the hour at second 0.
        wraps: whether the times have no date, and so start again at midnight.
        shifts: as in `Clock`.
    """

    hour_phase: float | None = None
    wraps: bool = False
    shifts: list[tuple[float, float]] = field(default_factory=list)
    _added: float = 0.0
    _latest: float = -np.inf

    def order(self, times: Array, samples: Array) -> tuple[Array, Array]:
        """The rows to keep, in order, and their times."""
        times = self._continuous(times + self._added, samples)
        rows = (
            np.arange(len(times))
            if (np.diff(times) >= 0).all()
            else np.argsort(times, kind="stable")
        )
        times = times[rows]
        repeats = np.flatnonzero(np.diff(times) == 0)
        differing = np.nan_to_num(samples[rows[repeats]] - samples[rows[repeats + 1]]).any(1).sum()
        if differing > 0.1 * len(times) or len(repeats) > 0.8 * len(times):
            times = _spread(times)
        keep = times > np.concatenate([[self._latest], times[:-1]]).clip(self._latest)
        if (times < self._latest - JUMP_S).sum() > _SHORTEST_RUN:
            raise InputError("is too long to be put in order while it is read; sort it by time")
        self._latest = times[-1]
        return rows[keep], times[keep]

    def _continuous(self, times: Array, samples: Array) -> Array:
        """Move each run of rows that a change of the clock lays over the rest, or an hour on."""
        steps = np.diff(times, prepend=self._latest if np.isfinite(self._latest) else times[0])
        jumps = np.flatnonzero((steps < -JUMP_S) | (np.abs(steps - _HOUR) < JUMP_S))
        if not 0 < len(jumps) <= _MOST_RUNS:
            return times
        step = typical_step(times[: max(jumps[0], 5000)][-5000:])
        for first, end in zip(jumps.tolist(), [*jumps[1:], len(times)], strict=True):
            jump = steps[first]
            before = times[first] - jump
            if self.wraps and abs(jump + _DAY) < _DAY / 2:
                shift, shown = _DAY, False
            elif self._is_summer_time(times[first], jump - step):
                shift, shown = -np.sign(jump) * _HOUR, True
            elif (
                jump < 0
                and end - first >= _SHORTEST_RUN
                and self._overlaps(times, samples, first, end, step)
            ):
                warnings.warn(
                    f"the clock goes back by {-jump:g} s once; what follows is read as later, "
                    "after a gap",
                    stacklevel=1,
                )
                shift = (
                    max(before, times[:first].max(initial=before))
                    - times[first]
                    + 10 * max(step, 1)
                )
                shown = True
            else:
                continue
            times[first:] += shift
            self._added += shift
            if shown:
                self.shifts.append(
                    (times[first], (self.shifts[-1][1] if self.shifts else 0) - shift)
                )
        return times

    def _is_summer_time(self, after: float, jump: float) -> bool:
        """A whole hour back, or forward at the full hour, with no pause in the samples."""
        if self.hour_phase is None or abs(abs(jump) - _HOUR) > 1:
            return False
        return jump < 0 or (after - self._added + self.hour_phase) % _HOUR < 1

    def _overlaps(self, times: Array, samples: Array, first: int, end: int, step: float) -> bool:
        """Whether other samples hold these times already. Rows that only moved leave a hole."""
        probes = np.arange(first, min(end, first + 200))
        if np.median(times[probes]) < self._latest:
            return True
        earlier = np.argsort(times[:first], kind="stable")
        if not len(earlier):
            return False
        nearest = earlier[
            np.searchsorted(times[earlier], times[probes] - step / 2).clip(0, first - 1)
        ]
        taken = np.abs(times[nearest] - times[probes]) <= step
        copied = (np.nan_to_num(samples[nearest] - samples[probes]) == 0).all(1) & (
            times[nearest] == times[probes]
        )
        return bool(taken.mean() > 0.5 and copied.mean() < 0.9)


def _spread(times: Array) -> Array:
    """Rows that share a stamp are spaced evenly up to the next one."""
    stamps, firsts, counts = np.unique(times, return_index=True, return_counts=True)
    if len(stamps) < 3:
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
    group = np.repeat(np.arange(len(stamps)), counts)
    spread: Array = stamps[group] + (np.arange(len(times)) - firsts[group]) * own[group]
    return spread


def rate_of(times: Array) -> float:
    """The mean rate outside gaps: a median would read steps of 12 and 13 ms as 83 or 77 Hz."""
    steps = np.diff(times)
    ratios = steps / np.median(steps)
    # Dropped samples stand apart from the other steps; jitter does not.
    apart = np.mean((ratios > 1.3) & (ratios < 1.7)) < 0.01
    rate = 1 / steps[ratios < (1.5 if apart else 4)].mean()
    return float(round(rate)) if abs(round(rate) / rate - 1) < 2e-3 else float(f"{rate:.4g}")
