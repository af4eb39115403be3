"""The layout of sequences that lie end to end in one [step, ...] tensor."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from harhmm._torch.devices import upload

_STEPS_PER_LAUNCH = 1 << 18


class Bucket(NamedTuple):
    """Sequences that are padded to one length, and processed together."""

    members: Tensor | slice
    lengths: Tensor
    steps: Tensor | None  # [member, time]: indices of steps, or -1; None if a reshape suffices

    def padded(self, values: Tensor, axis: int = 0) -> Tensor:
        """Turn the `axis` of steps into [member, time]. The padding may hold anything."""
        if self.steps is None:
            return torch.unflatten(values, axis, (self.lengths.shape[0], -1))
        rows = values.index_select(axis, self.steps.flatten().clamp(min=0))  # faster than `[]`
        return torch.unflatten(rows, axis, self.steps.shape)


class Ragged:
    """Buckets sequences by length, so that padding at most doubles their memory.

    Args:
        lengths: [sequence].
        padded: whether every sequence is followed by padding up to one length. Then nothing here
            reads the lengths' values, so that torch can record or transform it.
        device: that of the steps. With the lengths on the host, bucketing never waits for it.
    """

    def __init__(
        self, lengths: Tensor, padded: bool = False, device: torch.device | None = None
    ) -> None:
        self._given, self.padded = lengths, padded
        self.lengths = lengths if device is None else upload(lengths, device)

    def to(self, device: torch.device) -> "Ragged":
        """Return the same layout for steps on another device."""
        if self.lengths.device == device:
            return self
        return Ragged(self._given, self.padded, device)

    @cached_property
    def _on_host(self) -> Tensor:
        return self._given.cpu()

    @property
    def host_lengths(self) -> Tensor:
        """[sequence], on the host unless torch is recording."""
        return self.lengths if self.padded else self._on_host

    @property
    def firsts(self) -> Tensor:
        """[sequence]: the index of each sequence's first step."""
        return self.lengths.cumsum(0) - self.lengths

    def positions(self, n_steps: int) -> Tensor:
        """Return each step's index within its sequence, [step]."""
        indices = torch.arange(n_steps, device=self.lengths.device)
        if self.padded:
            return indices % (n_steps // self.lengths.shape[0])
        return indices - self.firsts.repeat_interleave(self.lengths, output_size=n_steps)

    def buckets(self, exact: bool = False) -> list[Bucket]:
        """Group the sequences by power of two; if `exact`, by length, so that none is padded."""
        if self.padded:
            return [Bucket(slice(None), self.lengths, None)]
        return list(self._bucketed(self._on_host)) if exact else self._by_magnitude

    @cached_property
    def _by_magnitude(self) -> list[Bucket]:
        lengths = self._on_host
        # On a GPU, a single launch is worth some padding.
        if not self.lengths.is_cpu and len(lengths) * lengths.max() <= _STEPS_PER_LAUNCH:
            return list(self._bucketed(torch.zeros_like(lengths)))
        return list(self._bucketed(lengths.clamp(min=1).float().log2().long()))

    def _bucketed(self, keys: Tensor) -> Iterator[Bucket]:
        device, lengths = self.lengths.device, self._on_host
        if (lengths == lengths[0]).all():
            yield Bucket(slice(None), self.lengths, None)
            return
        firsts = lengths.cumsum(0) - lengths
        for key in keys.unique():
            members = (keys == key).nonzero()[:, 0]
            times = torch.arange(int(lengths[members].max()))
            steps = (firsts[members, None] + times).where(times < lengths[members, None], -1)
            yield Bucket(*(upload(part, device) for part in (members, lengths[members], steps)))

    def join_steps(self, parts: list[tuple[Bucket, Tensor]]) -> Tensor:
        """Assemble [step, ...] from each bucket's [member, time, ...]."""
        if parts[0][0].steps is None:
            return parts[0][1].flatten(0, 1)
        total = int(self._on_host.sum())
        out = parts[0][1].new_zeros(total + 1, *parts[0][1].shape[2:])
        for bucket, values in parts:
            out[bucket.steps] = values  # the padding lands in a spare last row
        return out[:total]

    def join_sequences(self, parts: list[tuple[Bucket, Tensor]]) -> Tensor:
        """Assemble [sequence, ...] from each bucket's [member, ...]."""
        if parts[0][0].steps is None:
            return parts[0][1]
        out = parts[0][1].new_zeros(len(self.lengths), *parts[0][1].shape[1:])
        for bucket, values in parts:
            out[bucket.members] = values
        return out
