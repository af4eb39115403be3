"""Encode a stretch of any length in bounded memory, as its windows arrive."""

import torch
from torch import Tensor

from harhmm.encoders._by_window import ByWindow

_CHUNK_SAMPLES = 1 << 14  # the activations of so many stay in a CPU's cache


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
        first, end = self.n_done, max(self.n_done, len(held) - context * (not closing))
        due: Tensor = self._encoder(held[None])[0][0, first:end] if end > first else held[:0]
        dropped = len(held) if closing else max(0, end - context)
        self.rows, self.n_done = held[dropped:].clone(), end - dropped
        return due
