"""The default M step: L-BFGS on the expected log-likelihood, for parts without a closed form."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._torch.devices import to_float64
from harhmm.emissions import Statistics, log_scores
from harhmm.inference import Ragged, Trellis
from harhmm.models._trainability import gradient_parameters
from harhmm.transitions import Transitions

_ITERATIONS = 15
_UNBOUNDED = 1e5  # nats for each step, which no density reaches


def kept_batches(
    emission: nn.Module,
    transitions: Transitions,
    features: Tensor,
    trellis: Trellis,
    posteriors: Tensor,
) -> Statistics:
    """Keep what `maximise` needs of a batch, in lists, which add up by concatenation."""
    kept, data = Statistics(), trellis.sequences
    if gradient_parameters(emission):
        kept["emission_batches"] = [(features, data.ragged.lengths, posteriors)]
    if trellis.log_transition.ndim > 2 and gradient_parameters(transitions):
        # The expected transitions into each step are the gradient of the log-likelihood.
        with torch.enable_grad():
            matrices = trellis.log_transition.clone().requires_grad_()
            totals = trellis.with_transition(matrices).log_likelihood()
            (counts,) = torch.autograd.grad(data.weighted(totals).sum(), matrices)
        kept["transition_batches"] = [(data.steps, counts)]
    return kept


def _expected(weights: Tensor, log_probabilities: Tensor) -> Tensor:
    return (weights * to_float64(log_probabilities).where(weights > 0, 0)).sum()


def maximise(emission: nn.Module, transitions: Transitions, statistics: Statistics) -> None:
    """Improve the transitions and the emission, where they have no M step of their own."""
    starts, n_states = statistics["start_counts"], transitions.n_states

    def of_emission(features: Tensor, lengths: Tensor, posteriors: Tensor) -> Tensor:
        return _expected(posteriors, log_scores(emission, features, Ragged(lengths), n_states))

    def of_transitions(
        steps: Tensor | None, counts: Tensor, starts: Tensor | None = None
    ) -> Tensor:
        transition, initial = transitions(steps)
        total = _expected(counts, transition)
        n_phases = len(initial) // n_states
        return total if starts is None else total + _expected(starts, initial[::n_phases])

    first, *others = statistics.get("transition_batches", [(None, statistics["transition_counts"])])
    n_steps = max(float(statistics["transition_counts"].sum() + starts.sum()), 1.0)
    _ascend(transitions, of_transitions, [(*first, starts), *others], n_steps)
    _ascend(emission, of_emission, statistics.get("emission_batches", []), n_steps)


def _ascend(
    part: nn.Module, objective: Callable[..., Tensor], batches: list[Any], n_steps: float
) -> None:
    if not (parameters := gradient_parameters(part)):
        return
    optimizer = torch.optim.LBFGS(parameters, max_iter=_ITERATIONS, line_search_fn="strong_wolfe")
    best: list[Any] = []  # the lowest loss so far, and the parameters that gave it

    def closure() -> float:
        optimizer.zero_grad()
        loss = 0.0
        for batch in batches:
            if (share := -objective(*batch) / n_steps).requires_grad:
                torch.autograd.backward(share, inputs=parameters)
            loss += float(share.detach())
        if not best or loss < best[0]:
            best[:] = loss, [parameter.detach().clone() for parameter in parameters]
        if not (
            loss < torch.inf and all(p.grad is None or p.grad.isfinite().all() for p in parameters)
        ):
            optimizer.zero_grad()  # the line search then backs off
            return float(best[0] + 1e3)
        if loss < -_UNBOUNDED:
            raise InputError(
                f"the scores of {type(part).__name__} grow without bound, so they are no log "
                "density; train it on labels with MMIELoss, or freeze it with requires_grad_(False)"
            )
        return loss

    start = [parameter.detach().clone() for parameter in parameters]
    try:
        optimizer.step(closure)
        start = best[1]
    finally:
        optimizer.zero_grad()
        for parameter, value in zip(parameters, start, strict=True):
            parameter.data.copy_(value)
