"""Detect non-wear: long periods in which a device was not worn.

The rule is van Hees et al.'s (2013), with the defaults of their package GGIR: over 60 minutes of a
signal thinned to 5 Hz, at least two axes have a standard deviation below 13 mg and a range below
150 mg. All of that hour is marked. It slides by one minute here, and by 15 in GGIR.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._recording import Recording
from harhmm.data._units import factor, sensor_of, triads

_MINUTES = 60
_MAX_STD_G, _MAX_RANGE_G = 0.013, 0.150
_STILL_AXES = 2
_THINNED_HZ = 5


class WearDetector:
    """Detects non-wear in a recording that comes in pieces, from statistics for each minute."""

    def __init__(self) -> None:
        self._start: float | None = None
        self._count = 0
        self._statistics: list[tuple[Array, ...]] = []

    def add(self, piece: Recording) -> None:
        """Accumulate the next piece. With several accelerometers, all must be still."""
        sensors = triads(piece.channels).items()
        axes = [a for stem, triad in sensors if sensor_of(f"{stem}_x") == "acc" for a in triad]
        to_g = [factor("acc_x", piece.units[axis], "g") for axis in axes]
        if not axes or None in to_g:
            raise InputError(
                f"{piece.name}: wear is judged by an acceleration in a known unit; see the option "
                "units"
            )
        step = math.ceil(piece.rate_hz / _THINNED_HZ)
        kept, self._count = slice(-self._count % step, None, step), self._count + len(piece)
        values, times = piece.samples[kept, axes], piece.times[kept]
        if not (present := np.isfinite(values).all(1)).any():
            return
        values, times = values[present] * np.array(to_g, np.float64), times[present]
        self._start = times[0] if self._start is None else self._start
        minutes = ((times - self._start) // 60).astype(np.int64)
        firsts = np.flatnonzero(np.diff(minutes, prepend=-1))
        self._statistics.append((
            minutes[firsts], np.diff(firsts, append=len(times)),
            np.add.reduceat(values, firsts), np.add.reduceat(values**2, firsts),
            np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts),
        ))  # fmt: skip

    def unworn(self, times: Array) -> Array:
        """Return a mask of the times that lie within an hour of stillness."""
        if self._start is None:
            return np.zeros(len(times), bool)
        minutes, *stats = map(np.concatenate, zip(*self._statistics, strict=True))
        # A long gap shrinks to an hour, so that an outlying timestamp costs no memory.
        slots = np.minimum(np.diff(minutes, prepend=minutes[0]), _MINUTES).cumsum()
        if slots[-1] + 1 < _MINUTES:
            return np.zeros(len(times), bool)

        def hourly(values: Array, operation: np.ufunc, identity: float) -> Array:
            table = np.full((slots[-1] + 1, *values.shape[1:]), identity)
            operation.at(table, slots, values)
            reduced: Array = operation.reduce(sliding_window_view(table, _MINUTES, 0), -1)
            return reduced

        counts, totals, squares = (hourly(values, np.add, 0.0) for values in stats[:3])
        ranges = hourly(stats[4], np.maximum, -np.inf) - hourly(stats[3], np.minimum, np.inf)
        counts = counts.clip(1)[:, None]
        variances = squares / counts - (totals / counts) ** 2
        quiet = (variances < _MAX_STD_G**2) & (ranges < _MAX_RANGE_G)
        still = (quiet.reshape(len(quiet), -1, 3).sum(2) >= _STILL_AXES).all(1)
        recorded = np.convolve(np.isin(np.arange(slots[-1] + 1), slots), np.ones(_MINUTES), "valid")
        marked = np.convolve(still & (recorded >= _MINUTES / 2), np.ones(_MINUTES)) > 0
        nearest = np.searchsorted(minutes, (times - self._start) // 60).clip(0, len(minutes) - 1)
        return np.asarray(marked[slots[nearest]])
