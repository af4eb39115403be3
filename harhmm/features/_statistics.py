"""Statistics of signals [..., sample], from which the feature banks are made.

Each has a finite gradient for a constant signal too, and can be exported to ONNX.
"""

from functools import lru_cache

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from harhmm._torch.devices import is_recorded, upload
from harhmm._types import Array

NOISE_HZ, GRAVITY_HZ = 20.0, 0.3
QUIET = 1e-3  # g or rad/s: about a sensor's noise, below which differences mean nothing
TINY = 1e-12
SLICES = 8
_BAND_EDGES_HZ = (0.0, 0.6, 1.4, 2.2, 3.0, 4.5, 6.5, 10.0, 15.0)


def constant(values: Array, like: Tensor) -> Tensor:
    """Bring values to a tensor's dtype and device."""
    return upload(torch.tensor(values, dtype=like.dtype), like.device)


def pick(values: Tensor, indices: list[int]) -> Tensor:
    """Select along the second axis. Indexing by a list would make the host wait for a GPU."""
    return values.index_select(1, upload(torch.tensor(indices), values.device))


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product along the last axis."""
    return (left * right).sum(-1)


def root(squares: Tensor) -> Tensor:
    """The square root, which is 0 and has the gradient 0 at and below 0."""
    is_zero = squares <= 0
    return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0)


def loudness(amplitude: Tensor) -> Tensor:
    """Compress amplitudes logarithmically above the noise floor, which makes them near Gaussian."""
    return (amplitude / (2 * QUIET)).asinh()


def magnitude(axes: Tensor) -> Tensor:
    """The length [window, 1, ...] of the vectors [window, axis, ...]."""
    return root(axes.square().sum(1, keepdim=True))


def centre(signals: Tensor) -> Tensor:
    """Subtract the mean. Taking the first sample off first leaves a constant exactly 0."""
    shifted = signals - signals[..., :1]
    return shifted - shifted.mean(-1, keepdim=True)


def deviation(signals: Tensor) -> Tensor:
    """The standard deviation, without Bessel's correction."""
    return root(centre(signals).square().mean(-1))


def changes(signals: Tensor) -> Tensor:
    """The first differences, with 0 for the first sample."""
    return signals - torch.cat([signals[..., :1], signals[..., :-1]], -1)


def butterworth_damping(count: int, cutoff_hz: float, rate_hz: float) -> Array:
    """What a third-order low-pass filter, run both ways, divides each DCT coefficient by."""
    freqs = np.arange(count) * rate_hz / (2 * count)
    return 1 + (freqs / cutoff_hz) ** 6


@lru_cache(8)
def filter_matrix(count: int, cutoff_hz: float, rate_hz: float) -> Array:
    """`low_pass` as a matrix [sample, sample], by which the signals are multiplied."""
    damping = butterworth_damping(count, cutoff_hz, rate_hz)
    return np.asarray(fft.idct(fft.dct(np.eye(count)) / damping))


def low_pass(signals: Tensor, cutoff_hz: float, rate_hz: float) -> Tensor:
    """Run a third-order Butterworth filter both ways over the mirrored window."""
    count, first = signals.shape[-1], signals[..., :1]
    shifted = signals - first
    if is_recorded():  # every runtime has a matrix product, and few have a Fourier transform
        return first + shifted @ constant(filter_matrix(count, cutoff_hz, rate_hz), signals)
    spectrum = torch.fft.rfft(torch.cat([shifted, shifted.flip(-1)], -1))[..., :count]
    gains = constant(1 / butterworth_damping(count, cutoff_hz, rate_hz), signals)
    filtered: Tensor = torch.fft.irfft(spectrum * gains, 2 * count)[..., :count]
    return first + filtered


def frequencies(count: int, rate_hz: float) -> Array:
    """The frequencies above zero that a window of `count` samples resolves."""
    return np.asarray(fft.rfftfreq(count, 1 / rate_hz)[1:])


def power_spectrum(centred: Tensor) -> Tensor:
    """The mean square that each of the `frequencies` holds."""
    count = centred.shape[-1]
    if is_recorded():
        waves = fft.rfft(np.eye(count))[:, 1:]
        real, imaginary = (centred @ constant(w, centred) for w in (waves.real, waves.imag))
    else:
        real, imaginary = torch.view_as_real(torch.fft.rfft(centred)[..., 1:]).unbind(-1)
    return (real.square() + imaginary.square()) * (2 / count**2)


