"""The `inertial` and `multiscale` banks, on compiled kernels.

`_banks.inertial` is the NumPy reference for the first, and the tests compare the two.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from harhmm._types import Array
from harhmm.data import sensor_of, triads
from harhmm.features import _banks, _kernels
from harhmm.features._banks import TINY, joined, loudness
from harhmm.features._lanes import bank, spectrum

_LONGEST_MATRIX = 512  # samples up to which a product filters faster than two transforms
# Beyond these, the NumPy bank is faster: the lanes leave the cache, or the length is nearly prime.
_LONGEST_IN_LANES, _MOST_RADICES = 4096, 300
_ALIGNED_SLICES = 12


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


@lru_cache(16)
def _even_slices(count: int, slices: int) -> Array:
    return np.array([(part[0], part[-1] + 1) for part in np.array_split(np.arange(count), slices)])


@lru_cache(8)
def _filter_matrix(count: int, cutoff_hz: float, rate_hz: float) -> torch.Tensor:
    return torch.from_numpy(_banks.low_pass(fft.dct(np.eye(count)), cutoff_hz, rate_hz))


def _low_pass(signals: Array, cutoff_hz: float, rate_hz: float) -> Array:
    count = signals.shape[-1]
    if count > _LONGEST_MATRIX:
        return _banks.low_pass(fft.dct(signals), cutoff_hz, rate_hz)
    # NumPy's product would start threads of its own, beside those that share the windows.
    return (torch.from_numpy(signals) @ _filter_matrix(count, cutoff_hz, rate_hz)).numpy()


def inertial(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """Time and frequency features of motion, jerk and their magnitudes, after San-Segundo et al."""
    count = windows.shape[-1]
    if count > _LONGEST_IN_LANES or spectrum.radices(count).sum() > _MOST_RADICES:
        return _banks.inertial(windows, channels, rate_hz)
    plan = bank.plan_for(tuple(channels), count, rate_hz)
    accelerations, others = plan.order[: plan.n_accelerations], plan.order[plan.n_accelerations :]
    smooth = _low_pass(windows.take(others, 1), _banks.NOISE_HZ, rate_hz)
    coefficients = fft.dct(windows.take(accelerations, 1), overwrite_x=True)
    gravity = _banks.low_pass(coefficients, _banks.GRAVITY_HZ, rate_hz)
    linear = _banks.low_pass(coefficients, _banks.NOISE_HZ, rate_hz)
    linear -= gravity
    return bank.describe(plan, np.ascontiguousarray(windows), linear, gravity, smooth)


def _central_features(windows: Array, sensors: dict[str, list[int]]) -> list[Array]:
    """A few features of the window's middle half and quarter, which its label is about."""
    batch, width, count = windows.shape
    signals = np.empty((batch, width + len(sensors), count))
    signals[:, :width] = windows
    _kernels.magnitudes(signals, np.array(list(sensors.values()), np.int64).reshape(-1, 3))
    bounds = np.array([((count - count // k) // 2, (count + count // k) // 2) for k in (2, 4)])
    stats = _slice_statistics(signals, bounds)
    return [
        stats.mean,
        loudness(np.sqrt(stats.variance)),
        loudness(stats.change),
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
            np.stack(signals, 1), _even_slices(count, min(_ALIGNED_SLICES, count // 2))
        )
        features += [slices.mean, loudness(np.sqrt(slices.variance))]
    return features


def multiscale(
    windows: Array, channels: Sequence[str], rate_hz: float, base: _banks.Bank = inertial
) -> Array:
    """The `inertial` bank, with features of the window's middle, and of vertical motion."""
    sensors = triads(channels)
    others = [*_central_features(windows, sensors), *_gravity_aligned_features(windows, sensors)]
    return joined([base(windows, channels, rate_hz), *others])
