"""What emissions and transitions have in common."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._seeds import private_rng

NEGLIGIBLE_COUNT = 1e-8  # as a pseudocount, it only keeps a probability from becoming zero


def _recording_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def wrapped(self: "Part", *args: Any, **kwargs: Any) -> None:
        outermost = "_building" not in self.__dict__
        self.__dict__["_building"] = True
        construct(self, *args, **kwargs)
        self._arguments = args, kwargs
        if outermost:
            del self.__dict__["_building"]

    return wrapped


@cache
def _signature(kind: type) -> inspect.Signature:
    return inspect.signature(kind)


def _option_names(kind: type) -> list[str]:
    parameters = _signature(kind).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def arguments_of(module: Any) -> inspect.BoundArguments:
    """Return a module's recorded arguments, with its present submodules in place of the given."""
    args, kwargs = module._arguments
    kind: type = type(module)
    bound = _signature(kind).bind(*args, **kwargs)
    for name, value in bound.arguments.items():
        present = module._modules.get(name)
        if isinstance(present, nn.ModuleList) and isinstance(value, list | tuple):
            bound.arguments[name] = list(present)
        elif inspect.isfunction(value) or hasattr(value, "func") or isinstance(value, nn.Module):
            bound.arguments[name] = value if present is None else present
    return bound


class Part(nn.Module):
    """A module that records its constructor's arguments, and counts its free parameters."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _PRIORS: tuple[str, ...] = ()  # options that act in the M step alone
    _ESTIMATES: tuple[str, ...] = ()  # the attributes that show its parameters to users
    _reassigned: frozenset[str] = frozenset()  # the options that were assigned after it was built

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in cls.__dict__:
            cls.__init__ = _recording_arguments(cls.__dict__["__init__"])  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        built = name != "training" and "_arguments" in vars(self) and "_building" not in vars(self)
        if built and name in _option_names(type(self)) and not hasattr(type(self), name):
            self._assign_option(name, value)
        else:
            super().__setattr__(name, value)

    def _assign_option(self, name: str, value: Any) -> None:
        """Change an argument of the constructor, if the result equals a part that was built so."""
        bound, has_it = arguments_of(self), hasattr(self, name)
        bound.arguments[name] = value
        if isinstance(value, Tensor) or name in self._parameters or name in self._buffers:
            return super().__setattr__(name, value)
        if type(self).__module__.startswith("harhmm."):
            before, after = self._rebuilt(), self._rebuilt(**{name: value})
            old, new = (
                {k: v for k, v in part.state_dict().items() if not k.startswith(f"{name}.")}
                | {"owner": getattr(part, "owner", torch.empty(0))}
                for part in (before, after)
            )
            if not (
                has_it
                and old.keys() == new.keys()
                and all(map(torch.equal, old.values(), new.values()))
            ):
                raise InputError(f"{name} cannot be assigned; build a new {type(self).__name__}")
            derived = ("n_states", "n_features", "_n_lags", "columns")
            vars(self).update({key: vars(after)[key] for key in derived if key in vars(after)})
            value = getattr(after, name)
        super().__setattr__(name, value)
        self._arguments, self._reassigned = (bound.args, bound.kwargs), self._reassigned | {name}
        return None

    def _rebuilt(self, **options: Any) -> Self:
        """Build a part of this class anew, with some of its arguments changed."""
        bound = arguments_of(self)
        for name in options:
            require_choice(f"option of {type(self).__name__}", name, _option_names(type(self)))
        bound.arguments.update(options)
        with private_rng(0):
            return type(self)(*bound.args, **bound.kwargs)

    def _estimates(self) -> dict[str, Tensor]:
        """Return the parameters as users know them; none if its submodules speak for it."""
        return {name: getattr(self, name) for name in self._ESTIMATES}

    def _reorder(self, order: Tensor) -> None:
        """Put the states into this order. By default they lie along each parameter's first axis."""
        reorder_rows(self, order)

    def _n_free(self, name: str) -> int:
        """Count the values of one parameter that can vary independently."""
        return self.get_parameter(name).numel()

    def _n_redundant(self) -> int:
        """Count the free values of its submodules that have no effect here."""
        return 0


def reorder_rows(module: nn.Module, order: Tensor) -> None:
    """Permute the first axis of a module's parameters, and let its submodules reorder theirs."""
    for parameter in module.parameters(recurse=False):
        if parameter.ndim and parameter.numel() and len(parameter) % len(order) == 0:
            parameter.data = parameter.data.unflatten(0, (len(order), -1))[order].flatten(0, 1)
    for child in module.children():
        child._reorder(order) if isinstance(child, Part) else reorder_rows(child, order)


def estimates_of(module: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """Name the parameters of a module and its submodules, in the form that users know."""
    if isinstance(module, Part) and (own := module._estimates()):
        return {prefix + name: value for name, value in own.items()}
    found: dict[str, Tensor] = dict(module.named_parameters(prefix.rstrip("."), recurse=False))
    for name, child in module.named_children():
        found |= estimates_of(child, f"{prefix}{name}.")
    return found


def n_free_parameters(module: nn.Module) -> int:
    """Count the free parameters of a module and its submodules, without the frozen ones."""
    counts = {
        id(parameter): part._n_free(name) if isinstance(part, Part) else parameter.numel()
        for part in module.modules()
        for name, parameter in part.named_parameters(recurse=False)
        if parameter.requires_grad
    }
    parts = (part for part in module.modules() if isinstance(part, Part))
    return sum(counts.values()) - sum(part._n_redundant() for part in parts)


def priors_in(module: nn.Module) -> list[str]:
    """Name the priors that are switched on, in a module and its submodules."""
    parts = (part for part in module.modules() if isinstance(part, Part))
    return [
        name for part in parts for name in part._PRIORS if getattr(part, name) > NEGLIGIBLE_COUNT
    ]
