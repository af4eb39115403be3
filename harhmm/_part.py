"""What emissions and transitions have in common."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch import nn

NEGLIGIBLE_COUNT = 1e-8  # as a pseudocount, it only keeps a probability from becoming zero


def _recording_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def wrapped(self: "Part", *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        self._arguments = args, kwargs

    return wrapped


class Part(nn.Module):
    """A module that records its constructor's arguments, and counts its free parameters."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _PRIORS: tuple[str, ...] = ()  # options that act in the M step alone

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in cls.__dict__:
            cls.__init__ = _recording_arguments(cls.__dict__["__init__"])  # type: ignore[method-assign]

    def _n_free(self, name: str) -> int:
        """Count the values of one parameter that can vary independently."""
        return self.get_parameter(name).numel()

    def _n_redundant(self) -> int:
        """Count the free values of its submodules that have no effect here."""
        return 0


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
