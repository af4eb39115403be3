"""How each part of an HMM can learn, so that none stays untrained in silence."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from harhmm.emissions import Emission, WeightedObservation, WeightedSum
from harhmm.transitions import Transitions


def _overrides(part: nn.Module, base: type, method: str) -> bool:
    return isinstance(part, base) and getattr(type(part), method) is not getattr(base, method)


def _needs_nothing(member: nn.Module) -> bool:
    return getattr(member, "_fitted", False) or not (is_trainable(member) or is_hollow(member))


def has_em_update(part: nn.Module) -> bool:
    """Whether the M step of EM changes this emission or these transitions."""
    if isinstance(part, WeightedSum):
        return all(has_em_update(m) or _needs_nothing(m) for m in part.members)
    return _overrides(part, Emission, "update") or _overrides(part, Transitions, "update")


def fits_in_one_go(emission: nn.Module) -> bool:
    """Whether `initialize` fits all of this emission to examples."""
    if isinstance(emission, WeightedSum):
        return all(fits_in_one_go(m) or _needs_nothing(m) for m in emission.members)
    if isinstance(emission, WeightedObservation):
        return fits_in_one_go(emission.classifier) or not is_trainable(emission.classifier)
    return _overrides(emission, Emission, "initialize")


def is_trainable(part: nn.Module) -> bool:
    """Whether it has parameters that are not frozen."""
    return any(parameter.requires_grad and parameter.numel() for parameter in part.parameters())


def is_hollow(emission: nn.Module) -> bool:
    """Whether it cannot even be called before it is fitted, as trees cannot."""
    return any(not buffer.numel() for buffer in emission.buffers())


def is_frozen(emission: nn.Module) -> bool:
    """Whether it has parameters, and the user has frozen them all."""
    return any(True for _ in emission.parameters()) and not is_trainable(emission)


@contextmanager
def keeping_frozen(module: nn.Module) -> Iterator[None]:
    """Undo whatever the block does to parameters that do not require a gradient."""
    frozen = [(p, p.detach().clone()) for p in module.parameters() if not p.requires_grad]
    yield
    with torch.no_grad():
        for parameter, value in frozen:
            parameter.copy_(value)