def band_edges(freqs: Array) -> Array:
    """The index among these frequencies at which each band begins."""
    return np.unique(np.searchsorted(freqs, [edge for edge in _BAND_EDGES_HZ if edge <= freqs[-1]]))


def _membership(starts: Array, count: int) -> Array:
    """Mark [position, part] for consecutive parts that begin at `starts`."""
    owner = np.searchsorted(starts, np.arange(count), "right") - 1
    return np.asarray(np.eye(len(starts))[owner])


def band_powers(power: Tensor, freqs: Array) -> Tensor:
    """Add up a power spectrum within each band."""
    return power @ constant(_membership(band_edges(freqs), len(freqs)), power)


def slice_bounds(count: int, n_slices: int) -> Array:
    """The first sample and the end [slice, 2] of slices that are as even as can be."""
    return np.array([(p[0], p[-1] + 1) for p in np.array_split(np.arange(count), n_slices)])


def _slices(signals: Tensor, n_slices: int) -> Tensor:
    count = signals.shape[-1]
    return constant(_membership(slice_bounds(count, n_slices)[:, 0], count), signals)


def slice_means(signals: Tensor, n_slices: int) -> Tensor:
    """The mean [..., slice] of each slice."""
    slices = _slices(signals, n_slices)
    return signals @ slices / slices.sum(0)


def slice_deviations(signals: Tensor, n_slices: int) -> Tensor:
    """The standard deviation [..., slice] within each slice."""
    residuals = signals - slice_means(signals, n_slices) @ _slices(signals, n_slices).T
    return root(slice_means(residuals.square(), n_slices))


def normalised(weights: Tensor) -> Tensor:
    """Divide by the sum."""
    return weights / (weights.sum(-1, keepdim=True) + TINY**2)


def entropy(probabilities: Tensor) -> Tensor:
    """The entropy, in nats."""
    return -dot(probabilities, (probabilities + TINY).log())


def quantiles(signals: Tensor) -> list[Tensor]:
    """The minimum, the quartiles and the maximum, interpolated between samples."""
    ordered, ranks = signals.sort(-1).values, np.linspace(0, signals.shape[-1] - 1, 5).tolist()
    pairs = ((ordered[..., int(at)], ordered[..., int(np.ceil(at))], at % 1) for at in ranks)
    return [low + (high - low) * fraction for low, high, fraction in pairs]


def moments(centred: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standard deviation, the skewness and the kurtosis."""
    squares = centred.square()
    variance = squares.mean(-1)
    safe = variance + TINY
    skewness = (squares * centred).mean(-1) / (safe * safe.sqrt())
    return root(variance), skewness, squares.square().mean(-1) / safe.square()


def autocorrelations(centred: Tensor, n_lags: int) -> list[Tensor]:
    """The autocorrelations at the lags from 1 to `n_lags`."""
    energy = dot(centred, centred) + TINY
    return [dot(centred[..., lag:], centred[..., :-lag]) / energy for lag in range(1, n_lags + 1)]


def partial_autocorrelations(centred: Tensor, order: int) -> list[Tensor]:
    """The reflection coefficients of an autoregression, by Levinson's recursion."""
    lags = autocorrelations(centred, order)
    weights: list[Tensor] = []
    reflections, error = [], torch.ones_like(lags[0])
    for step, correlation in enumerate(lags):
        explained = sum(weight * lags[step - 1 - i] for i, weight in enumerate(weights))
        last = (correlation - explained) / (error + TINY)
        weights = [a - last * b for a, b in zip(weights, weights[::-1], strict=True)] + [last]
        error = error * (1 - last * last)
        reflections.append(last)
    return reflections


def unit_norm(signals: Tensor) -> Tensor:
    """Scale to a sum of squares of 1."""
    return signals / (dot(signals, signals) + TINY).sqrt()[..., None]


def axis_correlations(axes: Tensor) -> Tensor:
    """The correlations [window, 3] of x with y, y with z and z with x."""
    units = unit_norm(centre(axes))
    return dot(units, pick(units, [1, 2, 0]))
