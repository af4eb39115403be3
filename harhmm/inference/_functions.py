"""The public inference functions, and the gradient of the log-likelihood.

An eager call goes straight to the back end. One that torch traces or transforms goes through
`_operators`, whose dispatch would cost a small problem more than its recursion.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from harhmm._torch.devices import is_recorded, is_transformed
from harhmm.inference import _operators
from harhmm.inference._backends import run
from harhmm.inference._backends.problem import Marginals, Outputs, check_shapes

_Arrays = tuple[Tensor, Tensor, Tensor]
_MAX_NUMPY_SIZE = 50_000  # posteriors, below which torch would use only one thread too


class Posterior(NamedTuple):
    """The result of summing over paths.

    Attributes:
        log_likelihood: log p(x_1..T).
        posteriors: p(z_t = k | x_1..T); from `forward_filter`, p(z_t = k | x_1..t).
        transition_counts: the sum over t of p(z_t = i, z_t+1 = j | x_1..T), if it was asked for.

    Examples:
        >>> import torch
        >>> result = forward_backward(torch.zeros(1, 3, 2), torch.zeros(2, 2), torch.zeros(2))
        >>> result.posteriors[0, 0]
        tensor([0.5000, 0.5000])
    """

    log_likelihood: Float[Tensor, " batch"]
    posteriors: Float[Tensor, "batch time state"]
    transition_counts: Float[Tensor, "batch state state"] | None = None


class BestPath(NamedTuple):
    """The result of maximising over paths.

    Attributes:
        states: the z_1..T that maximise p(z_1..T, x_1..T); -1 where there is none.
        score: log p(z_1..T, x_1..T) of that path.

    Examples:
        >>> import torch
        >>> viterbi(torch.eye(2)[None], torch.zeros(2, 2), torch.zeros(2)).states
        tensor([[0, 1]])
    """

    states: Int[Tensor, "batch time"]
    score: Float[Tensor, " batch"]


def log_likelihood(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "*each state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> Float[Tensor, " batch"]:
    """Compute the log-likelihood of each sequence, by the forward algorithm.

    Args:
        log_emissions: [batch, time, state], log p(x_t | z_t).
        log_transition: [from, to]; or [batch, from, to]; or [batch, time - 1, from, to].
        log_initial: [state].
        lengths: [batch]; by default every sequence fills the time axis.
        backend: "auto", "cpu", "triton" or "torch".

    Returns:
        [batch], log p(x_1..T). It is differentiable twice, in all three arrays.
    """
    arrays = (log_emissions, log_transition, log_initial)
    return _marginals(arrays, lengths, Outputs.LIKELIHOOD, backend, False).log_likelihood


def forward_backward(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "*each state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    transition_counts: bool = False,
    differentiable: bool = False,
    backend: str = "auto",
) -> Posterior:
    """Compute the posterior probability of each state at each step, given the whole sequence.

    Args:
        log_emissions: [batch, time, state], log p(x_t | z_t).
        log_transition: [from, to]; or [batch, from, to]; or [batch, time - 1, from, to].
        log_initial: [state].
        lengths: [batch]; by default every sequence fills the time axis.
        backend: "auto", "cpu", "triton" or "torch".
        transition_counts: whether to count the transitions too.
        differentiable: whether the posteriors and counts carry a gradient, as the log-likelihood
            always does. Their backward pass takes memory for [time, state].

    Returns:
        The log-likelihood [batch], the posteriors [batch, time, state], and the counts
        [batch, from, to] or None.
    """
    arrays = (log_emissions, log_transition, log_initial)
    outputs = Outputs.COUNTS if transition_counts else Outputs.POSTERIORS
    total, posteriors, counts = _marginals(arrays, lengths, outputs, backend, differentiable)
    if counts is None or not transition_counts:
        return Posterior(total, posteriors)
    return Posterior(total, posteriors, counts.sum(1) if log_transition.ndim == 4 else counts)


def forward_filter(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "*each state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> Posterior:
    """Compute the filtered probability of each state at each step, given the steps so far.

    Args:
        log_emissions: [batch, time, state], log p(x_t | z_t).
        log_transition: [from, to]; or [batch, from, to]; or [batch, time - 1, from, to].
        log_initial: [state].
        lengths: [batch]; by default every sequence fills the time axis.
        backend: "auto", "cpu", "triton" or "torch".

    Returns:
        The log-likelihood [batch] and the posteriors [batch, time, state], without gradients.
    """
    lengths = check_shapes(log_emissions, log_transition, log_initial, lengths)
    arrays = log_emissions, log_transition, log_initial
    if not is_transformed(log_emissions):
        result = run.marginals(*arrays, lengths, outputs=Outputs.FILTERED, backend=backend)
        return Posterior(*result)
    detached = [array.detach() for array in arrays]
    return Posterior(*_operators.marginals(*detached, lengths, int(Outputs.FILTERED), backend)[:2])


def viterbi(
    log_emissions: Float[Tensor, "batch time state"],
    log_transition: Float[Tensor, "*each state state"],
    log_initial: Float[Tensor, " state"],
    lengths: Int[Tensor, " batch"] | None = None,
    *,
    backend: str = "auto",
) -> BestPath:
    """Find the likeliest path of each sequence, by the Viterbi algorithm.

    Args:
        log_emissions: [batch, time, state], log p(x_t | z_t).
        log_transition: [from, to]; or [batch, from, to]; or [batch, time - 1, from, to].
        log_initial: [state].
        lengths: [batch]; by default every sequence fills the time axis.
        backend: "auto", "cpu", "triton" or "torch".

    Returns:
        Its states [batch, time] and its score [batch], without gradients.
    """
    lengths = check_shapes(log_emissions, log_transition, log_initial, lengths)
    arrays = log_emissions, log_transition, log_initial
    if not is_transformed(log_emissions):
        return BestPath(*run.best_paths(*arrays, lengths, backend))
    return BestPath(*_operators.best_paths(*[array.detach() for array in arrays], lengths, backend))


def _marginals(
    arrays: _Arrays, lengths: Tensor | None, outputs: Outputs, backend: str, differentiable: bool
) -> Marginals:
    lengths = check_shapes(*arrays, lengths)
    emissions, transition, initial = arrays
    needs_gradient = emissions.requires_grad or transition.requires_grad or initial.requires_grad
    tracked, needed = needs_gradient and torch.is_grad_enabled(), outputs
    if tracked:
        needed = Outputs.COUNTS if transition.requires_grad else max(outputs, Outputs.POSTERIORS)
    if not (is_transformed(emissions) or (tracked and differentiable)):
        result = run.marginals(*arrays, lengths, needed, backend)
        if not tracked:
            return result
        context = (result, lengths, backend, outputs == Outputs.LIKELIHOOD)
        total = _LogLikelihood.apply(*arrays, context)  # type: ignore[no-untyped-call]
        return Marginals(total, result.posteriors, result.counts)
    if is_recorded():
        total, posteriors, counts = _operators.marginals(*arrays, lengths, int(needed), backend)
    else:  # forward-mode derivatives need everything, and do not show in `requires_grad`
        total, posteriors, counts = _operators.MarginalsFunction.apply(  # type: ignore[no-untyped-call]
            *arrays, lengths, int(Outputs.COUNTS), backend
        )
    if differentiable:
        return Marginals(total, posteriors, counts)
    return Marginals(total, posteriors.detach(), counts.detach())


class _LogLikelihood(torch.autograd.Function):
    """The gradient of a log-likelihood is the posteriors and the expected transition counts."""

    @staticmethod
    def forward(
        ctx: Any, emissions: Tensor, transition: Tensor, initial: Tensor, context: Any
    ) -> Any:
        result, ctx.lengths, ctx.backend, ctx.owns_posteriors = context
        ctx.save_for_backward(result.posteriors, result.counts)
        # Only a second derivative reads these, so a caller who needs none may overwrite them.
        ctx.arrays = emissions, transition, initial
        ctx.is_shared = transition.ndim == 2 and transition.is_cpu and initial.is_cpu
        ctx.versions = [0 if array.is_inference() else array._version for array in ctx.arrays]  # noqa: SLF001
        return result.log_likelihood

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        posteriors, counts = ctx.saved_tensors
        if create_graph := torch.is_grad_enabled():
            if ctx.versions != [array._version for array in ctx.arrays]:  # noqa: SLF001
                raise RuntimeError("an input of log_likelihood has been changed in place")
            _, posteriors, counts = _operators.MarginalsFunction.apply(  # type: ignore[no-untyped-call]
                *ctx.arrays, ctx.lengths, int(Outputs.COUNTS), ctx.backend
            )
        batched = is_transformed(weight) or torch._C._functorch.is_legacy_batchedtensor(weight)  # noqa: SLF001
        is_plain = weight.is_cpu and not (create_graph or batched)
        if is_plain and 0 < posteriors.numel() < _MAX_NUMPY_SIZE and ctx.is_shared:
            return *_gradients_in_numpy(ctx, weight, posteriors, counts), None
        # With weights of 1, the posteriors are the gradient, which saves a pass over them.
        unweighted = is_plain and ctx.owns_posteriors and bool((weight == 1).all())
        if not ctx.needs_input_grad[0]:
            posteriors = posteriors[:, :1]
        emissions = posteriors if unweighted else posteriors * weight[:, None, None]
        counts = _operators.weighted(weight, counts) if ctx.needs_input_grad[1] else None
        transition, initial = _operators.chain_gradients(
            emissions if ctx.needs_input_grad[2] else None, counts, *ctx.arrays[1:]
        )
        return emissions if ctx.needs_input_grad[0] else None, transition, initial, None


def _gradients_in_numpy(
    ctx: Any, weight: Tensor, posteriors: Tensor, counts: Tensor
) -> list[Tensor | None]:
    """Do the same for small arrays, where each of torch's operations costs several of NumPy's."""
    weights, shares = weight.numpy(force=True), posteriors.numpy()
    needs, gradients = ctx.needs_input_grad, list[Any]([None] * 3)
    if needs[0]:
        gradients[0] = torch.from_numpy(shares * weights[:, None, None])
    if needs[1]:
        gradients[1] = torch.from_numpy(weights @ counts.numpy().swapaxes(0, 1))
    if needs[2]:
        gradients[2] = torch.from_numpy(weights @ shares[:, 0])
    return gradients
