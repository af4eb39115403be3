"""Band-limited interpolation of samples with jittering times onto a regular grid."""

import numpy as np

from harhmm._compile import kernel
from harhmm._threads import run_all
from harhmm._vectors.simd import LANES, full, item, load_first, store_first, widen
from harhmm.data._recording import Array

LOBES = 8
_STEPS = 512  # entries of the table for each lobe
_ROWS = 4096  # that a thread takes at once
_OFFSETS = np.arange(LOBES * _STEPS + 2) / _STEPS
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / LOBES) * (_OFFSETS < LOBES)


@kernel
def _convolve(
    samples: Array, before: Array, fractions: Array, stretch: float, table: Array, out: Array
) -> None:
    reach, (count, width) = int(LOBES * stretch) + 1, samples.shape
    for row in range(len(out)):
        fraction, centre = fractions[row], before[row]
        for first in range(0, width, LANES):
            total, sums = 0.0, full(out, 0)
            for tap in range(-reach, reach + 1):
                place = abs(tap - fraction) * (_STEPS / stretch)
                if place < LOBES * _STEPS:
                    entry = int(place)
                    low, high = item(table, entry), item(table, entry + 1)
                    weight = low + (high - low) * (place - entry)
                    source = min(max(centre + tap, 0), count - 1) * width + first
                    sums = sums + widen(load_first(samples, source, width - first, 0)) * weight
                    total += weight
            store_first(out, row * width + first, width - first, sums / total)


def resample(times: Array, samples: Array, grid: Array, stretch: float) -> Array:
    """The signal at the times `grid`, by a Lanczos filter over the sample numbers.

    `stretch` is the source's rate over the grid's, but at least 1: it widens the filter, so that
    what the grid cannot hold does not alias. At either end the nearest sample is repeated.
    """
    before = (np.searchsorted(times, grid, "right") - 1).clip(0, len(times) - 2)
    fractions = (grid - times[before]) / (times[before + 1] - times[before])
    samples = np.array(samples, order="C")
    if stretch > 1:
        return _filtered(samples, before, fractions, stretch)
    nearest = fractions.round()
    todo = np.flatnonzero(np.abs(fractions - nearest) >= 1e-3)  # the others lie on a sample
    places = (before + nearest.astype(int)).clip(0, len(times) - 1)
    exact: Array = samples.take(places, 0).astype(np.float64)
    exact[todo] = _filtered(samples, before[todo], fractions[todo], stretch)
    return exact


def _filtered(samples: Array, before: Array, fractions: Array, stretch: float) -> Array:
    out = np.zeros((len(before), samples.shape[1]))
    run_all(
        lambda rows: _convolve(
            samples, before[rows], fractions[rows], stretch, _LANCZOS, out[rows]
        ),
        (slice(at, at + _ROWS) for at in range(0, len(out), _ROWS)),
    )
    return out
