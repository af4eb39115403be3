"""Run a problem with the batch-parallel kernels if they are faster, else the state-parallel.

Transitions that vary, and do not meet the mixing condition, go to the scalar kernel in log space.
"""

import numpy as np
import torch
from torch import Tensor

from harhmm._types import Array
from harhmm.inference._backends.cpu import general, graph
from harhmm.inference._backends.cpu.batch_parallel import driver as batch_parallel
from harhmm.inference._backends.cpu.problem import CpuProblem
from harhmm.inference._backends.cpu.state_parallel import driver as state_parallel
from harhmm.inference._backends.problem import Marginals, Outputs, Problem


def _run(problem: CpuProblem, outputs: Outputs, posteriors: Array, counts: Array) -> Array | None:
    if problem.transition.ndim == 4:
        return state_parallel.run_by_step(problem, outputs, posteriors, counts)
    shared = problem.transition.ndim == 2
    peak = problem.transition.max()
    peak = peak if peak > -np.inf else 0.0
    problem = problem._replace(transition=problem.transition - peak)
    mixing, scores = graph.is_mixing(problem.transition, problem.emissions.dtype), None
    if not (shared or mixing):
        return None
    if shared and outputs != Outputs.FILTERED:
        run = batch_parallel.run_scaled if mixing else batch_parallel.run_extended
        scores = run(problem, posteriors, counts)
    if scores is None:
        scores = state_parallel.ForwardBackward(problem, mixing, outputs, posteriors, counts).run()
    scores += np.maximum(problem.lengths - 1, 0) * peak
    return scores


def marginals(problem: Problem, outputs: Outputs) -> Marginals:
    """Run forward-backward on each sequence."""
    if problem.log_transition.ndim == 4 and problem.log_transition.dtype == torch.float64:
        problem = problem._replace(log_emissions=problem.log_emissions.cpu().double())
    arrays = CpuProblem.of(problem)
    (batch, steps, states), dtype = arrays.emissions.shape, arrays.emissions.dtype
    allocate = np.zeros if arrays.is_ragged else np.empty
    posteriors = allocate((batch if outputs > Outputs.LIKELIHOOD else 0, steps, states), dtype)
    matrices = arrays.transition.shape[1:-2]
    counts = np.zeros((batch if outputs == Outputs.COUNTS else 0, *matrices, states, states), dtype)
    with np.errstate(all="ignore"):  # impossible sequences give NaN, which the caller replaces
        scores = (
            _run(arrays, outputs, posteriors, counts) if arrays.total_steps else np.zeros(batch)
        )
    if scores is None:
        return general.marginals(problem, outputs)
    count_tensor = torch.from_numpy(counts) if outputs == Outputs.COUNTS else None
    return Marginals(torch.from_numpy(scores), torch.from_numpy(posteriors), count_tensor)


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the Viterbi path of each sequence, and its score."""
    arrays = CpuProblem.of(problem)
    shape = arrays.emissions.shape[:2]
    paths = np.full(shape, -1, np.int64) if arrays.is_ragged else np.empty(shape, np.int64)
    with np.errstate(all="ignore"):
        scores = batch_parallel.best_paths(arrays, paths) if arrays.transition.ndim == 2 else None
    if scores is None:
        scores = state_parallel.best_paths(arrays, paths)
    return torch.from_numpy(paths), torch.from_numpy(scores)
