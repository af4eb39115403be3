"""Inference over sequences that lie end to end in one [step, state] tensor."""

from collections.abc import Iterator

import torch
from torch import Tensor

from harhmm import inference


class Ragged:
    """Sequences of similar length are padded together, so padding at most doubles the memory."""

    def __init__(self, lengths: Tensor) -> None:
        self.lengths = lengths
        self.firsts = lengths.cumsum(0) - lengths
        self._even = bool((lengths == lengths[0]).all())

    def _batches(self, scores: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """The sequences of a batch, their padded scores, and each one's step numbers or -1."""
        if self._even:
            yield (
                torch.arange(len(self.lengths), device=scores.device),
                scores.reshape(len(self.lengths), -1, scores.shape[1]),
                None,
            )
            return
        size_class = self.lengths.clamp(min=1).float().log2().long()
        for size in size_class.unique():
            members = (size_class == size).nonzero()[:, 0]
            lengths = self.lengths[members, None]
            ticks = torch.arange(int(lengths.max()), device=scores.device)
            steps = (self.firsts[members, None] + ticks).where(ticks < lengths, -1)
            yield members, scores[steps], steps

    @staticmethod
    def _place(out: Tensor, padded: Tensor, steps: Tensor | None) -> Tensor:
        if steps is None:
            return padded.flatten(0, 1)
        out[steps[steps >= 0]] = padded[steps >= 0]
        return out

    def log_likelihood(self, scores: Tensor, transition: Tensor, initial: Tensor) -> Tensor:
        """[sequence], differentiable."""
        total = scores.new_zeros(
            len(self.lengths), dtype=torch.promote_types(scores.dtype, torch.float32)
        )
        for members, padded, _ in self._batches(scores):
            total[members] = inference.log_likelihood(
                padded, transition, initial, self.lengths[members]
            )
        return total

    @torch.no_grad()
    def smooth(
        self, scores: Tensor, transition: Tensor, initial: Tensor, counts: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Log-likelihoods [sequence], posteriors [step, state] and, if asked, counts [from, to]."""
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        total = scores.new_empty(len(self.lengths))
        posteriors = torch.empty_like(scores)
        moves = scores.new_zeros(transition.shape)
        for members, padded, steps in self._batches(scores):
            result = inference.forward_backward(
                padded, transition, initial, self.lengths[members], transition_counts=counts
            )
            total[members] = result.log_likelihood
            posteriors = self._place(posteriors, result.posteriors, steps)
            if result.transition_counts is not None:
                moves += result.transition_counts.sum(0)
        return total, posteriors, moves

    def best_paths(
        self, scores: Tensor, transition: Tensor, initial: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Scores [sequence] and states [step]."""
        total, states = scores.new_empty(len(self.lengths)), self.lengths.new_empty(len(scores))
        for members, padded, steps in self._batches(scores):
            result = inference.viterbi(padded, transition, initial, self.lengths[members])
            total[members] = result.score
            states = self._place(states, result.states, steps)
        return total.detach(), states
