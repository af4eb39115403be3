"""Estimate whether the batch-parallel kernels are the faster ones; if so, allocate and run them.

Costs are rough counts of CPU cycles per step, of which only the ratios matter. `baseline` is the
cost of the state-parallel kernels. A public function returns None to leave the problem to those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from harhmm._jit.memory import aligned, scratch_arrays
from harhmm._jit.simd import LANES, lane_count
from harhmm._jit.threads import run_all
from harhmm._types import Array
from harhmm.inference._backends.cpu import graph
from harhmm.inference._backends.cpu.batch_parallel import extended_range, scaled, viterbi
from harhmm.inference._backends.cpu.batch_parallel.lane_schedule import LaneScheduler, run_in_chunks
from harhmm.inference._backends.cpu.batch_parallel.microkernels import (
    CHUNK,
    COLUMNS,
    PITCH,
    SIZE,
    XI_COLUMNS,
    XI_ROWS,
)
from harhmm.inference._backends.cpu.batch_parallel.sparsity import (
    Blocks,
    SparsityPattern,
    find_blocks,
    sparsity_pattern,
    split_logs,
)
from harhmm.inference._backends.cpu.batch_parallel.steps import RING
from harhmm.inference._backends.cpu.problem import TIME_BLOCK, CpuProblem, distribute

_OVERLAP = {4: TIME_BLOCK, 8: 2 * TIME_BLOCK}  # by item size: more digits take longer to converge
_MIN_WORK_FOR_BLOCKS = 50_000_000  # steps times edges, from which the search for blocks pays off
_SPLITTING_COST = 500_000  # cycles, to schedule chunks and compare their boundaries
# Splitting may use this share of the best alternative's time. It is wasted if chunks never agree.
_SPLITTING_SHARE = 0.85
_FLOAT64_SPEED = 0.7  # of a step, against float32
_L1_BYTES = 1 << 15  # the state-parallel kernels read the whole matrix in each step
_SPARE_BYTES = 1 << 28  # of scratch, beyond twice the emissions
_MAX_FLOAT32_STEPS = 4096  # a chain that does not mix accumulates rounding errors
_FLOAT64 = np.dtype(np.float64)

# Takes the scores, counts and boundary messages to fill by chunk, and the groups of lanes to run.
_Task = Callable[[Array, Array, Array, Array], None]


def _scheduler(problem: CpuProblem, dtype: Any) -> LaneScheduler:
    _, steps, states = problem.emissions.shape
    lanes = lane_count(8 * dtype.itemsize)
    return LaneScheduler(problem.lengths, steps, states, lanes, problem.threads)


def _structure(problem: CpuProblem) -> tuple[Blocks | None, int]:
    """Return any block structure of the transitions, and the edges that a step then takes."""
    transition, blocks = problem.transition, None
    edges = int(np.count_nonzero(transition > -np.inf))
    if edges >= 12 * len(transition) and edges * problem.total_steps >= _MIN_WORK_FOR_BLOCKS:
        blocks = find_blocks(transition, float(np.finfo(problem.emissions.dtype).eps))
    if blocks is not None:
        edges = sum(int(np.count_nonzero(part > -np.inf)) for part in blocks[2:])
    return blocks, edges


def _padded_steps(groups: Array, states: int) -> int:
    """Return the steps of the longest chunk, rounded up to whole time blocks."""
    return -(-int(groups[0, SIZE, 0]) // (states * TIME_BLOCK)) * TIME_BLOCK


def _unsplit_steps(
    problem: CpuProblem, scheduler: LaneScheduler, groups: Array | None, scratch: int
) -> float:
    """Return the makespan of whole sequences; inf if `scratch` bytes per element are too many."""
    if groups is None:
        return np.inf
    needed = scratch * scheduler.lanes * int(groups[: scheduler.threads, SIZE, 0].sum())
    fits = needed <= _SPARE_BYTES + 2 * problem.emissions.nbytes
    return scheduler.makespan(groups) if fits else np.inf


def _run_split(
    problem: CpuProblem, dtype: Any, budget: float, task: _Task, counts: Array, logs: bool
) -> Array | None:
    """Run in chunks, and return the scores and write any `counts`; None past `budget` steps."""
    scheduler, overlap = _scheduler(problem, dtype), _OVERLAP[dtype.itemsize]
    if problem.total_steps / (scheduler.lanes * scheduler.threads) + 2 * overlap > budget:
        return None
    chunks = scheduler.split(overlap)
    count = len(chunks.begin)
    if counts.size and count * counts[0].size > problem.emissions.size:
        return None  # a matrix of counts for each chunk would outweigh the data
    scores, boundaries = np.zeros(count), np.ones((count, 2, 2, scheduler.states), dtype)
    chunk_counts = np.zeros((count if counts.size else 0, *counts.shape[1:]), counts.dtype)

    def run(groups: Array) -> Array:
        if chunk_counts.size:
            chunk_counts[groups[:, CHUNK][groups[:, CHUNK] >= 0]] = 0
        by_thread = distribute(groups, scheduler.threads)
        run_all(partial(task, scores, chunk_counts, boundaries), by_thread)
        return boundaries if logs else np.log(boundaries, dtype=np.float64)

    tolerance = 2e-6 if dtype.itemsize == 4 else 1e-12
    if not run_in_chunks(scheduler, chunks, overlap, budget, run, tolerance):
        return None
    if chunk_counts.size:
        firsts = np.flatnonzero(chunks.begin == 0)
        counts[chunks.sequence[firsts]] = np.add.reduceat(chunk_counts, firsts, dtype=np.float64)
    return np.bincount(chunks.sequence, scores, len(problem.lengths))


def _run_unsplit(problem: CpuProblem, groups: Any, dtype: Any, task: _Task, counts: Array) -> Array:
    scores, boundaries = np.zeros(len(problem.lengths)), np.empty((0, 0, 0, 0), dtype)
    run_all(partial(task, scores, counts, boundaries), distribute(groups, problem.threads))
    return scores


def _cycle_budget(problem: CpuProblem, baseline: float, two_sided: bool) -> float:
    """Return the cycles that the kernels may take, after planning, and still beat `baseline`."""
    if problem.total_steps <= 2 * problem.max_length and problem.max_length < 8 * TIME_BLOCK:
        return 0  # one or two short sequences can neither fill the lanes nor be split
    planning = 350_000 + 100 * problem.transition.size
    return problem.steps_per_thread(two_sided) * baseline - planning


def run_scaled(problem: CpuProblem, posteriors: Array, counts: Array) -> Array | None:
    """Run forward-backward on mixing transitions, and return the log-likelihoods or None."""
    emissions, dtype, states = problem.emissions, problem.emissions.dtype, len(problem.transition)
    matrix_bytes = (states + -states % LANES) ** 2 * dtype.itemsize
    baseline = matrix_bytes / (24 if matrix_bytes <= _L1_BYTES else 16) + 5 * states + 100
    if (cycles := _cycle_budget(problem, baseline, two_sided=posteriors.size > 0)) <= 0:
        return None
    scheduler, (blocks, edges) = _scheduler(problem, dtype), _structure(problem)
    step_cost = 1.3 * edges + 18 * states + 100
    max_steps = cycles / step_cost
    groups = scheduler.schedule_whole()
    alpha_bytes = 2 * dtype.itemsize if posteriors.size else 0
    unsplit = _unsplit_steps(problem, scheduler, groups, alpha_bytes)
    if max_steps < unsplit and problem.max_length < 8 * TIME_BLOCK:
        return None

    initial, weights = problem.initial.astype(dtype), np.exp(problem.transition).astype(dtype)
    pattern = sparsity_pattern(problem.transition, blocks, COLUMNS, 2)
    chain = initial, *pattern[:2], np.exp(pattern.weights).astype(dtype)
    width = max(states + -states % n for n in (XI_ROWS, XI_COLUMNS)) if counts.size else 0

    def task(scores: Array, counts: Array, boundaries: Array, groups: Array) -> None:
        steps = _padded_steps(groups, states) if posteriors.size else RING
        shapes = [(pattern.n_nodes,), (steps, states), (steps, states), (RING, states)]
        shapes += [(width, PITCH), (width, PITCH), (width, width)]
        scratch = scratch_arrays(*(((*shape, scheduler.lanes), dtype) for shape in shapes))
        buffers = scores, posteriors, counts, boundaries, *scratch, np.empty(scheduler.lanes)
        scaled.forward_backward(groups, emissions, *chain, *buffers)

    budget = _SPLITTING_SHARE * min(max_steps, unsplit) - _SPLITTING_COST / step_cost
    scores = _run_split(problem, dtype, budget, task, counts, logs=False)
    if scores is None and unsplit <= max_steps:
        scores = _run_unsplit(problem, groups, dtype, task, counts)
    if scores is not None and counts.size:
        counts *= weights
    return scores


def run_extended(problem: CpuProblem, posteriors: Array, counts: Array) -> Array | None:
    """Run forward-backward on any transitions, and return the log-likelihoods or None."""
    if problem.total_steps <= 2 * problem.max_length:
        return None
    emissions, states = problem.emissions, len(problem.transition)
    allowed = problem.transition > -np.inf
    baseline = min(states**2 / 3, 4 * int(allowed.sum())) + 20 * states + 400
    if (max_steps := _cycle_budget(problem, baseline, two_sided=posteriors.size > 0)) <= 0:
        return None
    blocks, edges = _structure(problem)
    counted_edges = np.argwhere(allowed) if counts.size else np.empty((0, 2), np.int64)
    max_steps /= 6 * edges + 3 * len(counted_edges) + 50 * states + 100
    if problem.total_steps / (lane_count(32) * problem.threads) > max_steps:
        return None
    pattern = sparsity_pattern(problem.transition, blocks, 1, 2)
    initial = split_logs(problem.initial.astype(np.float64))
    weights = split_logs(pattern.weights[:, 0])
    mantissas, exponents = split_logs(problem.transition[*counted_edges.T]).T

    def run(dtype: Any) -> Array | None:
        scheduler, exact = _scheduler(problem, dtype), []
        edge_counts = np.zeros((len(counts), 1, len(counted_edges)))
        groups = scheduler.schedule_whole()
        alpha_bytes = 2 * dtype.itemsize if posteriors.size else 0
        if max_steps < _unsplit_steps(problem, scheduler, groups, alpha_bytes):
            return None
        chain = initial.astype(dtype), *pattern[:2], weights.astype(dtype)
        counted = np.ascontiguousarray(counted_edges), exponents.astype(dtype, "C")

        def task(scores: Array, counts: Array, _: Array, groups: Array) -> None:
            steps = _padded_steps(groups, states) if posteriors.size else 0
            shapes = [(pattern.n_nodes, 2), (RING, states), (RING, states), (steps, states, 2)]
            shapes += [(1, len(counted_edges))]
            scratch = scratch_arrays(*(((*shape, scheduler.lanes), dtype) for shape in shapes))
            arrays = *chain, *counted, scores, posteriors, counts, *scratch
            lane_scores = np.empty(scheduler.lanes)
            exact.append(extended_range.forward_backward(groups, emissions, *arrays, lane_scores))

        scores = _run_unsplit(problem, groups, dtype, task, edge_counts)
        if not all(exact):
            return None
        counts[:, *counted_edges.T] = edge_counts[:, 0] * mantissas
        return scores

    sizes = np.abs(np.concatenate([initial[:, 1], weights[:, 1]]))
    in_range = not ((sizes > extended_range.MAX_EXACT_EXPONENT) & (sizes < np.inf)).any()
    is_short = problem.max_length <= _MAX_FLOAT32_STEPS
    fits_float32 = emissions.dtype.itemsize == 4 and in_range and is_short
    scores = run(emissions.dtype) if fits_float32 else None
    return run(_FLOAT64) if scores is None else scores


def _decode(
    problem: CpuProblem, pattern: SparsityPattern, paths: Array, dtype: Any, scores: Array,
    _: Array, boundaries: Array, groups: Array,
) -> None:  # fmt: skip
    states, lanes = len(problem.transition), lane_count(8 * dtype.itemsize)
    incoming = aligned((states, states + -states % lanes), dtype)
    incoming[:, :states] = problem.transition.T
    chain = problem.initial.astype(dtype), *pattern[:2], pattern.weights.astype(dtype), incoming
    layouts = [((pattern.n_nodes,), dtype), ((_padded_steps(groups, states), states), dtype)]
    layouts += [((2,), np.int64), (incoming.shape[1:], dtype)]
    layouts += [((TIME_BLOCK,), dtype), ((), _FLOAT64)]
    scratch = scratch_arrays(*(((*shape, lanes), item_type) for shape, item_type in layouts))
    viterbi.decode(groups, problem.emissions, *chain, scores, paths, boundaries, *scratch)


def best_paths(problem: CpuProblem, paths: Array) -> Array | None:
    """Write the Viterbi paths, and return their scores or None."""
    emissions, states = problem.emissions, len(problem.transition)
    allowed = int(np.count_nonzero(problem.transition > -np.inf))
    baseline = min(states * (states + -states % LANES) / 4, 2 * allowed) + 3 * states + 30
    if (cycles := _cycle_budget(problem, baseline, two_sided=False)) <= 0:
        return None
    # Where no score can fall far behind, a batch is decoded in the precision that it came in.
    mixing = graph.is_mixing(problem.transition, emissions.dtype)
    dtype = emissions.dtype if mixing else _FLOAT64
    blocks, edges = _structure(problem)
    pattern = sparsity_pattern(problem.transition, blocks, COLUMNS, 1)
    task = partial(_decode, problem, pattern, paths.reshape(-1))
    step_cost = 0.65 * edges + 12 * states + 100
    scheduler, max_steps, no_counts = _scheduler(problem, dtype), cycles / step_cost, np.empty(0)
    groups = scheduler.schedule_whole()
    unsplit = _unsplit_steps(problem, scheduler, groups, dtype.itemsize)
    scores = None
    if mixing:  # each step subtracts the last one's maximum, so two chunks agree only in float64
        share = _SPLITTING_SHARE * (1 if dtype == _FLOAT64 else _FLOAT64_SPEED)
        budget = share * min(max_steps, unsplit) - _SPLITTING_COST / step_cost
        split = partial(task, _FLOAT64)
        scores = _run_split(problem, _FLOAT64, budget, split, no_counts, logs=True)
    if scores is None and unsplit <= max_steps:
        scores = _run_unsplit(problem, groups, dtype, partial(task, dtype), no_counts)
    return scores
