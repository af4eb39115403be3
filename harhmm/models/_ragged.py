"""Inference over sequences that lie end to end in one [step, state] tensor.

A transition is [from, to], or [step, from, to] for the move into each step. If it has
several phases for each state, as `Durations` do, they share its score, and results are by state.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from harhmm import inference

_STEPS_A_LAUNCH = 1 << 18


class Group(NamedTuple):
    """Sequences that are padded together."""

    members: Tensor | slice
    lengths: Tensor
    steps: Tensor | None  # [member, time]: each one's step numbers or -1; None if all are in order

    def padded(self, values: Tensor) -> Tensor:
        """[step, ...] as [member, time, ...]. The padding may hold anything."""
        if self.steps is None:
            return torch.unflatten(values, 0, (self.lengths.shape[0], -1))
        rows = values.index_select(0, self.steps.flatten().clamp(min=0))  # faster than `[]`
        return torch.unflatten(rows, 0, self.steps.shape)

    def chain(self, transition: Tensor) -> Tensor:
        """The transition as `harhmm.inference` takes it."""
        return transition if transition.ndim == 2 else self.padded(transition)[:, 1:]


def by_phase(scores: Tensor, initial: Tensor) -> Tensor:
    """[..., state] as [..., state * phase]."""
    phases = initial.shape[0] // scores.shape[-1]
    return scores if phases == 1 else scores.repeat_interleave(phases, -1)


def by_state(chances: Tensor, n_states: int) -> Tensor:
    """[..., state * phase], summed over the phases."""
    if chances.shape[-1] == n_states:
        return chances
    return torch.unflatten(chances, -1, (n_states, -1)).sum(-1)


class Ragged:
    """Sequences of similar length are padded together, so padding at most doubles the memory.

    Args:
        lengths: [sequence].
        padded: whether every sequence is followed by padding up to one length. Then nothing here
            reads the lengths' values, so that torch can record or transform it.
        device: of the steps, if the lengths are on the host; grouping then never waits for it.
    """

    def __init__(
        self, lengths: Tensor, padded: bool = False, device: torch.device | None = None
    ) -> None:
        self._given, self.padded = lengths, padded
        self.lengths = lengths if device is None else lengths.to(device)

    @cached_property
    def _on_host(self) -> Tensor:
        return self._given.cpu()

    @property
    def firsts(self) -> Tensor:
        """[sequence]: the number of each one's first step."""
        return self.lengths.cumsum(0) - self.lengths

    def positions(self, n_steps: int) -> Tensor:
        """[step]: how far into its sequence each one lies."""
        numbers = torch.arange(n_steps, device=self.lengths.device)
        if self.padded:
            return numbers % (n_steps // self.lengths.shape[0])
        return numbers - self.firsts.repeat_interleave(self.lengths, output_size=n_steps)

    def twice(self) -> "Ragged":
        """All the sequences, and then all of them again."""
        return Ragged(self._given.repeat(2), self.padded, self.lengths.device)

    def groups(self, exact: bool = False) -> list[Group]:
        """The sequences by their order of length; if `exact`, by length, so that none is padded."""
        if self.padded:
            return [Group(slice(None), self.lengths, None)]
        return list(self._grouped(self._on_host)) if exact else self._by_size

    @cached_property
    def _by_size(self) -> list[Group]:
        lengths = self._on_host
        # On a GPU, one launch is worth some padding.
        if not self.lengths.is_cpu and len(lengths) * lengths.max() <= _STEPS_A_LAUNCH:
            return list(self._grouped(torch.zeros_like(lengths)))
        return list(self._grouped(lengths.clamp(min=1).float().log2().long()))

    def _grouped(self, classes: Tensor) -> Iterator[Group]:
        device, lengths = self.lengths.device, self._on_host
        if (lengths == lengths[0]).all():
            yield Group(slice(None), self.lengths, None)
            return
        firsts = lengths.cumsum(0) - lengths
        for size in classes.unique():
            members = (classes == size).nonzero()[:, 0]
            ticks = torch.arange(int(lengths[members].max()))
            steps = (firsts[members, None] + ticks).where(ticks < lengths[members, None], -1)
            yield Group(*(part.to(device) for part in (members, lengths[members], steps)))

    def joined(self, parts: list[tuple[Group, Tensor]]) -> Tensor:
        """[step, ...] from each group's [member, time, ...]."""
        if parts[0][0].steps is None:
            return parts[0][1].flatten(0, 1)
        total = int(self._on_host.sum())
        out = parts[0][1].new_zeros(total + 1, *parts[0][1].shape[2:])
        for group, values in parts:
            out[group.steps] = values  # the padding lands in a spare last row
        return out[:total]

    def _by_sequence(self, parts: list[tuple[Group, Tensor]]) -> Tensor:
        if parts[0][0].steps is None:
            return parts[0][1]
        out = parts[0][1].new_zeros(len(self.lengths), *parts[0][1].shape[1:])
        for group, values in parts:
            out[group.members] = values
        return out

    def log_likelihood(self, scores: Tensor, transition: Tensor, initial: Tensor) -> Tensor:
        """[sequence], differentiable."""
        scores = by_phase(scores, initial)
        return self._by_sequence([
            (g, inference.log_likelihood(g.padded(scores), g.chain(transition), initial, g.lengths))
            for g in self.groups()
        ])  # fmt: skip

    def smooth(
        self,
        scores: Tensor,
        transition: Tensor,
        initial: Tensor,
        counts: bool = False,
        differentiable: bool = False,
        weights: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Log-likelihoods [sequence], posteriors [step, state] and, if asked, counts [from, to].

        The counts are summed with the sequences' `weights`.
        """
        totals, posteriors = [], []
        n_states, scores = scores.shape[1], by_phase(scores, initial)
        transition_counts = scores.new_zeros(transition.shape[-2:], dtype=torch.float32)
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            for group in self.groups():
                result = inference.forward_backward(
                    group.padded(scores), group.chain(transition), initial, group.lengths,
                    transition_counts=counts, differentiable=differentiable,
                )  # fmt: skip
                totals.append((group, result.log_likelihood))
                posteriors.append((group, by_state(result.posteriors, n_states)))
                if (own := result.transition_counts) is not None:
                    own = own if weights is None else own * weights[group.members, None, None]
                    transition_counts = transition_counts + own.sum(0)
        return self._by_sequence(totals), self.joined(posteriors), transition_counts

    def filter(self, scores: Tensor, transition: Tensor, initial: Tensor) -> Tensor:
        """Posteriors [step, state], given the steps so far."""
        n_states, scores = scores.shape[1], by_phase(scores, initial)
        results = [
            (g, inference.forward_filter(g.padded(scores), g.chain(transition), initial, g.lengths))
            for g in self.groups()
        ]
        return self.joined([(g, by_state(result.posteriors, n_states)) for g, result in results])

    def best_paths(
        self, scores: Tensor, transition: Tensor, initial: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Scores [sequence] and states [step]."""
        phases, scores = len(initial) // scores.shape[1], by_phase(scores, initial)
        results = [
            (g, inference.viterbi(g.padded(scores), g.chain(transition), initial, g.lengths))
            for g in self.groups()
        ]
        totals = self._by_sequence([(group, result.score) for group, result in results])
        states = self.joined([(group, result.states) for group, result in results])
        return totals, states if phases == 1 else states // phases
