"""scikit-learn's protocol for an HMM: its arguments, and copies that have forgotten a fit."""

import copy
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from harhmm._errors import InputError
from harhmm._logits import WithLogits
from harhmm._part import Part, arguments_of
from harhmm.emissions import Emission
from harhmm.transitions import Dense, Transitions

if TYPE_CHECKING:
    from harhmm.models._hmm import HMM

ROLES = ("emission", "transitions", "projection", "encoder")


def reassigned_options(part: nn.Module | None) -> dict[str, Any]:
    """Return the options that were assigned to a part after it was built."""
    if not isinstance(part, Part) or not part._reassigned:
        return {}
    return {name: arguments_of(part).arguments[name] for name in part._reassigned}


def remember_start(hmm: "HMM") -> None:
    """Copy the modules that no fit has changed yet, unless they are frozen."""
    for role in ROLES:
        module = getattr(hmm, role)
        if (
            role not in hmm._unfitted
            and module is not None
            and not (role == "emission" and hmm._kind)
        ):
            is_frozen = {p.requires_grad for p in module.parameters()} == {False}
            hmm._unfitted[role] = module if is_frozen else copy.deepcopy(module)


def _layout(module: nn.Module) -> list[tuple[str, type, list[bool]]]:
    return [
        (name, type(part), [p.requires_grad for p in part.parameters(recurse=False)])
        for name, part in module.named_modules()
    ]


def _built_anew(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_built_anew, value))
    if not isinstance(value, Part) or not all(p.requires_grad for p in value.parameters()):
        return copy.deepcopy(value)
    arguments = arguments_of(value).arguments
    parts = {k: _built_anew(v) for k, v in arguments.items() if isinstance(v, nn.Module | list)}
    return value._rebuilt(**parts)


def _unfitted(hmm: "HMM", role: str) -> nn.Module:
    """Copy a module as it was before any fit, with the options and zeros that it has now."""
    present, start = getattr(hmm, role), hmm._unfitted.get(role)
    module: Any
    if start is not None and _layout(start) == _layout(present):
        module = copy.deepcopy(start)
    else:  # it was loaded from a file, or parts of it were frozen or replaced after the fit
        module = _built_anew(present) if hmm.history else copy.deepcopy(present)
    for now, then in zip(present.modules(), module.modules(), strict=True):
        for name, value in reassigned_options(now).items():
            if not isinstance(value, nn.Module | list):
                setattr(then, name, value)
        if role == "transitions" and isinstance(now, WithLogits):
            for name in now._logit_names():
                forbidden = now._logits(name).isneginf().to(getattr(then, name).device)
                then._set_logits(name, getattr(then, name).masked_fill(forbidden, -float("inf")))
    return module  # type: ignore[no-any-return]


def _resized(part: Any, n_states: int) -> Any:
    """Build a part for another number of states, unless values were assigned to it."""
    if isinstance(part, Emission) and (part._is_blank() or part._is_untouched()):
        return part._with_states(n_states)
    if isinstance(part, Emission):
        raise InputError(f"n_states cannot change, since {type(part).__name__} has values of yours")
    if isinstance(part, Transitions):
        name, value = next(iter(arguments_of(part).arguments.items()))
        resized = part._rebuilt(**{name: n_states}) if isinstance(value, int) else part
        is_new = all(
            map(torch.equal, part.state_dict().values(), part._rebuilt().state_dict().values())
        )
        return resized if is_new else part
    return part


def rebuilt(hmm: "HMM", changes: dict[str, Any]) -> Any:
    """Build an unfitted model like this one. A change named `role__option` goes to that module."""
    arguments: dict[str, Any] = {
        name: _unfitted(hmm, name) if isinstance(value, nn.Module) else copy.deepcopy(value)
        for name, value in hmm.get_params().items()
        if name not in changes
    }
    if (n_states := changes.get("n_states", hmm.n_states)) != hmm.n_states:
        arguments = {name: _resized(value, n_states) for name, value in arguments.items()}
    model = type(hmm)(**arguments | {k: v for k, v in changes.items() if "__" not in k})
    if arguments.get("transitions", 0) is None and hmm.transitions.n_states == model.n_states:
        model.transitions, model._transitions_given = _unfitted(hmm, "transitions"), False  # type: ignore[assignment]
    elif arguments.get("transitions", 0) is None:
        own: Any = _unfitted(hmm, "transitions")
        if not own._logits("transition_logits").isfinite().all():
            raise InputError("n_states cannot change, since transition has been given zeros")
    for key, value in changes.items():
        if "__" in key:
            model = _with_option(model, key, value)
    return model


def _with_option(owner: Any, key: str, value: Any) -> Any:
    """Change the option `module__option` of a model or part, and return that owner."""
    name, option = key.split("__", 1)
    if name == "emission" and getattr(owner, "_kind", None):
        return type(owner)(**owner.get_params() | {option: value, "transitions": owner.transitions})
    if not isinstance(part := getattr(owner, name, None), Part):
        raise InputError(
            f"{name}__{option}: {type(owner).__name__} has no part {name!r} with options"
        )
    if "__" in option:
        changed = _with_option(part, option, value)
    else:
        changed = part._rebuilt(**{option: value})
        if isinstance(part, Dense):  # it keeps the probabilities that were assigned
            changed.load_state_dict(part.state_dict())
    if isinstance(owner, Part):
        return owner._rebuilt(**{name: changed})
    setattr(owner, name, changed)
    return owner
