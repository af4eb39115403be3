"""Check the values, call a back end, and fill in the results of sequences that no path allows."""

import torch
from torch import Tensor

from harhmm.inference._backends import select_backend, select_general_backend
from harhmm.inference._problem import (
    Marginals,
    Outputs,
    check_values,
    find_impossible,
    make_safe,
    prepare,
)


def marginals(*arrays: Tensor | None, outputs: Outputs, backend: str) -> Marginals:
    """Run forward-backward on `arrays`: log emissions, transition and initial, and lengths."""
    problem = prepare(*arrays)
    selected = select_backend(backend, problem)
    total, posteriors, counts = selected.marginals(make_safe(problem, backend), outputs)
    if (impossible := find_impossible(problem, total)) is not None:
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
    states, score = select_backend(backend, problem).best_paths(make_safe(problem, backend))
    if (impossible := find_impossible(problem, score)) is not None:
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
    products = select_general_backend(backend, problem).hessian_product(
        problem, d_emissions.detach().to(like), d_transition.detach().to(like)
    )
    return products[0].to(like), products[1].to(like)
