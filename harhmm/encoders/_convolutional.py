"""A dilated convolutional network on raw samples, and on signals that no rotation changes."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, pad

from harhmm._errors import InputError, require_range
from harhmm._parts.configurable import Configurable
from harhmm._torch.devices import upload
from harhmm.data import sensor_of, triads

Sensor = tuple[list[int], list[int] | None]  # its columns, and those of its accelerometer
_GRAVITY_S = 1.0  # on either side of a sample
_FILTER_STRIDES = 5  # the length of the first layer's filters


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


def _convolve(layer: nn.Module, values: Tensor) -> Tensor:
    """Apply a `Conv2d` of height 1 to [batch, time, channel], the layout that is fastest."""
    result: Tensor = layer(values.contiguous()[:, None].permute(0, 3, 1, 2))
    return result.permute(0, 2, 3, 1)[:, 0]


class Convolutional(Configurable, rebuildable=True):
    """A bank of filters, and residual layers whose dilation doubles from one to the next.

    Beside the axes it reads signals that no rotation changes: each sensor's size, and its parts
    along and across gravity. A step's output does not depend on the padding, and is NaN if all its
    samples are missing.

    Args:
        channels: the names of the input's columns, such as "acc_x".
        rate_hz: of the samples.
        width: the number of outputs, and of each layer's.
        layers: the dilated ones. Each doubles the context.
        steps_hz: about how many steps a second gives; `stride` is the samples in a step.
        axes: whether it also reads the columns themselves. If not, orientation cannot matter.

    Examples:
        >>> encoder = Convolutional(["acc_x", "acc_y", "acc_z"], rate_hz=50)
        >>> steps, lengths = encoder(torch.randn(2, 500, 3), torch.tensor([500, 202]))
        >>> steps.shape, lengths.tolist()
        (torch.Size([2, 125, 48]), [125, 51])
    """

    _takes_missing = True
    mean: Tensor
    deviation: Tensor

    def __init__(
        self,
        channels: Sequence[str],
        rate_hz: float,
        width: int = 48,
        layers: int = 4,
        steps_hz: float = 12.5,
        axes: bool = True,
    ) -> None:
        super().__init__()
        for name, value in (("width", width), ("layers", layers)):
            require_range(name, value, 1)
        require_range("steps_hz", steps_hz, 1e-3)
        self.channels, self.rate_hz, self.n_outputs = list(channels), rate_hz, width
        self.stride = max(1, round(rate_hz / steps_hz))
        self._sensors, self._axes = sensors_in(channels), axes
        self._radius = max(2, round(_GRAVITY_S * rate_hz / self.stride))
        count = sum(3 if accelerometer else 1 for _, accelerometer in self._sensors)
        count += len(channels) if axes else 0
        if not count:
            raise InputError("axes=False needs a sensor with the axes x, y and z")
        self.register_buffer("mean", torch.zeros(count))
        self.register_buffer("deviation", torch.ones(count))
        self.filters = nn.Conv2d(
            count * self.stride, width, (1, _FILTER_STRIDES), padding=(0, _FILTER_STRIDES // 2)
        )
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(layers + 1))
        self.dilated = nn.ModuleList(
            nn.Conv2d(width, width, (1, 3), padding=(0, 2**n), dilation=(1, 2**n))
            for n in range(layers)
        )

    def _signals(self, samples: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the signals [batch, time, signal] in whole strides, and where they are present."""
        if samples.shape[-1] != len(self.channels):
            raise InputError(f"expected {len(self.channels)} channels, not {samples.shape[-1]}")
        samples = pad(
            samples.to(self.mean.dtype), (0, 0, 0, -samples.shape[1] % self.stride), value=torch.nan
        )
        present = ~samples.isnan().any(2, keepdim=True)
        if lengths is not None:
            times = torch.arange(samples.shape[1], device=samples.device)
            present = present & (times < upload(lengths, samples.device)[:, None])[..., None]
        columns = samples.where(present, 0).mT.contiguous()
        signals = invariant_signals(columns, self._sensors, self.stride, self._radius)
        return torch.cat([columns, *signals] if self._axes else signals, 1).mT, present

    @torch.no_grad()
    def initialize(self, samples: Tensor, lengths: Tensor | None = None) -> None:
        """Standardise the signals, before training.

        Args:
            samples, lengths: some of the training data, [batch, time, channel] and [batch].
        """
        signals, present = self._signals(samples, lengths)
        deviation, mean = torch.std_mean(signals[present[..., 0]], 0)
        self.mean.copy_(mean)
        self.deviation.copy_(deviation.where(deviation > 1e-6, 1))

    def forward(self, samples: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Encode a padded batch.

        Args:
            samples: [batch, time, channel]; NaN is missing.
            lengths: [batch]; by default every sequence fills the time axis.

        Returns:
            The steps [batch, time / stride, width], and their lengths [batch].
        """
        signals, present = self._signals(samples, lengths)
        signals = ((signals - self.mean) / self.deviation).clamp(-20, 20) * present
        frames = torch.unflatten(signals, 1, (-1, self.stride)).flatten(2)
        present = torch.unflatten(present, 1, (-1, self.stride)).any(2)
        # The logarithm lets a tremor and a jump both stand out from stillness.
        values = (4 * _convolve(self.filters, frames).relu()).log1p()
        for norm, layer in zip(self.norms, self.dilated, strict=False):
            values = values + _convolve(layer, norm(values) * present).relu()
        steps = self.norms[-1](values).masked_fill(~present, torch.nan)
        if lengths is None:
            lengths = torch.full(samples.shape[:1], samples.shape[1], device=samples.device)
        return steps, -(-lengths // self.stride)
