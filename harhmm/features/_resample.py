"""Band-limited interpolation of samples with jittering times onto a regular grid."""

import numpy as np

from harhmm._compile import kernel
from harhmm.data._recording import Array

LOBES = 8
_STEPS = 512  # entries of the table for each lobe
_OFFSETS = np.arange(LOBES * _STEPS + 2) / _STEPS
_LANCZOS = np.sinc(_OFFSETS) * np.sinc(_OFFSETS / LOBES) * (_OFFSETS < LOBES)


@kernel
def _convolve(
    samples: Array, before: Array, fractions: Array, stretch: float, table: Array, out: Array
) -> None:
    reach = int(LOBES * stretch) + 1
    for row in range(len(out)):
        total = 0.0
        for tap in range(-reach, reach + 1):
            place = abs(tap - fractions[row]) * (_STEPS / stretch)
            if place < LOBES * _STEPS:
                entry = int(place)
                weight = table[entry] + (table[entry + 1] - table[entry]) * (place - entry)
                source = min(max(before[row] + tap, 0), len(samples) - 1)
                for channel in range(samples.shape[1]):
                    out[row, channel] += weight * samples[source, channel]
                total += weight
        for channel in range(samples.shape[1]):
            out[row, channel] /= total


def resample(times: Array, samples: Array, grid: Array, stretch: float) -> Array:
    """The signal at the times `grid`, by a Lanczos filter over the sample numbers.

    `stretch` is the source's rate over the grid's, but at least 1: it widens the filter, so that
    what the grid cannot hold does not alias. At either end the nearest sample is repeated.
    """
    before = (np.searchsorted(times, grid, "right") - 1).clip(0, len(times) - 2)
    fractions = (grid - times[before]) / (times[before + 1] - times[before])
    nearest = fractions.round()
    on_a_sample = np.abs(fractions - nearest) < 1e-3
    exact: Array = samples[(before + nearest.astype(int)).clip(0, len(times) - 1)].astype(
        np.float64
    )
    todo = ~on_a_sample if stretch == 1 else np.ones(len(grid), bool)
    if todo.any():
        out = np.zeros((todo.sum(), samples.shape[1]))
        _convolve(
            np.array(samples, order="C"), before[todo], fractions[todo], stretch, _LANCZOS, out
        )
        exact[todo] = out
    return exact
