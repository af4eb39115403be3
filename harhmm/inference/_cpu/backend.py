"""The CPU's back end. A call runs in lanes where that is faster, and otherwise in rows."""

import numpy as np
import torch
from torch import Tensor

from harhmm.inference._cpu import graph, in_rows
from harhmm.inference._cpu.call import Call
from harhmm.inference._cpu.lanes import calls as in_lanes
from harhmm.inference._cpu.rows import Array
from harhmm.inference._problem import Outputs, Problem, Sums


def _scores(call: Call, outputs: Outputs, posteriors: Array, counts: Array) -> Array:
    top = call.transition.max()
    top = top if top > -np.inf else 0.0
    call = call._replace(transition=call.transition - top)
    mixes, scores = graph.mixes(call.transition, call.emissions.dtype), None
    if outputs != Outputs.FILTERED:
        scores = (in_lanes.scaled_sums if mixes else in_lanes.extended_sums)(
            call, posteriors, counts
        )
    if scores is None:
        scores = in_rows.Sweeps(call, mixes, outputs, posteriors, counts).run()
    scores += np.maximum(call.lengths - 1, 0) * top
    return scores


def sums(problem: Problem, outputs: Outputs) -> Sums:
    """Sum over the paths of each sequence."""
    call = Call.of(problem)
    (batch, steps, states), dtype = call.emissions.shape, call.emissions.dtype
    allocate = np.zeros if call.is_ragged else np.empty
    posteriors = allocate((batch * (outputs > Outputs.SCORE), steps, states), dtype)
    counts = np.zeros((batch * (outputs == Outputs.COUNTS), states, states), dtype)
    with np.errstate(all="ignore"):  # impossible sequences hold anything; the caller mends them
        scores = _scores(call, outputs, posteriors, counts) if call.total else np.zeros(batch)
    counted = torch.from_numpy(counts) if outputs == Outputs.COUNTS else None
    return Sums(torch.from_numpy(scores), torch.from_numpy(posteriors), counted)


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """The best path of each sequence, and its score."""
    call = Call.of(problem)
    shape = call.emissions.shape[:2]
    paths = np.full(shape, -1, np.int64) if call.is_ragged else np.empty(shape, np.int64)
    with np.errstate(all="ignore"):
        scores = in_lanes.best_paths(call, paths)
    if scores is None:
        scores = in_rows.best_paths(call, paths)
    return torch.from_numpy(paths), torch.from_numpy(scores)
