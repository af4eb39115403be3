"""Emissions as plain data: a mapping with the class under `_target_`, and its options.

In a configuration the class is a dotted name to import. A model file holds only its bare name,
under `kind`, and that is looked up among classes that are already there: loading imports nothing.
"""

import copy
import importlib
import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from torch import nn

from harhmm import emissions
from harhmm._errors import InputError, require_choice

Spec = dict[str, Any]
TARGET = "_target_"


def imported(name: Any) -> Any:
    """What a dotted name stands for; anything else as it is."""
    if not isinstance(name, str):
        return name
    module, _, attribute = name.rpartition(".")
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {name}: {error}") from None


def check_options(function: Any, given: Iterable[str], section: str, fixed: int = 0) -> None:
    """Refuse keywords that `function` does not take after its first `fixed` arguments."""
    parameters = list(inspect.signature(function).parameters.values())[fixed:]
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
        for name in given:
            require_choice(f"key of {section}", name, [parameter.name for parameter in parameters])


def _is_spec(value: Any, key: str = TARGET) -> bool:
    return isinstance(value, Mapping) and key in value


def build(spec: Spec, n_states: int, n_features: int) -> nn.Module:
    """The emission. An option that is itself a spec arrives as a function of the two sizes."""
    if not _is_spec(spec):
        raise InputError(f"model.emission needs a {TARGET}, such as harhmm.emissions.Gaussian")
    kind = imported(spec[TARGET])
    if isinstance(kind, nn.Module):
        if len(spec) > 1:
            raise InputError("model.emission is a module already, and takes no options")
        return copy.deepcopy(kind)
    options = {k: partial(build, v) if _is_spec(v) else v for k, v in spec.items() if k != TARGET}
    check_options(kind, options, "model.emission", fixed=2)
    try:
        module: nn.Module = kind(n_states, n_features, **options)
    except TypeError as error:
        raise InputError(f"model.emission: {kind.__name__} refused its options ({error})") from None
    return module


def spec_of(module: nn.Module) -> Spec | None:
    """What builds one of our emissions anew, if its options are plain or such emissions too."""
    kind = type(module)
    if getattr(emissions, kind.__name__, None) is not kind or not isinstance(
        module, emissions.Emission
    ):
        return None
    args, kwargs = module._arguments
    given = inspect.signature(kind.__init__).bind(module, *args, **kwargs).arguments
    if list(given)[1:3] != ["n_states", "n_features"]:
        return None
    spec: Spec = {TARGET: kind}
    for name, value in list(given.items())[3:]:
        spec[name] = spec_of(getattr(module, name)) if callable(value) else value
        if callable(value) and spec[name] is None:
            return None
    return spec


def _by_name(module: nn.Module) -> Spec:
    return {"kind": f"instance:{type(module).__name__}", "options": {}}


def described(spec: Spec) -> Spec:
    """For a model file."""
    if isinstance(module := spec[TARGET], nn.Module):
        return described(found) if (found := spec_of(module)) else _by_name(module)
    options = {k: described(v) if _is_spec(v) else v for k, v in spec.items() if k != TARGET}
    kind = imported(spec[TARGET])
    own = getattr(emissions, kind.__name__, None) is kind
    return {"kind": kind.__name__ if own else f"custom:{kind.__name__}", "options": options}


def _needs_arguments(kind: type) -> bool:
    parameters = inspect.signature(kind).parameters.values()
    return any(parameter.default is parameter.empty for parameter in parameters)


def resolved(description: Spec, classes: Iterable[type | nn.Module] = ()) -> Spec:
    """From a model file, with the user's `classes`, or instances of them, beside ours."""
    classes = list(classes)
    known: dict[str, Any] = {name: getattr(emissions, name) for name in emissions.__all__}
    for given in classes:
        name = (given if isinstance(given, type) else type(given)).__name__
        known |= {f"custom:{name}": given, f"instance:{name}": given}
    how, _, name = str(description["kind"]).rpartition(":")
    kind = known.get(description["kind"])
    if isinstance(kind, nn.Module):
        return {TARGET: kind}
    if how == "instance" and kind is not None and not _needs_arguments(kind):
        return {TARGET: kind()}
    if how == "instance" and (kind is None or "n_states" not in inspect.signature(kind).parameters):
        raise InputError(
            f"it needs a {name} like the one it was trained from: pass classes=[module]"
        )
    if kind is None or not issubclass(kind, nn.Module):
        raise InputError(
            f"it needs the emission class {name}: pass classes=[{name}], or --emission "
            f"MODULE.{name}"
        )
    options = description["options"].items()
    return {TARGET: kind} | {
        k: resolved(v, classes) if _is_spec(v, "kind") else v for k, v in options if k != TARGET
    }
