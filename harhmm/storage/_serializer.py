"""Describe modules as JSON, and build them again without importing anything.

A description names a class by its bare name. That is looked up among harhmm's own parts and the
classes that the user passes, so a file cannot make a program run code.

    {"build": NAME, "arguments": [ARGS, KWARGS]}    a module, from its constructor's arguments
    {"module": NAME}                                a module that the user must supply
    {"class": NAME}                                 a class, as an argument
    {"factory": SPEC}                               an `EmissionFactory`
    {"mapping": {...}}                              a dictionary
"""

import copy
import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions, nn

from harhmm import emissions, transitions
from harhmm._config.targets import TARGET, EmissionFactory, accepts, imported
from harhmm._errors import InputError
from harhmm._parts.configurable import arguments_of
from harhmm._torch.seeds import private_rng
from harhmm.storage._container import Tensors

_CUSTOM = "custom:"


def _built_in(name: str) -> Any:
    if name == "Projection":
        from harhmm.features import Projection  # most HMMs do without that package's imports

        return Projection
    if name in ("ByWindow", "Convolutional"):
        from harhmm import encoders

        return getattr(encoders, name)
    homes = (home for home in (emissions, transitions) if name in home.__all__)
    return next((getattr(home, name) for home in homes), None)


def _name_of(kind: Any) -> str:
    return kind.__name__ if _built_in(kind.__name__) is kind else f"{_CUSTOM}{kind.__name__}"


class _NotPlainError(Exception):
    """A value has no form in JSON."""


def _describe(value: Any) -> Any:
    if isinstance(value, nn.Module):
        name = _name_of(type(value))
        try:
            bound = arguments_of(value)
            return {"build": name, "arguments": _describe([bound.args, bound.kwargs])}
        except (AttributeError, _NotPlainError):
            return {"module": name, "sizes": getattr(value, "_sizes", None)}
    if isinstance(value, type) and issubclass(value, distributions.Distribution):
        is_torchs = getattr(distributions, value.__name__, None) is value
        return value.__name__ if is_torchs else {"class": f"{_CUSTOM}{value.__name__}"}
    if isinstance(value, type):
        return {"class": _name_of(value)}
    if isinstance(value, EmissionFactory):
        return {"factory": _describe(_with_classes(value.spec))}
    if isinstance(value, Mapping):
        return {"mapping": {key: _describe(item) for key, item in value.items()}}
    if isinstance(value, list | tuple | range):
        return [_describe(item) for item in value]
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise _NotPlainError


def _with_classes(spec: Any) -> Any:
    if not (isinstance(spec, dict) and TARGET in spec):
        return spec
    return {key: _with_classes(item) for key, item in spec.items()} | {
        TARGET: imported(spec[TARGET])
    }


class _Builder:
    """Builds what a description names. The user's modules are handed out in order."""

    def __init__(self, given: Iterable[type | nn.Module]) -> None:
        given = list(given)
        self._classes = {kind.__name__: kind for kind in given if isinstance(kind, type)}
        modules = [module for module in given if isinstance(module, nn.Module)]
        self._modules = [*modules, *(part for module in modules for part in module.modules())]
        self._used: set[nn.Module] = set()

    def _instance(self, name: str) -> nn.Module | None:
        matching = [module for module in self._modules if type(module).__name__ == name]
        if not matching:
            return None
        # An adapted model holds its emission twice, and one instance serves for both.
        if all(module in self._used for module in matching):
            self._used.difference_update(matching)
        module = next(module for module in matching if module not in self._used)
        self._used.update(module.modules())
        return copy.deepcopy(module)

    def _class(self, full_name: str, role: str) -> Any:
        name = full_name.removeprefix(_CUSTOM)
        kind = _built_in(name) if name == full_name else self._classes.get(name)
        if not (
            isinstance(kind, type) and issubclass(kind, nn.Module | distributions.Distribution)
        ):
            raise InputError(
                f"it needs the {role} class {name}: pass classes=[{name}], or --emission "
                f"MODULE.{name}"
            )
        return kind

    def _supplied(self, name: str, sizes: list[int] | None) -> nn.Module:
        if (module := self._instance(name)) is not None:
            return module
        if (kind := self._classes.get(name)) is not None:
            parameters = inspect.signature(kind).parameters.values()
            if all(parameter.default is not parameter.empty for parameter in parameters):
                return kind()  # type: ignore[no-any-return]
            if sizes and accepts(kind, "n_states"):
                return kind(*sizes)  # type: ignore[no-any-return]
        raise InputError(
            f"it needs a {name} like the one that was saved: build an instance with the same "
            "layers, and pass classes=[module]"
        )

    def build(self, value: Any, role: str) -> Any:
        """Reverse `_describe`. `role` says in errors what the value is to the model."""
        if isinstance(value, list):
            return [self.build(item, role) for item in value]
        if not isinstance(value, dict):
            return value
        if "mapping" in value:
            return {key: self.build(item, role) for key, item in value["mapping"].items()}
        if "class" in value:
            return self._class(value["class"], role)
        if "factory" in value:
            return EmissionFactory(_without_names(self.build(value["factory"], role)))
        if "module" in value:
            module = self._supplied(value["module"].removeprefix(_CUSTOM), value.get("sizes"))
            object.__setattr__(module, "_sizes", value.get("sizes"))
            return module
        name = value["build"].removeprefix(_CUSTOM)
        if name != value["build"] and (instance := self._instance(name)) is not None:
            return instance
        kind = self._class(value["build"], role)
        args, kwargs = self.build(value["arguments"], role)
        module = kind(*args, **kwargs)
        vars(module).setdefault("_arguments", (tuple(args), kwargs))
        if kind is emissions.WeightedSum and "names" not in kwargs:  # as in every older format
            emissions.name_by_class(module)
        return module


def _without_names(spec: Any) -> Any:
    """Refuse a dotted name in a stored spec, since a factory would import it."""
    if isinstance(spec, dict):
        if isinstance(spec.get(TARGET), str):
            raise InputError("it names a class to import")
        for item in spec.values():
            _without_names(item)
    return spec


def serialize(module: nn.Module, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a module whose constructor takes these arguments. Its `state_dict` goes beside."""
    try:
        described = _describe(arguments)
    except _NotPlainError:
        raise InputError("only plain numbers, text and lists can be stored as options") from None
    return {
        "class": type(module).__name__,
        "arguments": described,
        "frozen": [name for name, value in module.named_parameters() if not value.requires_grad],
    }


def deserialize(
    kind: type, content: Mapping[str, Any], tensors: Tensors, given: Iterable[type | nn.Module]
) -> Any:
    """Build a module of class `kind` from the result of `serialize`, in evaluation mode."""
    if content["class"] != kind.__name__:
        raise InputError(f"holds a {content['class']}; open it with that class's load")
    builder, arguments = _Builder(given), content["arguments"]["mapping"]
    with private_rng():
        module = kind(**{role: builder.build(value, role) for role, value in arguments.items()})
    for name, value in module.state_dict(keep_vars=True).items():
        if name in tensors and not value.numel():  # such a buffer takes its size from the data
            value.data = torch.empty_like(tensors[name])
        elif name in tensors and value.is_floating_point():
            value.data = value.data.to(tensors[name].dtype)
    module.load_state_dict(tensors)
    for name in content["frozen"]:
        module.get_parameter(name).requires_grad_(False)
    return module.eval()
