"""Signals of inertial sensors that no rotation changes."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from harhmm.data import sensor_of, triads

Sensor = tuple[list[int], list[int] | None]  # its columns, and those of its accelerometer


def sensors_in(channels: Sequence[str]) -> list[Sensor]:
    """Pair each sensor that has three axes with the accelerometer at the same place, if any."""
    found = triads(channels)
    places = {
        s.rpartition("_")[0]: axes for s, axes in found.items() if sensor_of(f"{s}_x") == "acc"
    }
    return [(axes, places.get(stem.rpartition("_")[0])) for stem, axes in found.items()]


def _take(samples: Tensor, axes: list[int]) -> Tensor:
    """Select channels. Indexing by a list would copy that to the device in each call."""
    return torch.stack([samples[:, axis] for axis in axes], 1)


def _size(vectors: Tensor) -> Tensor:
    return (vectors.square().sum(1, keepdim=True) + 1e-12).sqrt()


def _upright(acceleration: Tensor, stride: int, radius: int) -> Tensor:
    """Estimate the direction of gravity by a triangular average over `radius` strides each way."""
    total = pad(avg_pool1d(acceleration, stride), (radius // 2 * 2,) * 2)
    for _ in range(2):
        total = avg_pool1d(total, radius // 2 * 2 + 1, 1)
    return (total / _size(total)).repeat_interleave(stride, 2)


def invariant_signals(
    samples: Tensor, sensors: list[Sensor], stride: int, radius: int
) -> list[Tensor]:
    """Return each sensor's size, and its parts along and across gravity, each [batch, 1, time].

    `samples` are [batch, channel, time] in whole strides, with zeros where they are missing.
    """
    signals, directions = [], {}
    for axes, accelerometer in sensors:
        signals.append(_size(vectors := _take(samples, axes)))
        if accelerometer is not None:
            if (key := accelerometer[0]) not in directions:
                directions[key] = _upright(_take(samples, accelerometer), stride, radius)
            along = (vectors * directions[key]).sum(1, keepdim=True)
            signals += [along, _size(vectors - along * directions[key])]
    return signals
