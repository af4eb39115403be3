"""The CPU's second derivatives, and its recursions for varying transitions that do not mix."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from harhmm._threads import run_all
from harhmm._types import Array
from harhmm.inference._cpu import schedule
from harhmm.inference._cpu_general import kernels
from harhmm.inference._problem import Marginals, Outputs, Problem, per_step


def _array(tensor: Tensor, like: Tensor) -> Array:
    return np.ascontiguousarray(tensor.cpu().to(like.dtype).numpy())


def _inputs(problem: Problem) -> tuple[Array, Array, Array, Array]:
    emissions, transition, initial, lengths = problem
    like = transition if transition.dtype == torch.float64 else emissions
    start = initial.cpu().double().contiguous().numpy()
    return lengths.cpu().numpy(), _array(emissions, like), _array(per_step(transition), like), start


def _run_on_threads(task: Callable[[Array], None], lengths: Array, states: int) -> None:
    threads = schedule.thread_count(8 * int(lengths.sum()), states)
    run_all(task, schedule.distribute(schedule.longest_first(lengths), threads))


def _forward_backward(
    problem: Problem, outputs: Outputs, tangents: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    inputs = lengths, emissions, *_ = _inputs(problem)
    (batch, steps, states), time_varying = emissions.shape, problem.log_transition.ndim == 4
    direction = np.empty((0, 0, 0), emissions.dtype), np.empty((0, 0, 0, 0), emissions.dtype)
    if tangents is not None:
        like = torch.from_numpy(emissions)
        direction = _array(tangents[0], like), _array(per_step(tangents[1]), like)
    scores = np.zeros(batch)
    out = np.zeros((batch * (outputs > Outputs.LIKELIHOOD), steps, states), emissions.dtype)
    matrices = max(steps - 1, 0) if time_varying else 1
    counts = np.zeros((batch * (outputs == Outputs.COUNTS), matrices, states, states))

    def run(sequences: Array) -> None:
        length = lengths[sequences[0]]
        scratch = (np.empty((n, states)) for n in (length, length * (tangents is not None), 5))
        results = outputs > Outputs.FILTERED, scores, out, counts
        kernels.forward_backward(sequences, *inputs, *direction, *results, *scratch)

    _run_on_threads(run, lengths, states)
    totals = torch.from_numpy(counts if time_varying else counts[:, 0])
    return torch.from_numpy(scores), torch.from_numpy(out), totals


def marginals(problem: Problem, outputs: Outputs) -> Marginals:
    """Run forward-backward on each sequence."""
    total, posteriors, counts = _forward_backward(problem, outputs)
    return Marginals(total, posteriors, counts if outputs == Outputs.COUNTS else None)


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    return _forward_backward(problem, Outputs.COUNTS, (emissions, counts))[1:]
