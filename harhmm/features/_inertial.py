"""The `inertial` and `multiscale` banks, on compiled kernels.

`_banks.inertial` says in plain NumPy what the first computes, and the tests hold the two together.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from harhmm.data._recording import Array
from harhmm.data._units import sensor_of, triads
from harhmm.features import _banks, _kernels
from harhmm.features._banks import TINY, joined, loudness

_LONGEST_MATRIX = 512  # samples up to which a product filters faster than two transforms
_UPRIGHT_SLICES = 12


class _Stretches(NamedTuple):
    """Each is [..., stretch]."""

    mean: Array
    variance: Array
    change: Array  # the mean size of a step
    change_squared: Array
    least: Array
    greatest: Array


def _stretches(signals: Array, bounds: Array) -> _Stretches:
    rows = np.ascontiguousarray(signals).reshape(-1, signals.shape[-1])
    out = np.empty((6, len(rows), len(bounds)))
    _kernels.stretches(rows, bounds, out)
    return _Stretches(*out.reshape(6, *signals.shape[:-1], -1))


@lru_cache(16)
def _even_slices(count: int, slices: int) -> Array:
    return np.array([(part[0], part[-1] + 1) for part in np.array_split(np.arange(count), slices)])


@lru_cache(8)
def _filter_matrix(count: int, cutoff_hz: float, rate_hz: float) -> Array:
    return _banks.low_pass(fft.dct(np.eye(count)), cutoff_hz, rate_hz)


def _low_pass(signals: Array, cutoff_hz: float, rate_hz: float) -> Array:
    count = signals.shape[-1]
    if count > _LONGEST_MATRIX:
        return _banks.low_pass(fft.dct(signals), cutoff_hz, rate_hz)
    filtered: Array = signals.reshape(-1, count) @ _filter_matrix(count, cutoff_hz, rate_hz)
    return filtered.reshape(signals.shape)


def _products(centred: Array, first: Sequence[int], second: Sequence[int]) -> Array:
    out = np.empty((2, len(centred), len(first)))
    _kernels.products(centred, np.array(first), np.array(second), out)
    return out


def _centred(signals: Array) -> dict[str, Array]:
    """Centres [window, signal, sample] in place, and gives its sums [window, signal]."""
    sums = np.empty((len(_kernels.SUMS), *signals.shape[:2]))
    _kernels.centre(signals.reshape(-1, signals.shape[-1]), sums.reshape(len(sums), -1))
    return dict(zip(_kernels.SUMS, sums, strict=True))


def _correlations(centred: Array, squares: Array, axes: list[int]) -> Array:
    following, energy = [*axes[1:], axes[0]], squares + TINY
    together = _products(centred, axes, following)[0]
    return np.asarray(together / np.sqrt(energy[:, axes] * energy[:, following]))


def _coupling(
    centred: Array, sums: dict[str, Array], axes: list[int], changes: Array
) -> list[Array]:
    first, second = (np.array(axes)[own].tolist() for own in np.triu_indices(len(axes), 1))
    together, ahead = _products(centred, first, second)
    energy = sums["squares"] + TINY
    size = np.sqrt(energy[:, first] * energy[:, second])
    return [together / size, ahead / size / np.sqrt(changes[:, second] / energy[:, second] + TINY)]


def _spectral(centred: Array, rate_hz: float) -> list[Array]:
    shape, count = centred.shape[:2], centred.shape[-1]
    hertz = fft.rfftfreq(count, 1 / rate_hz)[1:]
    edges = _banks.band_edges(hertz)
    spectra = fft.rfft(centred.reshape(-1, count)).view(np.float64)
    shares, out = np.empty((len(spectra), len(hertz))), np.empty((4 + len(edges), len(spectra)))
    _kernels.spectral(spectra, hertz, edges, 2 / count**2, shares, out)
    centroid, second, peak, highest = out[:4].reshape(4, *shape)
    return [
        centroid,
        np.sqrt(np.maximum(second - centroid**2, 0)),
        _banks.entropy(shares).reshape(shape),
        np.log(hertz)[peak.astype(int)],
        highest,
        loudness(np.sqrt(out[4:].T)).reshape(*shape, -1),
    ]


def _describe(centred: Array, sums: dict[str, Array], rate_hz: float) -> list[Array]:
    """The features of `_banks._describe`. It sorts `centred` in place."""
    count = centred.shape[-1]
    spectral, half = _spectral(centred, rate_hz), count // 2
    centred.sort()
    low, lower, median, upper, high = _banks.quantiles_of_sorted(centred)
    variance = sums["squares"] / count
    spread, safe = np.sqrt(variance), variance + TINY
    late = np.maximum(sums["squares"] - sums["early"], 0)
    lags = [sums[f"lag{lag}"] / (sums["squares"] + TINY) for lag in range(1, 5)]
    return [
        sums["mean"],
        spread,
        *map(loudness, (spread, sums["sizes"] / count, upper - lower, high, -low)),
        low,
        high,
        median,
        np.arcsinh(sums["cubes"] / count / (safe * np.sqrt(safe))),
        np.log1p(sums["fourths"] / count / safe**2),
        loudness(np.sqrt(late / half)) - loudness(np.sqrt(sums["early"] / half)),
        *_banks.levinson(lags),
        *spectral,
    ]


def _course(slices: _Stretches, axes: list[int], is_accelerometer: bool) -> list[Array]:
    means = slices.mean[:, axes]
    if is_accelerometer:
        moving = slices.change_squared[:, axes]
        return [means - means.mean(-1, keepdims=True), loudness(np.sqrt(moving.sum(1)))]
    moving = slices.variance[:, axes] + means**2
    return [np.arcsinh(10 * means), loudness(np.sqrt(moving.sum(1)))]


def _posture(gravity: Array) -> list[Array]:
    whole = _Stretches(
        *(own[..., 0] for own in _stretches(gravity, _even_slices(gravity.shape[-1], 1)))
    )
    direction = whole.mean / (np.linalg.norm(whole.mean, axis=1, keepdims=True) + TINY)
    return [
        whole.mean, np.arcsin(direction.clip(-1, 1)), direction**2,
        direction * direction[:, [1, 2, 0]], whole.least, whole.greatest,
        gravity[..., -1] - gravity[..., 0], loudness(np.sqrt(whole.variance)),
    ]  # fmt: skip


def _accelerometer_axes(sensors: dict[str, list[int]]) -> set[int]:
    return {at for stem, axes in sensors.items() if stem.rpartition("_")[2] == "acc" for at in axes}


def inertial(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """Time and frequency features of motion, jerk and their magnitudes, after San-Segundo et al."""
    (batch, width, count), sensors = windows.shape, triads(channels)
    signals = np.empty((batch, 2 * width + 2 * len(sensors), count))
    plain = [at for at in range(width) if at not in _accelerometer_axes(sensors)]
    signals[:, plain] = _low_pass(windows[:, plain], _banks.NOISE_HZ, rate_hz)
    slices, features = _stretches(windows, _even_slices(count, _banks.SLICES)), []
    units: dict[str, list[int]] = {}
    for stem, axes in sensors.items():
        place, _, sensor = stem.rpartition("_")
        units[place] = units.get(place, []) + axes
        features += _course(slices, axes, sensor == "acc")
        if sensor == "acc":
            spectrum = fft.dct(np.ascontiguousarray(windows[:, axes]))
            gravity = _banks.low_pass(spectrum, _banks.GRAVITY_HZ, rate_hz)
            signals[:, axes] = _banks.low_pass(spectrum, _banks.NOISE_HZ, rate_hz) - gravity
            features += _posture(gravity)
    every = np.array(list(sensors.values()), np.int64).reshape(-1, 3)
    _kernels.derive(signals, width, every, rate_hz / 50)
    # The mean of an accelerometer's motion is 0 but for rounding, and stored models have scaled
    # that rounding up into a feature. So it is computed exactly as in the plain bank.
    residues = signals[:, :width].mean(-1)
    sums = _centred(signals)
    sums["mean"][:, :width] = residues
    jerk = slice(width, 2 * width)
    changes = (sums["squares"][:, jerk] + count * sums["mean"][:, jerk] ** 2) * (50 / rate_hz) ** 2
    features += [
        part for axes in units.values() for part in _coupling(signals, sums, axes, changes)
    ]
    features += [_correlations(signals, sums["squares"], (own + width).tolist()) for own in every]
    return joined([*features, *_describe(signals, sums, rate_hz)])


def _middles(windows: Array, sensors: dict[str, list[int]]) -> list[Array]:
    """A few features of the window's middle half and quarter, which its label is about."""
    batch, width, count = windows.shape
    signals = np.empty((batch, 2 * width + 2 * len(sensors), count))
    signals[:, :width] = windows
    _kernels.derive(signals, width, np.array(list(sensors.values()), np.int64).reshape(-1, 3), 1.0)
    bounds = np.array([((count - count // k) // 2, (count + count // k) // 2) for k in (2, 4)])
    own = _stretches(signals[:, [*range(width), *range(2 * width, signals.shape[1], 2)]], bounds)
    return [
        own.mean,
        loudness(np.sqrt(own.variance)),
        loudness(own.change),
        own.least,
        own.greatest,
    ]


def _upright(windows: Array, sensors: dict[str, list[int]]) -> list[Array]:
    """The course of the motion along gravity and across it, however the device is turned."""
    features = []
    for stem, axes in sensors.items():
        if sensor_of(f"{stem}_x") != "acc":
            continue
        down = windows[:, axes].mean(-1)
        down /= np.linalg.norm(down, axis=1, keepdims=True) + TINY
        signals = []
        for own in filter(None, (axes, sensors.get(f"{stem[:-3]}gyro"))):
            vectors = windows[:, own]
            along = (down[:, None] @ vectors)[:, 0]
            across = np.sqrt(np.maximum(np.einsum("wai,wai->wi", vectors, vectors) - along**2, 0))
            # A turn to the left is as good as one to the right.
            signals += [
                along if own is axes else along * np.tanh(20 * along.mean(-1))[:, None],
                across,
            ]
        count = windows.shape[-1]
        slices = _stretches(
            np.stack(signals, 1), _even_slices(count, min(_UPRIGHT_SLICES, count // 2))
        )
        features += [slices.mean, loudness(np.sqrt(slices.variance))]
    return features


def multiscale(windows: Array, channels: Sequence[str], rate_hz: float) -> Array:
    """`inertial`, with features of the window's middle, and of its motion against gravity."""
    sensors = triads(channels)
    others = [*_middles(windows, sensors), *_upright(windows, sensors)]
    return joined([inertial(windows, channels, rate_hz), *others])
