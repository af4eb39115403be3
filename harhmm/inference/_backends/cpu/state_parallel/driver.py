"""Allocate the buffers of the state-parallel kernels, and run those on threads."""

from collections.abc import Callable
from functools import partial

import numpy as np

from harhmm._jit.memory import aligned, padded, scratch_arrays
from harhmm._jit.simd import LANES
from harhmm._jit.threads import run_all
from harhmm._types import Array
from harhmm.inference._backends.cpu import graph
from harhmm.inference._backends.cpu.problem import (
    TIME_BLOCK,
    CpuProblem,
    distribute,
    longest_first,
    pass_rounds,
)
from harhmm.inference._backends.cpu.state_parallel import by_step, log_space, scaled, viterbi
from harhmm.inference._backends.cpu.state_parallel.rows import MAX_STATIC_VECTORS, StaticWidth
from harhmm.inference._backends.problem import MIXING_BOUND, Outputs

_MAX_SPARSE_DEGREE = 4  # the mean in-degree up to which a loop over edges beats a dense product


def _static(width: int) -> StaticWidth:
    return (0,) * (width // LANES) if width <= MAX_STATIC_VECTORS * LANES else ()


def _on_threads(task: Callable[[Array], None], problem: CpuProblem) -> None:
    run_all(task, distribute(longest_first(problem.lengths), problem.threads))


def _matrices(problem: CpuProblem) -> Array:
    """Return varying transitions as [batch, time - 1 or 1, from, to], in float32 if all is."""
    matrices = problem.transition if problem.transition.ndim == 4 else problem.transition[:, None]
    return np.ascontiguousarray(matrices, np.result_type(matrices, problem.emissions))


class ForwardBackward:
    """The buffers of one forward-backward call, which fills `posteriors` and adds to `counts`."""

    def __init__(
        self, problem: CpuProblem, mixing: bool, outputs: Outputs, posteriors: Array, counts: Array
    ) -> None:
        self.emissions, self.lengths = problem.emissions, problem.lengths
        self.threads, self.scaled, self.outputs = problem.threads, mixing, outputs
        self.posteriors, self.counts = posteriors, counts
        self.dtype = self.emissions.dtype if self.scaled else np.dtype(np.float64)
        self.initial = padded(problem.initial, self.dtype, -np.inf)
        self.edges = graph.NO_EDGES if self.scaled else graph.edges(problem.transition)
        dense = self.scaled or len(self.edges.sources) > 2 * _MAX_SPARSE_DEGREE * len(self.initial)
        self.weights = (
            graph.both_directions(problem.transition, self.dtype) if dense else np.empty((0, 0, 0))
        )
        self.scores = np.zeros(len(self.lengths))

    def run(self) -> Array:
        """Run all passes, and return the log-likelihoods."""
        order = longest_first(self.lengths)
        rounds = pass_rounds(order, self.lengths, self.threads, self.outputs)
        (batch, _, states), width = self.emissions.shape, len(self.initial)
        carry = np.zeros((batch, 2, width), self.dtype)
        xi_sums = np.zeros((len(self.counts) if self.weights.size else 0, 2, width, width))
        edge_counts = np.zeros((len(self.counts), len(self.edges.sources)))
        # Log messages need float64 storage. Only these two cases need it for the whole batch.
        shared = not self.scaled and (len(rounds) > 1 or self.outputs == Outputs.FILTERED)
        stored = np.full(self.posteriors.shape, -np.inf) if shared else None
        for tables in rounds:
            run_all(partial(self._run_jobs, carry, xi_sums, edge_counts, stored), tables)

        last = carry[:, 0].astype(np.float64)
        total = (last if self.scaled else np.exp(last)).sum(1)
        self.scores += np.where(self.lengths > 0, np.log(total), 0.0)
        if self.outputs == Outputs.FILTERED:
            if stored is not None:
                np.exp(stored, out=self.posteriors, casting="same_kind")
            total = self.posteriors.sum(2, keepdims=True)
            np.divide(self.posteriors, total, out=self.posteriors, where=total > 0)
        for direction in range(2 - len(rounds), 2) if xi_sums.size else ():
            part = xi_sums[:, direction, :states, :states]
            part = part * self.weights[..., direction, :states, :states]
            self.counts += part.swapaxes(1, 2) if direction else part
        if edge_counts.size:
            bins = (np.arange(batch)[:, None] * states**2 + self.edges.pairs).ravel()
            totals = np.bincount(bins, edge_counts.ravel(), self.counts.size)
            self.counts += totals.reshape(self.counts.shape)
        return self.scores

    def _run_jobs(
        self, carry: Array, xi_sums: Array, edge_counts: Array, stored: Array | None, jobs: Array
    ) -> None:
        scratch = aligned((4, TIME_BLOCK + 1, len(self.initial)), self.dtype)
        if self.scaled:
            weights = self.weights.reshape(-1, *self.weights.shape[-2:])
            scaled.run_passes(
                _static(len(self.initial)), jobs, self.emissions, self.initial, weights, carry,
                self.scores, self.posteriors, xi_sums, *scratch[:3],
            )  # fmt: skip
        else:
            if stored is None:
                (stored,) = scratch_arrays(((1, *self.emissions.shape[1:]), np.float64))
            log_space.run_passes(
                jobs, self.emissions, self.initial, self.weights, *self.edges[:3], carry,
                self.scores, stored, self.posteriors, xi_sums, edge_counts, *scratch,
            )  # fmt: skip


def run_by_step(
    problem: CpuProblem, outputs: Outputs, posteriors: Array, counts: Array
) -> Array | None:
    """Run forward-backward with a matrix for each step; return None if one does not mix."""
    emissions, lengths, dtype = problem.emissions, problem.lengths, problem.emissions.dtype
    matrices = np.ascontiguousarray(problem.transition, dtype)
    initial, scores = padded(problem.initial, dtype, -np.inf), np.zeros(len(lengths))
    width, mixing = len(initial), []

    def run(sequences: Array) -> None:
        rows, states = 1 + lengths[sequences[0]], len(problem.initial)
        shapes = (rows, width), (rows, width), (rows * states**2 + LANES,), (states, width)
        mixes = by_step.forward_backward(
            _static(width), sequences, lengths, emissions, matrices, initial,
            MIXING_BOUND[dtype.itemsize], outputs > Outputs.FILTERED, scores, posteriors, counts,
            *scratch_arrays(*((shape, dtype) for shape in shapes)),
        )  # fmt: skip
        mixing.append(mixes)

    _on_threads(run, problem)
    return scores if all(mixing) else None


def best_paths(problem: CpuProblem, paths: Array) -> Array:
    """Write the Viterbi path of each sequence, and return the scores."""
    emissions, transition, initial, lengths = problem[:4]
    states, scores = len(initial), np.zeros(len(lengths))
    initial = padded(initial, np.float64, -np.inf)
    index_type = np.int16 if states < 2**15 else np.int32
    varies = transition.ndim > 2
    varying = _matrices(problem) if varies else np.empty((0, 0, 0, 0), emissions.dtype)
    sparse = not varies and _MAX_SPARSE_DEGREE * np.isfinite(transition).sum(0).max() <= states
    edges = graph.edges(transition) if sparse else graph.NO_EDGES
    matrix = np.empty((0, 0)) if sparse or varies else padded(transition, np.float64, -np.inf)

    def decode(sequences: Array) -> None:
        scratch = scratch_arrays(
            ((lengths[sequences[0]], len(initial)), index_type), ((2, len(initial)), np.float64)
        )
        current = aligned((states, len(initial)), np.float64) if varies else matrix
        viterbi.decode(
            sequences, lengths, emissions, initial, current, varying, *edges[:3],
            edges.sources.astype(np.float64), paths, scores, *scratch,
        )  # fmt: skip

    _on_threads(decode, problem)
    return scores
