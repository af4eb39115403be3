"""What the operators do: check the values, call a back end, and mend impossible sequences."""

import torch
from torch import Tensor

from harhmm.inference._choice import choose, choose_general
from harhmm.inference._problem import Outputs, Sums, checked, harmless, impossible, prepared


def sums(*arrays: Tensor | None, outputs: Outputs, backend: str) -> Sums:
    """Sum over the paths. `arrays` are the emissions, transition, start and lengths."""
    problem = prepared(*arrays)
    total, posteriors, counts = choose(backend, problem).sums(harmless(problem, backend), outputs)
    if (lost := impossible(problem, total)) is not None:
        total[lost] = -torch.inf
        if outputs > Outputs.SCORE:
            posteriors[lost] = 0
        if counts is not None:
            counts[lost] = 0
    like = problem.log_emissions
    counts = None if counts is None else counts.to(like)
    return Sums(total.to(like.dtype).to(like.device), posteriors.to(like), counts)


def best_paths(*arguments: Tensor | str | None) -> tuple[Tensor, Tensor]:
    """The states and the score of each best path. The last argument names the back end."""
    problem, backend = prepared(*arguments[:-1]), str(arguments[-1])
    states, score = choose(backend, problem).best_paths(harmless(problem, backend))
    if (lost := impossible(problem, score)) is not None:
        states[lost], score[lost] = -1, -torch.inf
    like = problem.log_emissions
    return states.to(like.device), score.to(like.dtype).to(like.device)


def hessian_product(
    emissions: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    along_emissions: Tensor | None,
    along_counts: Tensor | None,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """The change of the posteriors and of the counts, if the scores move along a direction."""
    problem = checked(prepared(emissions, transition, initial, lengths))
    like = problem.log_emissions
    if along_emissions is None:
        along_emissions = torch.zeros_like(like)
    if along_counts is None:
        along_counts = like.new_zeros(transition.shape[-2:])
    products = choose_general(backend, problem).hessian_product(
        problem, along_emissions.detach().to(like), along_counts.detach().to(like)
    )
    return products[0].to(like), products[1].to(like)
