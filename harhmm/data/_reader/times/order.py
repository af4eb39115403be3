"""Make times strictly increasing: sort the rows, undo jumps of the clock, and spread out ties."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader.times.parsing import typical_step
from harhmm.data._recording import Recording, longest_step

_MAX_PAUSE_S = 2.5  # between two bursts; a longer one is a gap
_BURST_FRACTION = 0.35  # of the mean step: rows that are closer arrived in one burst
_MAX_BURST_S = 1.0
_BLOCK_STEPS, _MAX_SAMPLING_STEP_S = 16, 0.25  # slower rows are those of an idle logger
_RATE_CHANGE = 2.5  # a smaller factor does no harm
_ANCHOR_INTERVAL_S = 1.0
_RATE_TOLERANCE = 0.05
MIN_CLOCK_JUMP_S = 2.0  # a smaller step back means rows out of order, not a clock reset
_MIN_RUN_ROWS = 25  # fewer rows at a wrong time are outliers
_MAX_JUMPS = 200
_MAX_STEP_S = 60.0  # between the rows on either side of a change to summer time
_HOUR, _DAY = 3600.0, 86_400.0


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
        if len(starts) > 3 and _are_bursts(times, starts):
            warnings.warn("its stamps come in bursts; the rows were spaced evenly", stacklevel=1)
            return _spread_bursts(times, starts)
    if shared.mean() > 0.15:
        return _spread_groups(times)
    return _break_ties(times) if shared.any() else times


def _are_bursts(times: Array, starts: Array) -> bool:
    """Whether these groups of close rows are packets, and not stretches at a higher rate."""
    sizes = np.diff(starts, append=len(times))
    is_long = times[starts + sizes - 1] - times[starts] > _MAX_BURST_S
    is_fast = 2 * (sizes - 1)[is_long].sum() > (sizes - 1).sum()
    return bool(not is_fast and np.median(np.diff(times[starts])) <= _MAX_PAUSE_S)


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
        raise InputError("its times hardly change; give the option rate_hz")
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


def _steps_at_main_rate(steps: Array) -> Array:
    """If the rate changes, warn, and select the steps at the rate that lasts longest."""
    blocks = steps[: len(steps) // _BLOCK_STEPS * _BLOCK_STEPS].reshape(-1, _BLOCK_STEPS)
    medians = np.median(blocks, 1)
    if (is_slow := medians >= _MAX_SAMPLING_STEP_S).all():
        return steps
    if (is_gap := medians > longest_step(1 / np.median(steps))).any():
        warnings.warn(
            f"its rate changes: for {blocks[is_gap].sum():,.0f} s its rows lie about "
            f"{np.median(medians[is_gap]):.3g} s apart, which counts as a gap",
            stacklevel=1,
        )
    blocks, medians = blocks[~is_slow], medians[~is_slow]
    main = np.quantile(medians, 0.5, weights=medians, method="inverted_cdf")
    is_other = np.abs(np.log(medians / main)) > np.log(_RATE_CHANGE)
    share = medians[is_other].sum() / medians.sum()
    if max(share, is_other.mean()) < 0.1:
        return steps
    warnings.warn(
        f"its rate changes: {1 / main:.3g} Hz for {1 - share:.0%} of the time, and otherwise about "
        f"{1 / np.median(medians[is_other]):.3g} Hz",
        stacklevel=1,
    )
    return np.ravel(blocks[~is_other])


def estimate_rate(times: Array) -> float:
    """Estimate the mean rate outside gaps. A median would read 12 and 13 ms as 83 or 77 Hz."""
    steps = _steps_at_main_rate(np.diff(times))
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


@dataclass
class RowSorter:
    """Orders the rows of one recording, which may come in several pieces.

    Attributes:
        hour_phase: for local times without a zone, the seconds past the hour at second 0.
        wraps: whether the times have no date, and so start again at midnight.
        periods: for numbers, the seconds after which a counter of 16, 24 or 32 bits starts again.
        shifts: as in `Clock`.
    """

    hour_phase: float | None = None
    wraps: bool = False
    periods: tuple[float, ...] = ()
    shifts: list[tuple[float, float]] = field(default_factory=list)
    _offset: float = 0.0
    _latest: float = -np.inf

    @classmethod
    def of(cls, clock: Clock) -> "RowSorter":
        """Make a sorter for a recording on this clock."""
        local = clock.notation != "number" and not clock.zoned
        hour_phase = clock.origin % (3600 * 10**9) / 1e9 if local else None
        periods = (2**bits / clock.ticks for bits in (16, 24, 32) if clock.notation == "number")
        return cls(hour_phase, clock.notation == "time", tuple(periods))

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
            elif period := next((p for p in self.periods if 0 < jump + p < 10 * step), None):
                warnings.warn(f"its clock starts again every {period:,.4g} s", stacklevel=1)
                shift, affects_display = period, True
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
                if jump < 0 and end - first >= _MIN_RUN_ROWS:
                    message = f"the times go back by {-jump:g} s; those rows were sorted in"
                    warnings.warn(message, stacklevel=1)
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
