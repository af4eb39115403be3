"""Band-limited interpolation of samples with jittered times onto a regular grid."""

import numpy as np

from harhmm._jit.compile import kernel
from harhmm._jit.simd import LANES, full, item, load_first, store_first, widen
from harhmm._jit.threads import run_all
from harhmm._types import Array

LOBES = 8
_STEPS = 512  # entries of the table for each lobe
_ROWS = 4096  # output samples that a thread computes at once
_OFFSETS = np.arange(LOBES * _STEPS + 2) / _STEPS
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / LOBES) * (_OFFSETS < LOBES)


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
