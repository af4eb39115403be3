"""Modules that record their constructor's arguments, so that a file can build them again."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._torch.seeds import private_rng


def _recording_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def wrapped(self: "Configurable", *args: Any, **kwargs: Any) -> None:
        if "_building" in vars(self):  # a subclass calls the constructor of its base
            return construct(self, *args, **kwargs)
        vars(self).update(_building=True, _arguments=(args, kwargs))
        construct(self, *args, **kwargs)
        del vars(self)["_building"]
        return None

    return wrapped


@cache
def _signature(kind: type) -> inspect.Signature:
    return inspect.signature(kind)


def _option_names(kind: type) -> list[str]:
    parameters = _signature(kind).parameters.values()
    return [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]


def arguments_of(module: nn.Module) -> inspect.BoundArguments:
    """Return a module's recorded arguments, with its present submodules in place of the given."""
    args, kwargs = module._arguments  # type: ignore[misc]  # noqa: SLF001
    kind: type = type(module)
    bound = _signature(kind).bind(*args, **kwargs)
    for name, value in bound.arguments.items():
        if (present := module._modules.get(name)) is None:  # noqa: SLF001
            continue
        if isinstance(present, nn.ModuleList) and isinstance(value, list | tuple):
            bound.arguments[name] = list(present)
        elif inspect.isfunction(value) or hasattr(value, "func") or isinstance(value, nn.Module):
            bound.arguments[name] = present
    return bound


class Configurable(nn.Module):
    """A module that records its constructor's arguments.

    `class Mine(Emission, rebuildable=True)` declares that the constructor is quick and has no side
    effects. harhmm then builds the class anew to check an option that is assigned, and to check a
    configuration before the data is read. A subclass does not inherit that declaration.
    """

    is_rebuildable: ClassVar[bool] = False
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]
    _reassigned: frozenset[str] = frozenset()  # the options that were assigned after it was built

    def __init_subclass__(cls, *, rebuildable: bool = False, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        cls.is_rebuildable = rebuildable
        if "__init__" in cls.__dict__:
            cls.__init__ = _recording_arguments(cls.__dict__["__init__"])  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        built = name != "training" and "_arguments" in vars(self) and "_building" not in vars(self)
        is_option = built and name in _option_names(type(self)) and not hasattr(type(self), name)
        is_tensor = isinstance(value, Tensor) or (is_option and self._holds_tensor(name))
        if not is_option or is_tensor:
            super().__setattr__(name, value)
            return
        super().__setattr__(name, self._checked(name, value) if self.is_rebuildable else value)
        self.update_arguments(**{name: value})
        self._reassigned |= {name}

    def _holds_tensor(self, name: str) -> bool:
        return name in self._parameters or name in self._buffers

    def _checked(self, name: str, value: Any) -> Any:
        """Return an option as the constructor would store it, unless it changes the tensors."""
        before, after = self.rebuilt(), self.rebuilt(**{name: value})
        old, new = (
            {k: v for k, v in part.state_dict().items() if not k.startswith(f"{name}.")}
            | {"owner": getattr(part, "owner", torch.empty(0))}
            for part in (before, after)
        )
        same = old.keys() == new.keys() and all(map(torch.equal, old.values(), new.values()))
        if not (hasattr(self, name) and same):
            raise InputError(f"{name} cannot be assigned; build a new {type(self).__name__}")
        derived = ("n_states", "n_features", "appended_lags", "columns")
        vars(self).update({key: vars(after)[key] for key in derived if key in vars(after)})
        return getattr(after, name)

    def update_arguments(self, **changes: Any) -> None:
        """Change the recorded arguments of the constructor, from which a file rebuilds the part.

        Args:
            changes: new values by name. Those that the constructor does not take are left out.
        """
        bound, names = arguments_of(self), _option_names(type(self))
        bound.arguments.update({name: changes[name] for name in names if name in changes})
        self._arguments = bound.args, bound.kwargs

    def reassigned_options(self) -> dict[str, Any]:
        """List the options that were assigned after the part was built.

        Returns:
            Their values by name.
        """
        return {name: arguments_of(self).arguments[name] for name in self._reassigned}

    def rebuilt(self, **options: Any) -> Self:
        """Call the constructor again, with the recorded arguments.

        Args:
            options: the arguments to change.

        Returns:
            A new, unfitted part. It shares any module that was an argument.
        """
        bound = arguments_of(self)
        for name in options:
            require_choice(f"option of {type(self).__name__}", name, _option_names(type(self)))
        bound.arguments.update(options)
        with private_rng(0):
            return type(self)(*bound.args, **bound.kwargs)
