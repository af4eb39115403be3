"""Emissions as plain data: a mapping with the class under `_target_`, and its options.

In a configuration the class is a dotted name to import. A model file holds only its bare name,
under `kind`, and that is looked up among classes that are already there: loading imports nothing.
"""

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
    options = {k: partial(build, v) if _is_spec(v) else v for k, v in spec.items() if k != TARGET}
    check_options(kind, options, "model.emission", fixed=2)
    try:
        module: nn.Module = kind(n_states, n_features, **options)
    except TypeError as error:
        raise InputError(f"model.emission: {kind.__name__} refused its options ({error})") from None
    return module


def described(spec: Spec) -> Spec:
    """For a model file."""
    options = {k: described(v) if _is_spec(v) else v for k, v in spec.items() if k != TARGET}
    kind = imported(spec[TARGET])
    own = getattr(emissions, kind.__name__, None) is kind
    return {"kind": kind.__name__ if own else f"custom:{kind.__name__}", "options": options}


def resolved(description: Spec, classes: Iterable[type] = ()) -> Spec:
    """From a model file, with the user's `classes` beside ours."""
    classes = list(classes)
    known = {name: getattr(emissions, name) for name in emissions.__all__}
    known |= {f"custom:{kind.__name__}": kind for kind in classes}
    if (kind := known.get(description["kind"])) is None or not issubclass(kind, nn.Module):
        name = str(description["kind"]).removeprefix("custom:")
        raise InputError(
            f"it needs the emission class {name}: pass classes=[{name}], or --emission "
            f"MODULE.{name}"
        )
    options = description["options"].items()
    return {TARGET: kind} | {
        k: resolved(v, classes) if _is_spec(v, "kind") else v for k, v in options if k != TARGET
    }
