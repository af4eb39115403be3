"""Put rows on one rising clock: mend clock changes, disorder and repeats."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from harhmm._errors import InputError, counted
from harhmm.data._clock import Clock
from harhmm.data._reader.spacing import is_coarse, spaced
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

    @classmethod
    def of(cls, clock: Clock) -> "Sequencer":
        """For a recording on this clock."""
        local = clock.notation != "number" and not clock.zoned
        return cls(clock.origin % (3600 * 10**9) / 1e9 if local else None, clock.notation == "time")

    def order(self, times: Array, samples: Array) -> tuple[Array, Array]:
        """The rows to keep, in order, and their times. Those that are left out are counted."""
        times = self._continuous(times + self._added, samples)
        rising = (np.diff(times) >= 0).all()
        rows = np.arange(len(times)) if rising else np.argsort(times, kind="stable")
        times = times[rows]
        if not np.diff(times).all() and not is_coarse(times, ordered := samples[rows]):
            same = ~np.nan_to_num(np.diff(ordered, axis=0)).any(1) & (np.diff(times) == 0)
            if same.any():
                warnings.warn(f"{counted(int(same.sum()), 'repeated row')} left out", stacklevel=1)
            rows, times = rows[np.append(True, ~same)], times[np.append(True, ~same)]
        times = spaced(times)
        if (times < self._latest - JUMP_S).sum() > _SHORTEST_RUN:
            raise InputError("is too long to be put in order while it is read; sort it by time")
        if late := int((times <= self._latest).sum()):
            if times[0] > self._latest - JUMP_S and late < len(times):
                # The last piece was spread a little too far; these rows squeeze in after it.
                times[:late] = np.linspace(self._latest, times[late], late + 2)[1:-1]
            else:
                warnings.warn(f"{counted(late)} far out of order left out", stacklevel=1)
                rows, times = rows[late:], times[late:]
        self._latest = times[-1] if len(times) else self._latest
        return rows, times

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
