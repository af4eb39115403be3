"""Choose a kernel for the graph and the batch, lay out its buffers and share it among threads."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from harhmm._threads import run_all
from harhmm.inference._cpu import best_path, graph, lanes, logarithmic, scaled, schedule
from harhmm.inference._cpu.memory import aligned, borrowed, padded
from harhmm.inference._cpu.rows import BLOCK, NARROW, Array
from harhmm.inference._cpu.simd import LANES
from harhmm.inference._problem import Outputs, Problem, Sums

_SPARSE = 4  # edges into a state, on average, up to which going edge by edge beats a product


def _arrays(problem: Problem) -> tuple[Array, Array, Array, Array]:
    emissions, transition, initial, lengths = (part.cpu().numpy() for part in problem)
    return np.ascontiguousarray(emissions), transition.astype(np.float64), initial, lengths


def _lane_scratch() -> tuple[Array, Array, Array]:
    return np.empty(LANES, np.int64), np.empty(LANES, np.int64), np.empty(LANES)


class _Sweeps:
    """The buffers of one forward-backward call."""

    def __init__(self, problem: Problem, outputs: Outputs) -> None:
        self.emissions, transition, initial, self.lengths = _arrays(problem)
        batch, steps, states = self.emissions.shape
        top = transition.max() if transition.max() > -np.inf else 0.0
        transition = transition - top
        self.outputs = outputs
        self.scaled = graph.mixes(transition, self.emissions.dtype)
        self.dtype = self.emissions.dtype if self.scaled else np.dtype(np.float64)
        self.start = padded(initial, self.dtype, -np.inf)
        self.edges = graph.NO_EDGES if self.scaled else graph.edges(transition)
        dense = self.scaled or len(self.edges.sources) > 2 * _SPARSE * len(self.start)
        self.weights = (
            graph.both_directions(transition, self.dtype) if dense else np.empty((0, 0, 0))
        )

        self.scores = np.maximum(self.lengths - 1, 0) * top
        allocate = np.empty if (self.lengths == steps).all() else np.zeros
        self.posteriors = allocate(
            (batch * (outputs > Outputs.SCORE), steps, states), self.emissions.dtype
        )
        self.counts = np.zeros(
            (batch * (outputs == Outputs.COUNTS), states, states), self.emissions.dtype
        )

    def run(self) -> None:
        order = schedule.longest_first(self.lengths)
        if not len(order):
            return
        count = schedule.thread_count(int(self.lengths.sum()), self.emissions.shape[2])
        batched = self.scaled and self.outputs != Outputs.FILTERED
        if batched and (groups := schedule.lane_groups(order, self.lengths, count)) is not None:
            panels = self.weights.reshape(*self.weights.shape[:2], -1, LANES).swapaxes(1, 2).copy()
            run_all(partial(self._in_lanes, panels), schedule.deal(groups, count))
        else:
            self._in_rows(schedule.sweep_rounds(order, self.lengths, count, self.outputs))

    def _in_lanes(self, panels: Array, groups: Array) -> None:
        states, width = self.emissions.shape[2], len(self.start)
        blocks = 1 if self.outputs == Outputs.SCORE else -(-self.lengths[groups[0, 0]] // BLOCK)
        shapes = [(blocks * BLOCK + LANES, states)] * 2 + [(width,), (BLOCK + LANES, states)]
        pairs = (width * (self.outputs == Outputs.COUNTS), width, LANES)
        scratch = borrowed(
            *(((*shape, LANES), self.dtype) for shape in shapes), (pairs, np.float64)
        )
        lanes.sweep(
            groups, self.lengths, self.emissions, self.start, panels, self.scores,
            self.posteriors, self.counts, *scratch, *_lane_scratch(),
        )  # fmt: skip

    def _in_rows(self, rounds: list[list[Array]]) -> None:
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


def sums(problem: Problem, outputs: Outputs) -> Sums:
    """Sum over the paths of each sequence."""
    with np.errstate(all="ignore"):  # impossible sequences hold anything; the caller mends them
        sweeps = _Sweeps(problem, outputs)
        sweeps.run()
    counts = torch.from_numpy(sweeps.counts) if outputs == Outputs.COUNTS else None
    return Sums(torch.from_numpy(sweeps.scores), torch.from_numpy(sweeps.posteriors), counts)


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """The best path of each sequence, and its score."""
    emissions, transition, initial, lengths = _arrays(problem)
    batch, steps, states = emissions.shape
    start = padded(initial, np.float64, -np.inf)
    pointer = np.int16 if states < 2**15 else np.int32
    ragged = (lengths < steps).any()
    paths = np.full((batch, steps), -1, np.int64) if ragged else np.empty((batch, steps), np.int64)
    scores = np.zeros(batch)

    def in_lanes(start: Array, edges: tuple[Array, ...], groups: Array) -> None:
        rows = [
            (lengths[groups[0, 0]], pointer),
            (2, start.dtype),
            (BLOCK + LANES, emissions.dtype),
        ]
        scratch = borrowed(*(((count, states, LANES), dtype) for count, dtype in rows))
        best_path.decode_in_lanes(
            groups, lengths, emissions, start, *edges, paths, scores, *scratch, *_lane_scratch()
        )

    def in_rows(matrix: Array, edges: graph.Edges, share: Array) -> None:
        scratch = borrowed(
            ((lengths[share[0]], len(start)), pointer), ((2, len(start)), np.float64)
        )
        best_path.decode(
            share, lengths, emissions, start, matrix, *edges[:3], edges.sources.astype(np.float64),
            paths, scores, *scratch,
        )  # fmt: skip

    order = schedule.longest_first(lengths)
    count = schedule.thread_count(int(lengths.sum()), states)
    if len(order) and (groups := schedule.lane_groups(order, lengths, count)) is not None:
        dtype = emissions.dtype if graph.mixes(transition, emissions.dtype) else np.float64
        run_all(
            partial(in_lanes, start.astype(dtype), graph.edge_pairs(transition, dtype)),
            schedule.deal(groups, count),
        )
    else:
        sparse = _SPARSE * np.isfinite(transition).sum(0).max() <= states
        edges = graph.edges(transition) if sparse else graph.NO_EDGES
        matrix = np.empty((0, 0)) if sparse else padded(transition, np.float64, -np.inf)
        run_all(partial(in_rows, matrix, edges), schedule.deal(order, count))
    return torch.from_numpy(paths), torch.from_numpy(scores)
