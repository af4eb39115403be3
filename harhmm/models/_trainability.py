"""How each part of an HMM can learn, so that none stays untrained in silence."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import nn

from harhmm._errors import InputError
from harhmm._torch.modes import is_trainable
from harhmm.emissions import (
    Combined,
    Emission,
    fits_in_one_go,
    is_fitted,
    needs_no_training,
)
from harhmm.transitions import Transitions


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
