"""Inference in float64 log space on any device, parallel in time if the batch is small.

A long sequence is split into chunks. Running a chunk from every state gives its transfer matrix. A
prefix scan over those gives the messages at the boundaries, and then all chunks run in parallel.
Transitions that differ by sequence or by step are not split.
"""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from harhmm._torch.devices import lacks_float64
from harhmm.inference._backends.problem import Marginals, Outputs, Problem

_CHUNK_BUDGET = 2**22  # batch * chunks * states^3, the size of a product of transfer matrices
_MIN_CHUNK_STEPS = 16
_MAX_UNSHIFTED = 1e3


class Steps(Protocol):
    """Recursions over rows, each a sequence or a chunk. `transition` and `start` are float64."""

    MIN_SPLIT_STEPS: int  # a shorter sequence runs whole, since joining chunks would cost more

    def forward(
        self, emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor
    ) -> Tensor:
        """Return log alpha [row, time, state] from `start` [row, state]; -inf in the padding."""

    def last(
        self, emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, maximise: bool
    ) -> Tensor:
        """Return the last log alpha, or Viterbi score, from each `start` [row, run, state]."""

    def backward(
        self,
        log_alpha: Tensor,
        transition: Tensor,
        final: Tensor,
        lengths: Tensor,
        out: Tensor,
        counts: bool,
    ) -> Tensor | None:
        """Write the posteriors into the zeros `out`, given `final`, those of each row's last step.

        p(z_t = i, z_t+1 = j) = p(z_t+1 = j) softmax_i(log_alpha_t(i) + transition(i, j)).
        If `counts` is set, return the sums of these over time, [row, from, to].
        """

    def viterbi(
        self, emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each row's best path and its score, with `end` [row, state] added last."""


def safe_softmax(log_weights: Tensor, dim: int) -> Tensor:
    """A softmax that gives zeros where every weight is zero."""
    return log_weights.softmax(dim).nan_to_num_(0.0)


def _log_matmul(left: Tensor, right: Tensor, maximise: bool) -> Tensor:
    terms = left[..., None] + right[..., None, :, :]
    return terms.amax(-2) if maximise else terms.logsumexp(-2)


def _prefix_products(matrices: Tensor, maximise: bool) -> Tensor:
    """Return the products of the first 1, 2, ... matrices along axis 1 (Hillis-Steele scan)."""
    stride = 1
    while stride < matrices.shape[1]:
        joined = _log_matmul(matrices[:, :-stride], matrices[:, stride:], maximise)
        matrices = torch.cat([matrices[:, :stride], joined], 1)
        stride = 2 * stride
    return matrices


def chunk_count(batch: int, steps: int, states: int) -> int:
    """Choose the chunks per sequence. They cost `states` times the work, so only many pay off."""
    affordable = _CHUNK_BUDGET // max(batch * states**3, 1)
    chunks = min(affordable, steps // _MIN_CHUNK_STEPS, 4 * math.isqrt(steps))
    return chunks if chunks >= 8 else 1


class _Chunks:
    """A problem as rows of chunks, with the message that enters each."""

    def __init__(self, steps: Steps, problem: Problem, maximise: bool) -> None:
        emissions, transition, initial, lengths = problem
        if lacks_float64(emissions.device):
            emissions, transition, initial, lengths = (part.cpu() for part in problem)
        self.batch, self.time, states = emissions.shape
        may_split = transition.ndim == 2 and self.time >= steps.MIN_SPLIT_STEPS
        self.count = chunk_count(self.batch, self.time, states) if may_split else 1
        size = max(1, math.ceil(self.time / self.count))
        if padding := self.count * size - self.time:
            emissions = pad(emissions, (0, 0, 0, padding))
        times = torch.arange(self.count * size, device=emissions.device)
        emissions = emissions.masked_fill((times >= lengths[:, None])[..., None], 0)
        # Subtracting each step's maximum keeps the messages small, and moves a NaN to the offset.
        # In float32 the subtraction would round, so it is skipped where the maximum is modest.
        peaks = emissions.amax(2, keepdim=True)
        if emissions.dtype == torch.float32:
            peaks = peaks.masked_fill(peaks.abs() < _MAX_UNSHIFTED, 0)
        self.offset = peaks.sum((1, 2), dtype=torch.float64)
        self.empty = lengths == 0
        self.emissions = (emissions - peaks).nan_to_num_(-math.inf, neginf=-math.inf)
        self.emissions = self.emissions.reshape(-1, size, states).contiguous()
        self.lengths, self.transition = lengths, transition.double().contiguous()
        self.start = initial.expand(self.batch, 1, states).double()
        if self.count > 1:
            self.lengths = (lengths[:, None] - times[::size]).clamp(0, size).flatten()
            self.continues = lengths[:, None] > times[::size] + size
            self.transfer = self._transfer(steps, maximise)
            prefixes = _prefix_products(self.transfer[:, :-1], maximise)
            later = _log_matmul(self.start[:, :, None], prefixes, maximise)[:, :, 0]
            self.start = torch.cat([self.start, later], 1)
        self.rows = (self.emissions, self.transition, self.start.flatten(0, 1).contiguous())

    def _transfer(self, steps: Steps, maximise: bool) -> Tensor:
        """Return [batch, chunk, from, to], from a chunk's first step to the next's, or the end."""
        rows, _, states = self.emissions.shape
        identity = torch.eye(states, dtype=torch.float64, device=self.emissions.device).log()
        starts = identity.expand(rows, states, states).contiguous()
        within = steps.last(self.emissions, self.transition, starts, self.lengths, maximise)
        within = within.where(self.lengths[:, None, None] > 0, identity)
        within = within.view(self.batch, self.count, states, states)
        return _log_matmul(within, self.transition, maximise).where(
            self.continues[..., None, None], within
        )

    def final_scores(self, per_chunk: Tensor) -> Tensor:
        """Pick each sequence's score from `per_chunk` [row]: that of its last chunk."""
        score = per_chunk
        if self.count > 1:
            last = self.continues.sum(1, keepdim=True)
            score = per_chunk.view(self.batch, self.count).gather(1, last)[:, 0]
        return (score + self.offset).masked_fill(self.empty, 0)

    def concatenate(self, rows: Tensor) -> Tensor:
        """Reshape [row, size, ...] back to [batch, time, ...]."""
        whole = rows.view(self.batch, self.count * rows.shape[1], *rows.shape[2:])
        return whole[:, : self.time].contiguous()


class DeviceBackend:
    """A back end that splits sequences into chunks, and runs the given `Steps` on them."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps

    def marginals(self, problem: Problem, outputs: Outputs) -> Marginals:
        """Run forward-backward on each sequence."""
        chunks = _Chunks(self._steps, problem, maximise=False)
        emissions, transition, start = chunks.rows
        if outputs == Outputs.LIKELIHOOD:
            last = self._steps.last(emissions, transition, start[:, None], chunks.lengths, False)
            return Marginals(chunks.final_scores(last[:, 0].logsumexp(1)), last[:0], None)
        log_alpha = self._steps.forward(emissions, transition, start, chunks.lengths)
        last = log_alpha[torch.arange(len(log_alpha), device=log_alpha.device), chunks.lengths - 1]
        total = chunks.final_scores(last.logsumexp(1))
        if outputs == Outputs.FILTERED:
            return Marginals(total, chunks.concatenate(safe_softmax(log_alpha, 2)), None)

        final, boundary_xi = safe_softmax(last, 1), None
        if chunks.count > 1:
            # Transposed and reversed, the prefix products give beta at the start of each chunk.
            log_beta = _prefix_products(chunks.transfer.flip(1).mT, False).flip(1).logsumexp(2)
            log_xi = last[:, :, None] + transition + log_beta.roll(-1, 1).flatten(0, 1)[:, None]
            continues = chunks.continues.view(-1, 1)
            boundary_xi = (safe_softmax(log_xi.flatten(1), 1) * continues).view_as(log_xi)
            final = boundary_xi.sum(2).where(continues, final)
        with_counts = outputs == Outputs.COUNTS
        out = torch.zeros_like(emissions)
        counts = self._steps.backward(
            log_alpha, transition, final, chunks.lengths, out, with_counts
        )
        if counts is not None and boundary_xi is not None:
            counts = (
                (counts + boundary_xi).view(chunks.batch, chunks.count, *counts.shape[1:]).sum(1)
            )
        return Marginals(total, chunks.concatenate(out), counts)

    def best_paths(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Return the Viterbi path of each sequence, and its score."""
        chunks = _Chunks(self._steps, problem, maximise=True)
        emissions, transition, start = chunks.rows
        end = torch.zeros_like(start)
        if chunks.count > 1:
            # Fix the state at each boundary, last to first, so that tied paths join up.
            delta = chunks.start[..., None] + chunks.transfer
            backpointers = delta.argmax(2)
            boundary_states = [delta[:, -1].amax(1).argmax(1, keepdim=True)]
            for chunk in reversed(range(chunks.count)):
                boundary_states.append(backpointers[:, chunk].gather(1, boundary_states[-1]))
            states = torch.cat(boundary_states[::-1], 1)
            start = start + one_hot(states[:, :-1].flatten(), len(transition)).double().log()
            end = transition.T[states[:, 1:].flatten()].where(chunks.continues.view(-1, 1), end)
        paths, scores = self._steps.viterbi(emissions, transition, start, end, chunks.lengths)
        return chunks.concatenate(paths), chunks.final_scores(scores)
