"""How each part of an HMM can learn, and the default M step: L-BFGS on the expected likelihood."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._torch.devices import to_float64
from harhmm._torch.modes import is_trainable
from harhmm.emissions import (
    Combined,
    Emission,
    Statistics,
    fits_in_one_go,
    is_fitted,
    log_scores,
    needs_no_training,
)
from harhmm.inference import Ragged, Trellis
from harhmm.transitions import Transitions

_ITERATIONS = 15
_UNBOUNDED = 1e5  # nats for each step, which no density reaches


def _overrides(part: nn.Module, base: type, method: str) -> bool:
    return isinstance(part, base) and getattr(type(part), method) is not getattr(base, method)


def has_em_update(part: nn.Module) -> bool:
    """Say whether this emission or these transitions bring an M step of their own."""
    if isinstance(part, Combined):
        return all(has_em_update(m) or needs_no_training(m) for m in part.learners())
    return _overrides(part, Emission, "update") or _overrides(part, Transitions, "update")


def gradient_parameters(part: nn.Module) -> list[nn.Parameter]:
    """List the parameters that get the default M step, by gradient.

    A classifier that `initialize` fits stays as it is, and so do the weights of a `WeightedSum`.
    """
    if isinstance(part, Combined):
        return [p for member in part.learners() for p in gradient_parameters(member)]
    if isinstance(part, Transitions) and part.over_states() is not part:
        return gradient_parameters(part.over_states())
    if has_em_update(part) or (fits_in_one_go(part) and (is_classifier(part) or is_fitted(part))):
        return []
    return [parameter for parameter in part.parameters() if parameter.requires_grad]


def is_classifier(part: nn.Module) -> bool:
    """Say whether this is an emission that only labels can fit."""
    return isinstance(part, Emission) and part.needs_labels and not has_em_update(part)


def require_em_updates(emission: nn.Module) -> None:
    """Refuse a classifier that has not been fitted, since EM would leave it untrained."""
    advice = 'give labels, use method="gradient", or keep it with requires_grad_(False)'
    for part in filter(is_classifier, emission.modules()):
        require_trained(part, f"{{}} has no EM update; {advice}", by_em=True, initialized=False)


def require_trained(part: nn.Module, message: str, *, by_em: bool, initialized: bool) -> None:
    """Refuse a part that only a gradient could train; `{}` in the message is its class's name."""
    if isinstance(part, Combined):
        for member in part.learners():
            require_trained(member, message, by_em=by_em, initialized=initialized)
    elif not (
        (by_em and has_em_update(part))
        or (initialized and fits_in_one_go(part))
        or (needs_no_training(part) and not (initialized and is_trainable(part)))
    ):
        raise InputError(message.format(type(part).__name__))


@contextmanager
def keeping_frozen(module: nn.Module) -> Iterator[None]:
    """Undo whatever the block does to parameters that do not require a gradient."""
    frozen = [(p, p.detach().clone()) for p in module.parameters() if not p.requires_grad]
    yield
    with torch.no_grad():
        for parameter, value in frozen:
            parameter.copy_(value)


@contextmanager
def training_only(module: nn.Module, parameters: Iterable[nn.Parameter]) -> Iterator[None]:
    """Freeze all of a module's parameters but these, for the block."""
    kept = set(map(id, parameters))
    frozen = [p for p in module.parameters() if p.requires_grad and id(p) not in kept]
    try:
        for parameter in frozen:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in frozen:
            parameter.requires_grad_(True)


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
