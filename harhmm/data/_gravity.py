"""What an accelerometer's values show of gravity. Every threshold on its size stands here."""

import math
from typing import NamedTuple

import numpy as np

from harhmm.data._recording import Array
from harhmm.data._units import factor

_UNITS = ("g", "m/s^2", "mg")  # at least nine times apart, so one size fits one of them at most
_ONE_G = (0.55, 1.45)  # what gravity reads under vigorous motion and poor calibration
_NO_GRAVITY = 0.35  # g
_IMPOSSIBLE = 3.0  # g; nobody keeps that up for seconds
_STEADY = 0.4  # the least share of the signal that must be constant
_SPAN_S = 4.0  # a wearer's own acceleration averages out over this time, and gravity does not
_SAME_DIRECTION = 0.9  # cosine
_MOST_SPANS = 2000


def spans_of(values: Array, rate_hz: float, seconds: float = 1.0) -> Array:
    """[span, sample, axis]: up to 2,000 spans from all over `values` [sample, axis]."""
    size = max(1, min(len(values), max(2, round(seconds * rate_hz))))
    count = len(values) // size
    starts = np.unique(np.linspace(0, count - 1, min(count, _MOST_SPANS)).astype(int))
    spans = values[: count * size].reshape(count, size, *values.shape[1:])
    return np.asarray(spans[starts], np.float64)


def _means(values: Array, rate_hz: float) -> tuple[Array, Array]:
    """For each span that has values: its mean [span, axis], and the mean of its lengths [span]."""
    spans = spans_of(values, rate_hz, _SPAN_S)
    spans = spans if np.isfinite(spans).all() else np.nan_to_num(spans)
    lengths = np.sqrt(np.einsum("sia,sia->si", spans, spans))
    counts = (lengths > 0).sum(1)  # neither missing nor idle
    used = counts > 0
    sums = np.einsum("sia->sa", spans)[used]
    return sums / counts[used, None], lengths.sum(1)[used] / counts[used]


class Gravity(NamedTuple):
    """The constant part of an acceleration, in the steadiest quarter of a recording.

    Attributes:
        size: its length, in the unit of the values; NaN if there are none.
        share: its length over that of the whole signal, from 0 to 1.
    """

    size: float
    share: float

    @classmethod
    def of(cls, values: Array, rate_hz: float) -> "Gravity":
        """Measure it in `values` [sample, 3]."""
        means, lengths = _means(values, rate_hz)
        if not len(means):
            return cls(math.nan, math.nan)
        sizes = np.linalg.norm(means, axis=1)
        shares = sizes / lengths
        steadiest = shares >= np.quantile(shares, 0.75)
        return cls(float(np.median(sizes[steadiest])), float(np.median(shares[steadiest])))

    @property
    def is_steady(self) -> bool:
        """Whether the constant part is too large to be the wearer's own motion."""
        return self.share >= _STEADY

    @property
    def unit(self) -> str:
        """The unit in which it is plainly 1 g; empty if there is none."""
        return unit_of_one_g(self.size) if self.is_steady else ""

    def in_g(self, unit: str) -> float:
        """The size in g, if the values are in `unit`; NaN if that is no unit of acceleration."""
        return self.size * (factor("acc_x", unit, "g") or math.nan)

    def is_present(self, unit: str) -> bool:
        """Whether values in `unit`, or in any if that is empty, plainly hold gravity."""
        return self.is_steady and _is_one(self.in_g(unit or self.unit))

    def is_absent(self, unit: str) -> bool:
        """Whether values in `unit` plainly lack gravity."""
        return self.in_g(unit) < _NO_GRAVITY

    def is_impossible(self, unit: str) -> bool:
        """Whether the values are too large to be in `unit`."""
        return self.in_g(unit) > _IMPOSSIBLE


def _is_one(size: float) -> bool:
    return _ONE_G[0] < size < _ONE_G[1]


def unit_of_one_g(size: float) -> str:
    """The unit in which `size` is about 1 g; empty if there is none."""
    return next((unit for unit in _UNITS if _is_one(Gravity(size, 1).in_g(unit))), "")


def contains(acceleration: Array, gravity: Array, rate_hz: float) -> bool:
    """Whether `acceleration` plainly holds this very `gravity`. Both: [sample, 3], any unit."""
    means = _means(np.hstack([acceleration, gravity]), rate_hz)[0]
    own, given = means[:, :3], means[:, 3:]
    sizes = np.linalg.norm(own, axis=1), np.linalg.norm(given, axis=1)
    if not (usable := sizes[0] * sizes[1] > 0).any():
        return False
    along = (own * given).sum(1)[usable] / sizes[1][usable]
    share = float(np.median(along / sizes[1][usable]))
    if _is_one(abs(share)):  # in one unit, where some loggers write gravity with the other sign
        return True
    one_g = float(np.nanmedian(np.linalg.norm(gravity, axis=1)))
    parallel = np.median(along / sizes[0][usable]) > _SAME_DIRECTION
    return bool(parallel and unit_of_one_g(share * one_g))
