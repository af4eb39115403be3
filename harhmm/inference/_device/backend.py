"""Inference in float64 logs on any device, parallel in time when the batch is too small to fill it.

A long sequence is cut into chunks. Each chunk's transfer matrix is found by running it from every
state; products of these give the messages at the cuts; then all chunks run side by side.
"""

import math
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from harhmm.inference._problem import Outputs, Problem, Sums

_CHUNK_BUDGET = 2**22  # batch * chunks * states^3, the size of a product of transfer matrices
_SHORTEST_CHUNK = 16
_ROOM = 1e3


class Steps(Protocol):
    """Recursions over rows, each a sequence or a chunk. `transition` and `start` are float64."""

    def forward(
        self, emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor
    ) -> Tensor:
        """[row, time, state] log forward messages from `start` [row, state]; -inf in padding."""

    def last(
        self, emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, best: bool
    ) -> Tensor:
        """The last forward message from each of `start` [row, run, state]; maxima if `best`."""

    def backward(
        self,
        forward: Tensor,
        transition: Tensor,
        final: Tensor,
        lengths: Tensor,
        out: Tensor,
        counts: bool,
    ) -> Tensor:
        """Write the posteriors into the zeros `out`, from those of each row's last step.

        p(z_t = i, z_t+1 = j) = p(z_t+1 = j) softmax_i(forward_t(i) + transition(i, j)).
        Returns the sums of these [row, from, to], or zeros unless `counts`.
        """

    def viterbi(
        self, emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best path of each row, with `end` [row, state] added last, and its score."""


def shares(log_weights: Tensor, dim: int) -> Tensor:
    """A softmax that gives zeros where every weight is zero."""
    return log_weights.softmax(dim).nan_to_num_(0.0)


def _product(left: Tensor, right: Tensor, best: bool) -> Tensor:
    terms = left[..., None] + right[..., None, :, :]
    return terms.amax(-2) if best else terms.logsumexp(-2)


def _running_products(matrices: Tensor, best: bool) -> Tensor:
    """Products of the first 1, 2, ... matrices along axis 1, by doubling."""
    reach = 1
    while reach < matrices.shape[1]:
        joined = _product(matrices[:, :-reach], matrices[:, reach:], best)
        matrices = torch.cat([matrices[:, :reach], joined], 1)
        reach = 2 * reach
    return matrices


def chunk_count(batch: int, steps: int, states: int) -> int:
    """Chunks cost `states` times the work, so they pay only if there is room for many."""
    room = _CHUNK_BUDGET // max(batch * states**3, 1)
    chunks = min(room, steps // _SHORTEST_CHUNK, 4 * math.isqrt(steps))
    return chunks if chunks >= 8 else 1


class _Chunks:
    """A problem as rows of chunks, with the message that enters each."""

    def __init__(self, steps: Steps, problem: Problem, best: bool) -> None:
        emissions, transition, initial, lengths = problem
        if emissions.device.type == "mps":  # no float64 there
            emissions, transition, initial, lengths = (part.cpu() for part in problem)
        self.batch, self.time, states = emissions.shape
        self.count = chunk_count(self.batch, self.time, states)
        size = max(1, math.ceil(self.time / self.count))
        emissions = pad(emissions, (0, 0, 0, self.count * size - self.time))
        ticks = torch.arange(self.count * size, device=emissions.device)
        emissions = emissions.masked_fill((ticks >= lengths[:, None])[..., None], 0)
        # Without each step's best score the messages stay small. A NaN ends up in the offset.
        # In float32 that subtraction would round, and the float64 messages have room to spare.
        tops = emissions.amax(2, keepdim=True)
        if emissions.dtype == torch.float32:
            tops = tops.masked_fill(tops.abs() < _ROOM, 0)
        self.offset = tops.double().sum((1, 2))
        self.empty = lengths == 0
        self.emissions = (emissions - tops).nan_to_num_(-math.inf, neginf=-math.inf)
        self.emissions = self.emissions.reshape(-1, size, states).contiguous()
        self.lengths = (lengths[:, None] - ticks[::size]).clamp(0, size).flatten()
        self.continues = lengths[:, None] > ticks[::size] + size
        self.transition = transition.double().contiguous()
        self.start = initial.double().expand(self.batch, 1, states)
        if self.count > 1:
            self.transfer = self._transfer(steps, best)
            reached = _running_products(self.transfer[:, :-1], best)
            later = _product(self.start[:, :, None], reached, best)[:, :, 0]
            self.start = torch.cat([self.start, later], 1)
        self.rows = (self.emissions, self.transition, self.start.flatten(0, 1).contiguous())

    def _transfer(self, steps: Steps, best: bool) -> Tensor:
        """[batch, chunk, from, to]: from a chunk's first step to the next one's, or the end."""
        rows, _, states = self.emissions.shape
        identity = torch.eye(states, dtype=torch.float64, device=self.emissions.device).log()
        starts = identity.expand(rows, states, states).contiguous()
        inside = steps.last(self.emissions, self.transition, starts, self.lengths, best)
        inside = inside.where(self.lengths[:, None, None] > 0, identity)
        inside = inside.view(self.batch, self.count, states, states)
        return _product(inside, self.transition, best).where(
            self.continues[..., None, None], inside
        )

    def at_the_end(self, per_chunk: Tensor) -> Tensor:
        """The score of each sequence, from those [row] of the chunks in which it may end."""
        last = self.continues.sum(1, keepdim=True)
        score = per_chunk.view(self.batch, self.count).gather(1, last)[:, 0]
        return (score + self.offset).masked_fill(self.empty, 0)

    def joined(self, rows: Tensor) -> Tensor:
        """[row, size, ...] back to [batch, time, ...]."""
        whole = rows.view(self.batch, self.count * rows.shape[1], *rows.shape[2:])
        return whole[:, : self.time].contiguous()


class DeviceBackend:
    """A back end made of `Steps`."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps

    def sums(self, problem: Problem, outputs: Outputs) -> Sums:
        """Sum over the paths of each sequence."""
        chunks = _Chunks(self._steps, problem, best=False)
        emissions, transition, start = chunks.rows
        if outputs == Outputs.SCORE:
            last = self._steps.last(emissions, transition, start[:, None], chunks.lengths, False)
            return Sums(chunks.at_the_end(last[:, 0].logsumexp(1)), last[:0], None)
        forward = self._steps.forward(emissions, transition, start, chunks.lengths)
        last = forward[torch.arange(len(forward), device=forward.device), chunks.lengths - 1]
        total = chunks.at_the_end(last.logsumexp(1))
        if outputs == Outputs.FILTERED:
            return Sums(total, chunks.joined(shares(forward, 2)), None)

        final, across = shares(last, 1), None
        if chunks.count > 1:
            # Transposed and reversed, running products give what follows each chunk.
            behind = _running_products(chunks.transfer.flip(1).mT, False).flip(1).logsumexp(2)
            pairs = last[:, :, None] + transition + behind.roll(-1, 1).flatten(0, 1)[:, None]
            continues = chunks.continues.view(-1, 1)
            across = (shares(pairs.flatten(1), 1) * continues).view_as(pairs)
            final = across.sum(2).where(continues, final)
        counted = outputs == Outputs.COUNTS
        out = torch.zeros_like(emissions)
        counts = self._steps.backward(forward, transition, final, chunks.lengths, out, counted)
        counts = counts if across is None else counts + across
        counts = counts.view(chunks.batch, chunks.count, *transition.shape).sum(1)
        return Sums(total, chunks.joined(out), counts if counted else None)

    def best_paths(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The best path of each sequence, and its score."""
        chunks = _Chunks(self._steps, problem, best=True)
        emissions, transition, start = chunks.rows
        end = torch.zeros_like(start)
        if chunks.count > 1:
            # Fix the state at each cut, from the back, so that tied paths join up.
            through = chunks.start[..., None] + chunks.transfer
            pointers = through.argmax(2)
            cuts = [through[:, -1].amax(1).argmax(1, keepdim=True)]
            for chunk in reversed(range(chunks.count)):
                cuts.append(pointers[:, chunk].gather(1, cuts[-1]))
            states = torch.cat(cuts[::-1], 1)
            start = start + one_hot(states[:, :-1].flatten(), len(transition)).double().log()
            end = transition.T[states[:, 1:].flatten()].where(chunks.continues.view(-1, 1), end)
        paths, scores = self._steps.viterbi(emissions, transition, start, end, chunks.lengths)
        return chunks.joined(paths), chunks.at_the_end(scores)
