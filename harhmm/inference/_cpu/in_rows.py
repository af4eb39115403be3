"""Lay out the buffers of the kernels that take a sequence at a time, and share it among threads."""

from functools import partial

import numpy as np

from harhmm._threads import run_all
from harhmm._vectors.memory import aligned, borrowed, padded
from harhmm._vectors.simd import LANES
from harhmm.inference._cpu import best_path, graph, logarithmic, scaled, schedule
from harhmm.inference._cpu.call import Call
from harhmm.inference._cpu.rows import BLOCK, NARROW, Array
from harhmm.inference._problem import Outputs

_SPARSE = 4  # edges into a state, on average, up to which going edge by edge beats a product


class Sweeps:
    """The buffers of one forward-backward call, which fills `posteriors` and adds to `counts`."""

    def __init__(
        self, call: Call, mixes: bool, outputs: Outputs, posteriors: Array, counts: Array
    ) -> None:
        self.emissions, self.lengths, self.threads = call.emissions, call.lengths, call.threads
        self.scaled, self.outputs, self.posteriors, self.counts = mixes, outputs, posteriors, counts
        self.dtype = self.emissions.dtype if self.scaled else np.dtype(np.float64)
        self.start = padded(call.initial, self.dtype, -np.inf)
        self.edges = graph.NO_EDGES if self.scaled else graph.edges(call.transition)
        dense = self.scaled or len(self.edges.sources) > 2 * _SPARSE * len(self.start)
        self.weights = (
            graph.both_directions(call.transition, self.dtype) if dense else np.empty((0, 0, 0))
        )
        self.scores = np.zeros(len(self.lengths))

    def run(self) -> Array:
        """Returns the scores."""
        order = schedule.longest_first(self.lengths)
        rounds = schedule.sweep_rounds(order, self.lengths, self.threads, self.outputs)
        batch = len(self.emissions)
        width = len(self.start)
        states = self.emissions.shape[2]
        carried = np.zeros((batch, 2, width), self.dtype)
        pairs = np.zeros((len(self.counts) * bool(self.weights.size), 2, width, width))
        edge_counts = np.zeros((len(self.counts), len(self.edges.sources)))
        # Log messages need float64. They outlive a thread's sequence only in these two cases.
        shared = not self.scaled and (len(rounds) > 1 or self.outputs == Outputs.FILTERED)
        kept = np.full(self.posteriors.shape, -np.inf) if shared else None
        for tables in rounds:
            run_all(partial(self._sweep, carried, pairs, edge_counts, kept), tables)

        last = carried[:, 0].astype(np.float64)
        mass = (last if self.scaled else np.exp(last)).sum(1)
        self.scores += np.where(self.lengths > 0, np.log(mass), 0.0)
        if self.outputs == Outputs.FILTERED:
            if kept is not None:
                np.exp(kept, out=self.posteriors, casting="same_kind")
            mass = self.posteriors.sum(2, keepdims=True)
            np.divide(self.posteriors, mass, out=self.posteriors, where=mass > 0)
        for direction in range(2 - len(rounds), 2) if pairs.size else ():
            part = pairs[:, direction, :states, :states] * self.weights[direction, :states, :states]
            self.counts += part.swapaxes(1, 2) if direction else part
        if edge_counts.size:
            bins = (np.arange(batch)[:, None] * states**2 + self.edges.pairs).ravel()
            totals = np.bincount(bins, edge_counts.ravel(), self.counts.size)
            self.counts += totals.reshape(self.counts.shape)
        return self.scores

    def _sweep(
        self, carried: Array, pairs: Array, edge_counts: Array, kept: Array | None, jobs: Array
    ) -> None:
        scratch = aligned((4, BLOCK + 1, len(self.start)), self.dtype)
        if self.scaled:
            vectors = len(self.start) // LANES
            scaled.sweep(
                (0,) * vectors if vectors <= NARROW else (), jobs, self.emissions, self.start,
                self.weights, carried, self.scores, self.posteriors, pairs, *scratch[:3],
            )  # fmt: skip
        else:
            kept = (
                borrowed(((1, *self.emissions.shape[1:]), np.float64))[0] if kept is None else kept
            )
            logarithmic.sweep(
                jobs, self.emissions, self.start, self.weights, *self.edges[:3], carried,
                self.scores, kept, self.posteriors, pairs, edge_counts, *scratch,
            )  # fmt: skip


def best_paths(call: Call, paths: Array) -> Array:
    """Write the best path of each sequence; returns their scores."""
    emissions, transition, initial, lengths = call[:4]
    start, scores = padded(initial, np.float64, -np.inf), np.zeros(len(lengths))
    pointer = np.int16 if len(initial) < 2**15 else np.int32
    sparse = _SPARSE * np.isfinite(transition).sum(0).max() <= len(initial)
    edges = graph.edges(transition) if sparse else graph.NO_EDGES
    matrix = np.empty((0, 0)) if sparse else padded(transition, np.float64, -np.inf)

    def decode(share: Array) -> None:
        scratch = borrowed(
            ((lengths[share[0]], len(start)), pointer), ((2, len(start)), np.float64)
        )
        best_path.decode(
            share, lengths, emissions, start, matrix, *edges[:3], edges.sources.astype(np.float64),
            paths, scores, *scratch,
        )  # fmt: skip

    run_all(decode, schedule.deal(schedule.longest_first(lengths), call.threads))
    return scores
