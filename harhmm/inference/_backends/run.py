"""Check the values, call a back end, and fill in the results of sequences that no path allows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from harhmm.inference._backends.problem import (
    Backend,
    Marginals,
    Outputs,
    Problem,
    check_values,
    exceeds_precision,
    find_impossible,
    is_valid_and_precise,
    make_safe,
    precise_enough,
    prepare,
)
from harhmm.inference._backends.selection import select_backend, select_hessian_backend


def _solve(problem: Problem, name: str, run: Callable[[Backend, Problem], Any], score: int) -> Any:
    """Return the results of `run`, whose entry `score` has the scores, and any impossible rows."""
    backend = select_backend(name, problem)
    results = run(backend, make_safe(problem, name))
    if is_valid_and_precise(problem, results[score]):
        return results, None
    check_values(problem)
    # Only the CPU's kernels normalise at each step, which keeps the digits of such scores.
    if exceeds_precision(results[score]) and backend is not select_backend("cpu", problem):
        results = run(select_backend("cpu", problem), problem)
    return results, find_impossible(problem, results[score])


def marginals(*arrays: Tensor | None, outputs: Outputs, backend: str) -> Marginals:
    """Run forward-backward on `arrays`: log emissions, transition and initial, and lengths."""
    problem = prepare(*arrays)
    (total, posteriors, counts), impossible = _solve(
        precise_enough(problem), backend, lambda chosen, safe: chosen.marginals(safe, outputs), 0
    )
    if impossible is not None:
        total[impossible] = -torch.inf
        if outputs > Outputs.LIKELIHOOD:
            posteriors[impossible] = 0
        if counts is not None:
            counts[impossible] = 0
    like = problem.log_emissions
    counts = None if counts is None else counts.to(like)
    return Marginals(total.to(like.dtype).to(like.device), posteriors.to(like), counts)


def best_paths(*arguments: Tensor | str | None) -> tuple[Tensor, Tensor]:
    """Run Viterbi, and return the paths and their scores. The last argument names the back end."""
    problem, backend = prepare(*arguments[:-1]), str(arguments[-1])
    (states, score), impossible = _solve(
        problem, backend, lambda chosen, safe: chosen.best_paths(safe), 1
    )
    if impossible is not None:
        states[impossible], score[impossible] = -1, -torch.inf
    like = problem.log_emissions
    return states.to(like.device), score.to(like.dtype).to(like.device)


def hessian_product(
    emissions: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    d_emissions: Tensor | None,
    d_transition: Tensor | None,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    problem = check_values(prepare(emissions, transition, initial, lengths))
    like = problem.log_emissions
    if d_emissions is None:
        d_emissions = torch.zeros_like(like)
    if d_transition is None:
        d_transition = like.new_zeros(transition.shape[-2:])
    products = select_hessian_backend(backend, problem).hessian_product(
        problem, d_emissions.detach().to(like), d_transition.detach().to(like)
    )
    return products[0].to(like), products[1].to(like)
