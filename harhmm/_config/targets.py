"""Build objects from specs: mappings with a class under `_target_`, beside its options.

The class is a dotted name, as in a Hydra configuration, or in Python the class itself. A module
that is built already may stand in its place, and is then copied.
"""

import copy
import importlib
import inspect
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from harhmm._errors import InputError, first_line, require_choice

Spec = dict[str, Any]
TARGET = "_target_"
_HYDRA_FLAGS = ("_partial_", "_convert_", "_recursive_", "_args_")


def imported(name: Any) -> Any:
    """Return the object that a dotted name stands for, or the argument if it is no string."""
    if not isinstance(name, str):
        return name
    try:
        module, _, attribute = name.rpartition(".")
        try:
            return getattr(importlib.import_module(module), attribute)
        except ModuleNotFoundError as error:
            if error.name != module:
                raise
            return pkgutil.resolve_name(name)  # a method, or a class within a class
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot import {name}: {error}") from None


def check_options(function: Any, given: Iterable[str], section: str, fixed: int = 0) -> None:
    """Refuse keywords that `function` does not take after its first `fixed` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[fixed:]
    except ValueError:  # a function that is written in C
        return
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters):
        for name in given:
            require_choice(f"key of {section}", name, [parameter.name for parameter in parameters])


def as_spec(value: Any) -> Spec:
    """Return a mapping as a dictionary, and make anything else the target of one."""
    return dict(value) if isinstance(value, Mapping) else {TARGET: value}


def target_of(spec: Spec, section: str) -> Any:
    """Import the target of the spec that stands under the configuration key `section`."""
    if spec.get(TARGET) is None:
        raise InputError(f"{section} needs a {TARGET}, the dotted name of a class")
    return imported(spec[TARGET])


def options_of(spec: Spec) -> Spec:
    """Return the keyword arguments in a spec."""
    return {key: value for key, value in spec.items() if key not in (TARGET, *_HYDRA_FLAGS)}


def stated_options(spec: Spec) -> Spec:
    """Return the options in a spec, and those that a `functools.partial` as its target binds."""
    return dict(getattr(spec.get(TARGET), "keywords", {})) | options_of(spec)


def accepts(function: Any, name: str) -> bool:
    """Say whether a class or function has a parameter of this name."""
    return name in inspect.signature(function).parameters


def instantiate(spec: Spec, section: str, *arguments: Any, **defaults: Any) -> Any:
    """Call a spec's target with `arguments`, its options, and those `defaults` that it accepts.

    Options that are specs are built first, unless the spec has `_recursive_: false`. A module
    remembers the call, so that a file can build it again.
    """
    from torch import nn

    target, options = target_of(spec, section), options_of(spec)
    if isinstance(target, nn.Module):
        if options:
            raise InputError(f"{section} is a module already, and takes no options")
        return copy.deepcopy(target)
    if not callable(target):
        raise InputError(f"{section}: {spec[TARGET]} is neither a class nor a function")
    arguments += tuple(built(spec.get("_args_", []), section))
    check_options(target, options, section, fixed=len(arguments))
    if spec.get("_recursive_", True):
        options = {key: built(value, f"{section}.{key}") for key, value in options.items()}
    bound = getattr(target, "keywords", {})  # of a `functools.partial`
    options = {k: v for k, v in defaults.items() if accepts(target, k) and k not in bound} | options
    try:
        result = target(*arguments, **options)
    except (InputError, ImportError):
        raise
    except Exception as error:  # libraries have errors of their own for a bad option
        name, cause = getattr(target, "__name__", target), first_line(error)
        raise InputError(f"{section}: {name} refused its options ({cause})") from None
    if isinstance(result, nn.Module) and type(result) is target:
        vars(result).setdefault("_arguments", (arguments, options))
    return result


def built(value: Any, section: str) -> Any:
    """Build all specs within a value, with Hydra's meaning of `_args_` and `_partial_`."""
    if isinstance(value, list):
        return [built(item, f"{section}.{number}") for number, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if TARGET not in value:
        return {key: built(item, f"{section}.{key}") for key, item in value.items()}
    if value.get("_partial_"):
        arguments = built(value.get("_args_", []), section)
        return partial(target_of(value, section), *arguments, **built(options_of(value), section))
    try:
        return instantiate(value, section)
    except ImportError as error:
        raise InputError(f"{section}: {str(error).splitlines()[0]}") from None


@dataclass(frozen=True)
class EmissionFactory:
    """Builds an emission from a spec, once its sizes are known.

    An option that is itself a spec, such as a classifier, reaches the emission as a factory too.
    """

    spec: Spec

    def __call__(self, n_states: int, n_features: int) -> Any:
        spec = {
            key: EmissionFactory(value) if isinstance(value, dict) and TARGET in value else value
            for key, value in self.spec.items()
        }
        emission = instantiate(spec, "model.emission", n_states, n_features)
        object.__setattr__(emission, "_sizes", (n_states, n_features))
        return emission
