"""An encoder of samples as an encoder of a recognizer's windows, also in bounded memory."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from harhmm._errors import InputError, first_line
from harhmm._parts.configurable import Configurable
from harhmm._torch.seeds import private_rng

_PROBE_SAMPLES = 4096
_CHUNK_SAMPLES = 1 << 14  # the activations of so many stay in a CPU's cache


class ByWindow(Configurable, rebuildable=True):
    """Runs an encoder over the samples that windows carry, and averages its steps in each window.

    A window's row ends with the samples of its hop, channel after channel, so the rows of a stretch
    tile its signal. In the result those samples give way to the encoder's outputs, and any features
    before them stay. `around` makes one for any encoder.

    Args:
        encoder: maps samples [batch, time, channel] and lengths to steps and their lengths.
        n_channels, hop: the shape of the samples in a row.
        columns: the channels that the encoder reads.
        n_samples: what a hop is resampled to: a whole number of the encoder's steps.
        stride, n_outputs: the samples in a step of the encoder, and its number of outputs.
        context: the windows on either side that a result depends on; None if there is no limit.

    Examples:
        >>> from harhmm.encoders import Convolutional
        >>> encoder = Convolutional(["acc_x", "acc_y", "acc_z"], rate_hz=50)
        >>> by_window = ByWindow.around(encoder, n_channels=3, hop=64)
        >>> by_window(torch.randn(2, 10, 5 + 3 * 64))[0].shape, by_window.context
        (torch.Size([2, 10, 53]), 2)
    """

    resampling: Tensor

    def __init__(
        self,
        encoder: nn.Module,
        n_channels: int,
        hop: int,
        columns: Sequence[int],
        n_samples: int,
        stride: int,
        n_outputs: int,
        context: int | None,
    ) -> None:
        super().__init__()
        self.encoder, self.n_channels, self.hop = encoder, n_channels, hop
        self.columns, self.n_samples, self.stride = list(columns), n_samples, stride
        self.n_outputs, self.context = n_outputs, context
        centres = (torch.arange(n_samples) + 0.5) * hop / n_samples - 0.5
        distances = (torch.arange(hop)[:, None] - centres).abs() / max(1, hop / n_samples)
        weights = (1 - distances).clamp(min=0)
        self.register_buffer("resampling", weights / weights.sum(0), persistent=False)

    @classmethod
    def around(
        cls,
        encoder: nn.Module,
        n_channels: int,
        hop: int,
        columns: Sequence[int] | None = None,
        ratio: float = 1.0,
    ) -> Self:
        """Find an encoder's stride, size and context, by calling it once on random samples.

        Args:
            encoder, n_channels, hop, columns: as in the constructor; by default it reads all.
            ratio: the rate that the encoder expects, over that of the samples.

        Returns:
            The wrapped encoder.
        """
        columns, name = range(n_channels) if columns is None else columns, type(encoder).__name__
        with private_rng(0), torch.enable_grad():
            samples = (torch.randn(2, _PROBE_SAMPLES, len(columns)) / 4 + 0.5).requires_grad_()
            try:
                steps, _ = encoder.eval()(samples, torch.full((2,), _PROBE_SAMPLES))
                _, n_steps, n_outputs = steps.shape
            except (TypeError, ValueError, RuntimeError, AttributeError) as error:
                cause = first_line(error)
                raise InputError(
                    f"{name} must map samples [batch, time, {len(columns)}] and lengths to steps "
                    f"[batch, step, feature] and lengths ({cause})"
                ) from None
            middle = steps[:, n_steps // 2]
            (gradient,) = torch.autograd.grad((middle * torch.randn_like(middle)).sum(), samples)
        stride = max(1, round(_PROBE_SAMPLES / n_steps))
        n_samples = stride * max(1, round(hop * ratio / stride))
        seen = gradient.abs().sum((0, 2)).nonzero()[:, 0]
        radius = int((seen - _PROBE_SAMPLES // 2).abs().max()) + stride
        context = math.ceil(radius / n_samples) if radius < _PROBE_SAMPLES // 2 else None
        return cls(encoder, n_channels, hop, columns, n_samples, stride, n_outputs, context)

    def samples(self, rows: Tensor) -> Tensor:
        """Join the samples of consecutive windows.

        Args:
            rows: [batch, window, feature].

        Returns:
            [batch, time, channel], as the encoder reads them.
        """
        size = self.n_channels * self.hop
        samples = torch.unflatten(rows[..., -size:], 2, (self.n_channels, self.hop))
        samples = torch.stack([samples[:, :, n] for n in self.columns], 2).to(self.resampling.dtype)
        if self.n_samples != self.hop:
            samples = (samples @ self.resampling).to(self.resampling.dtype)
        return samples.mT.flatten(1, 2)

    def forward(self, rows: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Encode a padded batch of stretches.

        Args:
            rows: [batch, window, feature]; a row of NaN is missing, and stays so.
            lengths: [batch]; by default every stretch fills the time axis.

        Returns:
            The rows with the encoder's outputs in place of the samples, and the lengths.
        """
        batch, n_windows = rows.shape[:2]
        lengths = (
            torch.full((batch,), n_windows, device=rows.device) if lengths is None else lengths
        )
        samples, missing = self.samples(rows), rows[..., -1:].isnan()
        if not getattr(self.encoder, "_takes_missing", False):
            samples = samples.nan_to_num(0.0)
        steps = self.encoder(samples, lengths * self.n_samples)[0].nan_to_num(0.0)
        if lacking := n_windows * self.n_samples // self.stride - steps.shape[1]:
            steps = pad(
                steps, (0, 0, lacking // 2, lacking - lacking // 2)
            )  # it does not pad itself
        means = torch.unflatten(steps, 1, (n_windows, -1)).mean(2).to(samples.dtype)
        kept = rows[..., : -self.n_channels * self.hop].to(samples.dtype)
        return torch.cat([kept, means.masked_fill(missing, torch.nan)], 2), lengths


class ChunkedEncoder:
    """Gives what the encoder would give on whole stretches, by overlapping chunks.

    Attributes:
        rows: the windows that are held, as context or for want of theirs.
        n_done: how many of those have been encoded already.
    """

    def __init__(self, encoder: ByWindow) -> None:
        self._encoder = encoder
        self.rows, self.n_done = encoder.resampling.new_empty(0), 0

    @torch.no_grad()
    def push(self, rows: Tensor, closing: bool) -> Tensor:
        """Take rows [window, feature], and return those that are due; all, if `closing`."""
        context = self._encoder.context
        size = max(_CHUNK_SAMPLES // self._encoder.n_samples, 8 * (context or len(rows)))
        chunks = rows.to(self.rows).split(size)
        parts = [self._advance(chunk, closing and chunk is chunks[-1]) for chunk in chunks]
        return torch.cat([part for part in parts if len(part)] or parts[:1])

    def _advance(self, rows: Tensor, closing: bool) -> Tensor:
        held = (
            torch.cat([self.rows, rows])
            if len(rows) and len(self.rows)
            else (rows if len(rows) else self.rows)
        )
        context = len(held) if self._encoder.context is None else self._encoder.context
        first, end = self.n_done, max(self.n_done, len(held) if closing else len(held) - context)
        due: Tensor = self._encoder(held[None])[0][0, first:end] if end > first else held[:0]
        dropped = len(held) if closing else max(0, end - context)
        self.rows, self.n_done = held[dropped:].clone(), end - dropped
        return due
