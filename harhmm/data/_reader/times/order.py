"""Sort rows by time, and repair clock changes and repeated rows."""

import warnings
from dataclasses import dataclass, field

import numpy as np

from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader.times.parsing import typical_step
from harhmm.data._reader.times.spacing import is_coarse, spread_timestamps

MIN_CLOCK_JUMP_S = 2.0  # a smaller step back means rows out of order, not a clock reset
_MIN_RUN_ROWS = 25  # fewer rows at a wrong time are outliers
_MAX_JUMPS = 200
_MAX_STEP_S = 60.0  # between the rows on either side of a change to summer time
_HOUR, _DAY = 3600.0, 86_400.0


@dataclass
class RowSorter:
    """Orders the rows of one recording, which may come in several pieces.

    Attributes:
        hour_phase: for local times without a zone, the seconds past the hour at second 0.
        wraps: whether the times have no date, and so start again at midnight.
        shifts: as in `Clock`.
    """

    hour_phase: float | None = None
    wraps: bool = False
    shifts: list[tuple[float, float]] = field(default_factory=list)
    _offset: float = 0.0
    _latest: float = -np.inf

    @classmethod
    def of(cls, clock: Clock) -> "RowSorter":
        """Make a sorter for a recording on this clock."""
        local = clock.notation != "number" and not clock.zoned
        return cls(clock.origin % (3600 * 10**9) / 1e9 if local else None, clock.notation == "time")

    def order(self, times: Array, samples: Array) -> tuple[Array, Array]:
        """Return the indices of the rows to keep, sorted, and their times. Warn of the rest."""
        times = self._without_jumps(times + self._offset, samples)
        is_sorted = (np.diff(times) >= 0).all()
        rows = np.arange(len(times)) if is_sorted else np.argsort(times, kind="stable")
        times = times[rows]
        if not np.diff(times).all() and not is_coarse(times, ordered := samples[rows]):
            same = ~np.nan_to_num(np.diff(ordered, axis=0)).any(1) & (np.diff(times) == 0)
            if same.any():
                warnings.warn(f"{counted(int(same.sum()), 'repeated row')} left out", stacklevel=1)
            rows, times = rows[np.append(True, ~same)], times[np.append(True, ~same)]
        times = spread_timestamps(times)
        if (times < self._latest - MIN_CLOCK_JUMP_S).sum() > _MIN_RUN_ROWS:
            raise InputError("is too long to be put in order while it is read; sort it by time")
        if late := int((times <= self._latest).sum()):
            if times[0] > self._latest - MIN_CLOCK_JUMP_S and late < len(times):
                # The last piece was spread a little too far; these rows squeeze in after it.
                times[:late] = np.linspace(self._latest, times[late], late + 2)[1:-1]
            else:
                warnings.warn(f"{counted(late)} far out of order left out", stacklevel=1)
                rows, times = rows[late:], times[late:]
        self._latest = times[-1] if len(times) else self._latest
        return rows, times

    def _without_jumps(self, times: Array, samples: Array) -> Array:
        """Undo the clock's jumps at midnight, at daylight saving changes and at resets."""
        steps = np.diff(times, prepend=self._latest if np.isfinite(self._latest) else times[0])
        skips_an_hour = (steps > _HOUR - MIN_CLOCK_JUMP_S) & (steps <= _HOUR + _MAX_STEP_S)
        jumps = np.flatnonzero((steps < -MIN_CLOCK_JUMP_S) | skips_an_hour)
        if not 0 < len(jumps) <= _MAX_JUMPS:
            return times
        step = typical_step(times[: max(jumps[0], 5000)][-5000:])
        for first, end in zip(jumps.tolist(), [*jumps[1:], len(times)], strict=True):
            jump = steps[first]
            before = times[first] - jump
            if self.wraps and abs(jump + _DAY) < _DAY / 2:
                shift, affects_display = _DAY, False
            elif self._is_daylight_saving(times[first], jump - step, step):
                shift, affects_display = -np.sign(jump) * _HOUR, True
            elif (
                jump < 0
                and end - first >= _MIN_RUN_ROWS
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
                affects_display = True
            else:
                continue
            times[first:] += shift
            self._offset += shift
            if affects_display:
                self.shifts.append(
                    (times[first], (self.shifts[-1][1] if self.shifts else 0) - shift)
                )
        return times

    def _is_daylight_saving(self, after: float, jump: float, step: float) -> bool:
        """Whether the jump is an hour back, or an hour forward at the full hour."""
        if self.hour_phase is None or abs(abs(jump) - _HOUR) > 1:
            return False
        return jump < 0 or (after - self._offset + self.hour_phase) % _HOUR < max(1, step)

    def _overlaps(self, times: Array, samples: Array, first: int, end: int, step: float) -> bool:
        """Whether other samples have these times already. Merely displaced rows leave a hole."""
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
