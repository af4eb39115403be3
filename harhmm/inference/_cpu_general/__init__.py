"""The CPU's back end for transitions that differ by sequence or by step, and second derivatives."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from harhmm._threads import run_all
from harhmm.inference._cpu import schedule
from harhmm.inference._cpu_general import kernels
from harhmm.inference._cpu_general.kernels import Array
from harhmm.inference._problem import Outputs, Problem, Sums, by_step


def _array(tensor: Tensor, like: Tensor) -> Array:
    return np.ascontiguousarray(tensor.cpu().to(like.dtype).numpy())


def _inputs(problem: Problem) -> tuple[Array, Array, Array, Array]:
    emissions, transition, initial, lengths = problem
    like = transition if transition.dtype == torch.float64 else emissions
    start = initial.cpu().double().contiguous().numpy()
    return lengths.cpu().numpy(), _array(emissions, like), _array(by_step(transition), like), start


def _share(task: Callable[[Array], None], lengths: Array, states: int) -> None:
    threads = schedule.thread_count(8 * int(lengths.sum()), states)
    run_all(task, schedule.deal(schedule.longest_first(lengths), threads))


def _sweep(
    problem: Problem, outputs: Outputs, along: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    inputs = lengths, emissions, *_ = _inputs(problem)
    (batch, steps, states), each_step = emissions.shape, problem.log_transition.ndim == 4
    direction = np.empty((0, 0, 0), emissions.dtype), np.empty((0, 0, 0, 0), emissions.dtype)
    if along is not None:
        like = torch.from_numpy(emissions)
        direction = _array(along[0], like), _array(by_step(along[1]), like)
    scores = np.zeros(batch)
    out = np.zeros((batch * (outputs > Outputs.SCORE), steps, states), emissions.dtype)
    moves = max(steps - 1, 0) if each_step else 1
    counts = np.zeros((batch * (outputs == Outputs.COUNTS), moves, states, states))

    def run(sequences: Array) -> None:
        messages = (np.empty((lengths[sequences[0]] * n, states)) for n in (1, along is not None))
        results = outputs > Outputs.FILTERED, scores, out, counts
        kernels.sweep(sequences, *inputs, *direction, *results, *messages, np.empty((5, states)))

    _share(run, lengths, states)
    totals = torch.from_numpy(counts if each_step else counts[:, 0])
    return torch.from_numpy(scores), torch.from_numpy(out), totals


def sums(problem: Problem, outputs: Outputs) -> Sums:
    """Sum over the paths of each sequence."""
    total, posteriors, counts = _sweep(problem, outputs)
    return Sums(total, posteriors, counts if outputs == Outputs.COUNTS else None)


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The change of the posteriors and of the counts, if the scores move in this direction."""
    return _sweep(problem, Outputs.COUNTS, (emissions, counts))[1:]


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """The best path of each sequence, and its score."""
    inputs = lengths, emissions, *_ = _inputs(problem)
    batch, steps, states = emissions.shape
    paths, scores = np.full((batch, steps), -1, np.int64), np.zeros(batch)

    def run(sequences: Array) -> None:
        pointers = np.empty((lengths[sequences[0]], states), np.int32)
        kernels.decode(sequences, *inputs, paths, scores, pointers, np.empty((2, states)))

    _share(run, lengths, states)
    return torch.from_numpy(paths), torch.from_numpy(scores)
