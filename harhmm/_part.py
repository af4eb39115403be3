"""What emissions and transitions have in common."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch import nn

NEGLIGIBLE_COUNT = 1e-8  # as a pseudocount, it only keeps a chance from becoming zero


def _keeping_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def wrapped(self: "Part", *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        self._arguments = args, kwargs

    return wrapped


class Part(nn.Module):
    """Remembers what it was built from, for files, and counts its free parameters."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _PRIORS: tuple[str, ...] = ()  # options that act in the M step alone

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" in cls.__dict__:
            cls.__init__ = _keeping_arguments(cls.__dict__["__init__"])  # type: ignore[method-assign]

    def _n_free(self, name: str) -> int:
        """How many values of one of its parameters can vary independently."""
        return self.get_parameter(name).numel()

    def _n_redundant(self) -> int:
        """How many free values of the modules within it make no difference here."""
        return 0


def n_free_parameters(module: nn.Module) -> int:
    """Of a module and all within it; frozen ones do not count."""
    counts = {
        id(parameter): part._n_free(name) if isinstance(part, Part) else parameter.numel()
        for part in module.modules()
        for name, parameter in part.named_parameters(recurse=False)
        if parameter.requires_grad
    }
    parts = (part for part in module.modules() if isinstance(part, Part))
    return sum(counts.values()) - sum(part._n_redundant() for part in parts)


def priors_in(module: nn.Module) -> list[str]:
    """The names of the priors that are switched on, in a module and all within it."""
    parts = (part for part in module.modules() if isinstance(part, Part))
    return [
        name for part in parts for name in part._PRIORS if getattr(part, name) > NEGLIGIBLE_COUNT
    ]
