"""For scikit-learn's protocol: copies of an HMM's parts that have forgotten a fit."""

import copy
from typing import Any

import torch
from torch import nn

from harhmm._errors import InputError
from harhmm._parts.configurable import Configurable, arguments_of
from harhmm._parts.part import Part
from harhmm.emissions import Emission, is_fixed_by_state
from harhmm.transitions import Dense, Transitions


def reassigned_options(part: nn.Module | None) -> dict[str, Any]:
    """Return the options that were assigned to a module after it was built."""
    return part.reassigned_options() if isinstance(part, Configurable) else {}


def _layout(module: nn.Module) -> list[tuple[str, type, list[bool]]]:
    return [
        (name, type(part), [p.requires_grad for p in part.parameters(recurse=False)])
        for name, part in module.named_modules()
    ]


def _built_anew(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_built_anew, value))
    if not isinstance(value, Configurable) or not all(p.requires_grad for p in value.parameters()):
        return copy.deepcopy(value)
    arguments = arguments_of(value).arguments
    parts = {k: _built_anew(v) for k, v in arguments.items() if isinstance(v, nn.Module | list)}
    return value.rebuilt(**parts)


def unfitted_copy(present: nn.Module, start: nn.Module | None, was_fitted: bool) -> nn.Module:
    """Copy a module as it was at the `start` of its first fit, with the options that it has now."""
    if start is not None and _layout(start) == _layout(present):
        module = copy.deepcopy(start)
    else:  # it was loaded from a file, or parts of it were frozen or replaced after the fit
        module = _built_anew(present) if was_fitted else copy.deepcopy(present)
    for now, then in zip(present.modules(), module.modules(), strict=True):
        for name, value in reassigned_options(now).items():
            if not isinstance(value, nn.Module | list):
                setattr(then, name, value)
    return module


def copy_zeros(source: nn.Module, target: nn.Module) -> None:
    """Forbid in a copy of some transitions what they forbid themselves."""
    for now, then in zip(source.modules(), target.modules(), strict=True):
        if isinstance(now, Part) and isinstance(then, Part):
            then.copy_zeros(now)


def resized(part: Any, n_states: int) -> Any:
    """Build a part for another number of states, unless values were assigned to it."""
    if (
        isinstance(part, Emission)
        and part.fit_state() in ("blank", "default")
        and not is_fixed_by_state(part)
    ):
        return part.with_states(n_states)
    if isinstance(part, Emission):
        raise InputError(f"n_states cannot change, since {type(part).__name__} has values of yours")
    if isinstance(part, Transitions):
        name, value = next(iter(arguments_of(part).arguments.items()))
        other = part.rebuilt(**{name: n_states}) if isinstance(value, int) else part
        is_new = all(
            map(torch.equal, part.state_dict().values(), part.rebuilt().state_dict().values())
        )
        return other if is_new else part
    return part


def changed_part(owner: nn.Module, key: str, value: Any) -> Configurable:
    """Build a part of `owner` anew with another option, for a `key` of the form `part__option`."""
    name, option = key.split("__", 1)
    if not isinstance(part := getattr(owner, name, None), Configurable):
        raise InputError(f"{key}: {type(owner).__name__} has no part {name!r} with options")
    if "__" in option:
        return part.rebuilt(**{option.partition("__")[0]: changed_part(part, option, value)})
    changed = part.rebuilt(**{option: value})
    if isinstance(part, Dense):  # it keeps the probabilities that were assigned
        changed.load_state_dict(part.state_dict())
    return changed
