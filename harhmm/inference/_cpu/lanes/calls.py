"""Decide whether lanes beat rows for a call; if so, lay out the buffers and run the kernels.

Costs are rough counts of a processor's cycles for one step. Only their ratios matter.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from harhmm._threads import run_all
from harhmm._vectors.memory import aligned, borrowed
from harhmm._vectors.simd import LANES, lane_count
from harhmm.inference._cpu import graph, schedule
from harhmm.inference._cpu.call import Call
from harhmm.inference._cpu.lanes import best_path, blocks, extended, scaled
from harhmm.inference._cpu.lanes.seating import Hall, run_in_pieces
from harhmm.inference._cpu.lanes.steps import RING
from harhmm.inference._cpu.lanes.tiles import COLUMNS, PAIR_COLUMNS, PAIR_ROWS, PIECE, PITCH, SIZE
from harhmm.inference._cpu.lanes.wiring import in_parts, wire
from harhmm.inference._cpu.rows import BLOCK, Array

_MARGIN = {4: BLOCK, 8: 2 * BLOCK}  # by item size: more digits take longer to forget
_WORTH_A_SEARCH = 50_000_000  # steps times edges, from which blocks repay the search for them
_CUTTING = 500_000  # cycles, for placing pieces and checking their seams
_SPARE_BYTES = 1 << 28  # of scratch, beyond twice the emissions
_LONGEST_IN_FLOAT32 = 4096  # steps; a chain that does not mix never forgets a rounding
_FLOAT64 = np.dtype(np.float64)

# Runs groups of seats, and fills the arrays by piece: the scores, any counts, and any seams.
_Task = Callable[[Array, Array, Array, Array], None]


def _hall(call: Call, dtype: Any) -> Hall:
    _, steps, states = call.emissions.shape
    return Hall(call.lengths, steps, states, lane_count(8 * dtype.itemsize), call.threads)


def _structure(call: Call) -> tuple[blocks.Blocks | None, int]:
    """Any blocks, and how many edges a step then takes."""
    edges = int(np.count_nonzero(call.transition > -np.inf))
    found = None
    if edges >= 12 * len(call.transition) and edges * call.total >= _WORTH_A_SEARCH:
        found = blocks.find(call.transition, float(np.finfo(call.emissions.dtype).eps))
    if found is not None:
        edges = sum(int(np.count_nonzero(part > -np.inf)) for part in found[2:])
    return found, edges


def _longest(groups: Array, states: int) -> int:
    """The steps of the longest piece, in whole blocks."""
    return -(-int(groups[0, SIZE, 0]) // (states * BLOCK)) * BLOCK


def _affordable(call: Call, hall: Hall, groups: Array | None, scratch: int) -> float:
    """The steps that uncut sequences take; infinite if `scratch` bytes an element are too many."""
    if groups is None:
        return np.inf
    needed = scratch * hall.lanes * int(groups[: hall.threads, SIZE, 0].sum())
    return hall.duration(groups) if needed <= _SPARE_BYTES + 2 * call.emissions.nbytes else np.inf


def _in_pieces(
    call: Call, dtype: Any, budget: float, task: _Task, counts: Array, logs: bool
) -> Array | None:
    """The scores, if cut sequences give them within `budget` steps. Adds to any `counts`."""
    hall, margin = _hall(call, dtype), _MARGIN[dtype.itemsize]
    if call.total / (hall.lanes * hall.threads) + 2 * margin > budget:
        return None
    pieces = hall.cut(margin)
    count = len(pieces.begin)
    scores, seams = np.zeros(count), np.ones((count, 2, 2, hall.states), dtype)
    own = np.zeros((count * bool(counts.size), *counts.shape[1:]), counts.dtype)

    def run(groups: Array) -> Array:
        if own.size:
            own[groups[:, PIECE][groups[:, PIECE] >= 0]] = 0
        run_all(partial(task, scores, own, seams), schedule.deal(groups, hall.threads))
        return seams if logs else np.log(seams, dtype=np.float64)

    tolerance = 2e-6 if dtype.itemsize == 4 else 1e-12
    if not run_in_pieces(hall, pieces, margin, budget, run, tolerance):
        return None
    if own.size:
        firsts = np.flatnonzero(pieces.begin == 0)
        counts[pieces.sequence[firsts]] = np.add.reduceat(own, firsts, dtype=np.float64)
    return np.bincount(pieces.sequence, scores, len(call.lengths))


def _uncut(call: Call, groups: Any, dtype: Any, task: _Task, counts: Array) -> Array:
    scores, seams = np.zeros(len(call.lengths)), np.empty((0, 0, 0, 0), dtype)
    run_all(partial(task, scores, counts, seams), schedule.deal(groups, call.threads))
    return scores


def _allowance(call: Call, step_in_rows: float, both_ends: bool) -> float:
    """The cycles that kernels in lanes may take, once planned, to be no slower than rows."""
    if call.total <= 2 * call.longest and call.longest < 8 * BLOCK:
        return 0  # one or two short sequences can neither fill the lanes nor be cut
    planning = 350_000 + 100 * call.transition.size
    return call.steps_of_a_thread(both_ends) * step_in_rows - planning


def scaled_sums(call: Call, posteriors: Array, counts: Array) -> Array | None:
    """For a graph that mixes: the scores, or None if rows should do it."""
    emissions, dtype, states = call.emissions, call.emissions.dtype, len(call.transition)
    in_rows = (states + -states % LANES) ** 2 * dtype.itemsize / 24 + 5 * states + 100
    if (allowance := _allowance(call, in_rows, both_ends=posteriors.size > 0)) <= 0:
        return None
    hall, (found, edges) = _hall(call, dtype), _structure(call)
    step = 1.3 * edges + 18 * states + 100
    rows = allowance / step
    groups = hall.whole()
    whole = _affordable(call, hall, groups, 2 * dtype.itemsize * bool(posteriors.size))
    if rows < whole and call.longest < 8 * BLOCK:
        return None

    wiring = wire(call.transition, found, COLUMNS, 2)
    given = call.initial.astype(dtype), *wiring[:2], np.exp(wiring.weights).astype(dtype)
    width = max(states + -states % n for n in (PAIR_ROWS, PAIR_COLUMNS)) * bool(counts.size)

    def task(scores: Array, counts: Array, seams: Array, groups: Array) -> None:
        steps = _longest(groups, states) if posteriors.size else RING
        shapes = [(wiring.n_nodes,), (steps, states), (steps, states), (RING, states)]
        shapes += [(width, PITCH), (width, PITCH), (width, width)]
        scratch = borrowed(*(((*shape, hall.lanes), dtype) for shape in shapes))
        results = scores, posteriors, counts, seams
        scaled.sweep(groups, emissions, *given, *results, *scratch, np.empty(hall.lanes))

    budget = (min(rows, whole) - _CUTTING / step) / 2
    scores = _in_pieces(call, dtype, budget, task, counts, logs=False)
    if scores is None and whole <= rows:
        scores = _uncut(call, groups, dtype, task, counts)
    if scores is not None and counts.size:
        counts *= np.exp(call.transition).astype(dtype)
    return scores


def extended_sums(call: Call, posteriors: Array, counts: Array) -> Array | None:
    """For any graph: the scores, or None if rows should do it."""
    if call.total <= 2 * call.longest:
        return None
    emissions, states, allowed = call.emissions, len(call.transition), call.transition > -np.inf
    in_rows = min(states**2 / 3, 4 * int(allowed.sum())) + 20 * states + 400
    if (rows := _allowance(call, in_rows, both_ends=posteriors.size > 0)) <= 0:
        return None
    found, edges = _structure(call)
    moves = np.argwhere(allowed) if counts.size else np.empty((0, 2), np.int64)
    rows /= 6 * edges + 3 * len(moves) + 50 * states + 100
    if call.total / (lane_count(32) * call.threads) > rows:
        return None
    wiring = wire(call.transition, found, 1, 2)
    start, weights = in_parts(call.initial.astype(np.float64)), in_parts(wiring.weights[:, 0])
    mantissas, powers = in_parts(call.transition[*moves.T]).T

    def run(dtype: Any) -> Array | None:
        hall, by_move, exact = _hall(call, dtype), np.zeros((len(counts), len(moves))), []
        groups = hall.whole()
        if rows < _affordable(call, hall, groups, 2 * dtype.itemsize * bool(posteriors.size)):
            return None
        given = start.astype(dtype), *wiring[:2], weights.astype(dtype)
        counted = np.ascontiguousarray(moves), powers.astype(dtype, "C")

        def task(scores: Array, counts: Array, _: Array, groups: Array) -> None:
            steps = _longest(groups, states) * bool(posteriors.size)
            shapes = [(wiring.n_nodes, 2), *[(RING, states)] * 2, (steps, states, 2), (len(moves),)]
            scratch = borrowed(*(((*shape, hall.lanes), dtype) for shape in shapes))
            arrays = *given, *counted, scores, posteriors, counts, *scratch, np.empty(hall.lanes)
            exact.append(extended.sweep(groups, emissions, *arrays))

        scores = _uncut(call, groups, dtype, task, by_move)
        if not all(exact):
            return None
        counts[:, *moves.T] = by_move * mantissas
        return scores

    sizes = np.abs(np.concatenate([start[:, 1], weights[:, 1]]))
    modest = not ((sizes > extended.EXACT_POWER) & (sizes < np.inf)).any()
    narrow = emissions.dtype.itemsize == 4 and modest and call.longest <= _LONGEST_IN_FLOAT32
    scores = run(emissions.dtype) if narrow else None
    return run(_FLOAT64) if scores is None else scores


def best_paths(call: Call, paths: Array) -> Array | None:
    """The scores of the paths that it writes, or None if rows should do it."""
    emissions, states = call.emissions, len(call.transition)
    allowed = int(np.count_nonzero(call.transition > -np.inf))
    in_rows = min(states * (states + -states % LANES) / 4, 2 * allowed) + 3 * states + 30
    if (allowance := _allowance(call, in_rows, both_ends=False)) <= 0:
        return None
    found, edges = _structure(call)
    wiring, step = wire(call.transition, found, COLUMNS, 1), 0.65 * edges + 12 * states + 100
    rows = allowance / step

    def task(dtype: Any, scores: Array, _: Array, seams: Array, groups: Array) -> None:
        lanes = lane_count(8 * dtype.itemsize)
        incoming = aligned((states, states + -states % lanes), dtype)
        incoming[:, :states] = call.transition.T
        given = call.initial.astype(dtype), *wiring[:2], wiring.weights.astype(dtype), incoming
        layouts = [((wiring.n_nodes,), dtype), ((_longest(groups, states), states), dtype)]
        layouts += [
            ((2,), np.int64),
            (incoming.shape[1:], dtype),
            ((BLOCK,), dtype),
            ((), _FLOAT64),
        ]
        scratch = borrowed(*(((*shape, lanes), own) for shape, own in layouts))
        best_path.decode(groups, emissions, *given, scores, paths.reshape(-1), seams, *scratch)

    # Where no score can fall far behind, a batch is decoded in the precision that it came in.
    mixes = graph.mixes(call.transition, emissions.dtype)
    dtype = emissions.dtype if mixes else _FLOAT64
    hall, nothing = _hall(call, dtype), np.empty(0)
    groups = hall.whole()
    whole = _affordable(call, hall, groups, dtype.itemsize)
    scores = None
    if mixes:
        budget = (min(rows, whole) - _CUTTING / step) / 2
        scores = _in_pieces(call, _FLOAT64, budget, partial(task, _FLOAT64), nothing, logs=True)
    if scores is None and whole <= rows:
        scores = _uncut(call, groups, dtype, partial(task, dtype), nothing)
    return scores
