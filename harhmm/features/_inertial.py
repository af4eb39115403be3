"""The `inertial` and `multiscale` banks on compiled CPU kernels: the fast path of their modules.

Each maps windows [window, channel, sample] in float64 to features [window, feature].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from harhmm._types import Array
from harhmm.data import sensor_of, triads
from harhmm.features import _kernels
from harhmm.features._banks import ALIGNED_SLICES, central_bounds
from harhmm.features._lanes import bank, spectrum
from harhmm.features._statistics import (
    GRAVITY_HZ,
    NOISE_HZ,
    QUIET,
    TINY,
    butterworth_damping,
    filter_matrix,
    slice_bounds,
)

_LONGEST_MATRIX = 512  # samples up to which a product filters faster than two transforms
# Beyond these, the module is faster: the lanes leave the cache, or the length is nearly prime.
_LONGEST_IN_LANES, _MOST_RADICES = 4096, 300


def suits_kernels(count: int) -> bool:
    """Say whether the kernels are the faster way for windows of so many samples."""
    return count <= _LONGEST_IN_LANES and bool(spectrum.radices(count).sum() <= _MOST_RADICES)


class _SliceStatistics(NamedTuple):
    """Statistics of slices of a signal, each [..., slice]."""

    mean: Array
    variance: Array
    change: Array  # the mean absolute first difference
    minimum: Array
    maximum: Array


def _slice_statistics(signals: Array, bounds: Array) -> _SliceStatistics:
    rows = np.ascontiguousarray(signals).reshape(-1, signals.shape[-1])
    out = np.empty((5, len(rows), len(bounds)))
    _kernels.stretches(rows, bounds, out)
    return _SliceStatistics(*out.reshape(5, *signals.shape[:-1], -1))


def _loudness(amplitude: Array) -> Array:
    return np.asarray(np.arcsinh(amplitude / (2 * QUIET)))


def _filtered(coefficients: Array, cutoff_hz: float, rate_hz: float) -> Array:
    """Low-pass filter signals from their DCT. Stored models rely on how exactly this rounds."""
    damping = butterworth_damping(coefficients.shape[-1], cutoff_hz, rate_hz)
    return np.asarray(fft.idct(coefficients / damping, overwrite_x=True))


def _low_pass(signals: Array, cutoff_hz: float, rate_hz: float) -> Array:
    count = signals.shape[-1]
    if count > _LONGEST_MATRIX:
        return _filtered(fft.dct(signals), cutoff_hz, rate_hz)
    # NumPy's product would start threads of its own, beside those that share the windows.
    matrix = torch.from_numpy(filter_matrix(count, cutoff_hz, rate_hz))
    return (torch.from_numpy(signals) @ matrix).numpy()


def inertial(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """Compute what `InertialBank` does."""
    count = windows.shape[-1]
    plan = bank.plan_for(tuple(channels), count, rate_hz)
    accelerations, others = plan.order[: plan.n_accelerations], plan.order[plan.n_accelerations :]
    smooth = _low_pass(windows.take(others, 1), NOISE_HZ, rate_hz)
    coefficients = fft.dct(windows.take(accelerations, 1), overwrite_x=True)
    gravity = _filtered(coefficients, GRAVITY_HZ, rate_hz)
    linear = _filtered(coefficients, NOISE_HZ, rate_hz)
    linear -= gravity
    return bank.describe(plan, np.ascontiguousarray(windows), linear, gravity, smooth)


def _central_features(windows: Array, sensors: dict[str, list[int]]) -> list[Array]:
    """A few features of the window's middle half and quarter, which its label is about."""
    batch, width, count = windows.shape
    signals = np.empty((batch, width + len(sensors), count))
    signals[:, :width] = windows
    _kernels.magnitudes(signals, np.array(list(sensors.values()), np.int64).reshape(-1, 3))
    bounds = np.array(central_bounds(count))
    stats = _slice_statistics(signals, bounds)
    return [
        stats.mean,
        _loudness(np.sqrt(stats.variance)),
        _loudness(stats.change),
        stats.minimum,
        stats.maximum,
    ]


def _gravity_aligned_features(windows: Array, sensors: dict[str, list[int]]) -> list[Array]:
    """Vertical and horizontal motion in each slice, which no rotation of the device changes."""
    features = []
    for stem, axes in sensors.items():
        if sensor_of(f"{stem}_x") != "acc":
            continue
        down = windows[:, axes].mean(-1)
        down /= np.linalg.norm(down, axis=1, keepdims=True) + TINY
        signals = []
        for triad in filter(None, (axes, sensors.get(f"{stem[:-3]}gyro"))):
            vectors = windows[:, triad]
            along = (down[:, None] @ vectors)[:, 0]
            across = np.sqrt(np.maximum(np.einsum("wai,wai->wi", vectors, vectors) - along**2, 0))
            # The sign makes turns to the left and to the right look alike.
            signals += [
                along if triad is axes else along * np.tanh(20 * along.mean(-1))[:, None],
                across,
            ]
        count = windows.shape[-1]
        slices = _slice_statistics(
            np.stack(signals, 1), slice_bounds(count, min(ALIGNED_SLICES, count // 2))
        )
        features += [slices.mean, _loudness(np.sqrt(slices.variance))]
    return features


def multiscale(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """Compute what `MultiscaleBank` does."""
    sensors = triads(channels)
    parts = [inertial(windows, channels, rate_hz), *_central_features(windows, sensors)]
    parts += _gravity_aligned_features(windows, sensors)
    return np.hstack([part.reshape(len(part), -1) for part in parts])


COMPILED_BANKS: dict[str | None, Callable[[Array, Sequence[str], float], Array]] = {
    "inertial": inertial,
    "multiscale": multiscale,
}
