"""The public functions, and the hand-written backward pass."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from harhmm.inference._choice import choose
from harhmm.inference._problem import Problem, Sums, Want, checked, impossible


class Posterior(NamedTuple):
    """The result of summing over paths.

    Attributes:
        log_likelihood: log p(x_1..T).
        posteriors: p(z_t = k | x_1..T); from `forward_filter`, p(z_t = k | x_1..t).
        transition_counts: the sum over t of p(z_t = i, z_t+1 = j | x_1..T), if it was asked for.
    """

    log_likelihood: Float[Tensor, " batch"]
    posteriors: Float[Tensor, "batch time state"]
    transition_counts: Float[Tensor, "batch state state"] | None = None


class BestPath(NamedTuple):
    """The result of maximising over paths.

    Attributes:
        states: the z_1..T that maximise p(z_1..T, x_1..T); -1 where there is none.
        score: log p(z_1..T, x_1..T) of that path.
    """

    states: Int[Tensor, "batch time"]
    score: Float[Tensor, " batch"]


def log_likelihood(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> Float[Tensor, " batch"]:
    """log p(x_1..T) of each sequence, differentiable once in all three arrays."""
    arrays = (log_emissions, log_transition, log_initial)
    return _differentiable(arrays, lengths, Want.SCORE, backend).log_likelihood


def forward_backward(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    transition_counts: bool = False,
    backend: str = "auto",
) -> Posterior:
    """Smooth each sequence. Of the results, the log-likelihood carries a gradient."""
    want = Want.COUNTS if transition_counts else Want.POSTERIORS
    sums = _differentiable((log_emissions, log_transition, log_initial), lengths, want, backend)
    return Posterior(*sums[:2], sums.counts if transition_counts else None)


def forward_filter(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> Posterior:
    """The state at each step, given the steps so far. No result carries a gradient."""
    problem = checked(log_emissions, log_transition, log_initial, lengths)
    return Posterior(*_sums(problem, Want.FILTERED, backend))


def viterbi(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> BestPath:
    """The likeliest path of each sequence. No result carries a gradient."""
    problem = checked(log_emissions, log_transition, log_initial, lengths)
    states, score = choose(backend, problem).best_paths(problem)
    if (lost := impossible(problem, score)) is not None:
        states[lost], score[lost] = -1, -torch.inf
    like = problem.log_emissions
    return BestPath(states.to(like.device), score.to(like.dtype).to(like.device))


def _sums(problem: Problem, want: Want, backend: str) -> Sums:
    total, posteriors, counts = choose(backend, problem).sums(problem, want)
    if (lost := impossible(problem, total)) is not None:
        total[lost] = -torch.inf
        if want > Want.SCORE:
            posteriors[lost] = 0
        if counts is not None:
            counts[lost] = 0
    like = problem.log_emissions
    counts = None if counts is None else counts.to(like)
    return Sums(total.to(like.dtype).to(like.device), posteriors.to(like), counts)


def _differentiable(
    arrays: tuple[Tensor, Tensor, Tensor], lengths: Tensor | None, want: Want, backend: str
) -> Sums:
    problem = checked(*arrays, lengths)
    if not (torch.is_grad_enabled() and any(array.requires_grad for array in arrays)):
        return _sums(problem, want, backend)
    needed = Want.COUNTS if arrays[1].requires_grad else Want.POSTERIORS
    sums = _sums(problem, max(want, needed), backend)
    attached = _LogLikelihood.apply(*arrays, sums, want == Want.SCORE)  # type: ignore[no-untyped-call]
    return sums._replace(log_likelihood=attached)


class _LogLikelihood(torch.autograd.Function):
    """The gradient of a log-likelihood is the expected use of each score."""

    @staticmethod
    def forward(
        ctx: Any, emissions: Tensor, transition: Tensor, initial: Tensor, sums: Sums, private: bool
    ) -> Tensor:
        ctx.save_for_backward(sums.posteriors, sums.counts)
        ctx.private, ctx.devices = private, (transition.device, initial.device)
        return sums.log_likelihood.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        posteriors, counts = ctx.saved_tensors
        weight = weight[:, None, None]
        emissions = transition = initial = None
        if ctx.needs_input_grad[0]:
            # The gradient of a plain sum needs no pass over the largest array.
            as_is = ctx.private and weight.is_cpu and bool((weight == 1).all())
            emissions = posteriors if as_is else posteriors * weight
        if ctx.needs_input_grad[1]:
            transition = (counts * weight).sum(0).to(ctx.devices[0])
        if ctx.needs_input_grad[2]:
            initial = (posteriors[:, :1] * weight).sum((0, 1)).to(ctx.devices[1])
        return emissions, transition, initial, None, None
