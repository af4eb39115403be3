"""What emissions and transitions have in common."""

from typing import Self

from torch import Tensor, nn

from harhmm._parts.configurable import Configurable

NEGLIGIBLE_COUNT = 1e-8  # as a pseudocount, it only keeps a probability from becoming zero


class Part(Configurable):
    """The hooks that emissions and transitions share.

    Attributes:
        prior_options: the options that act as a prior in the M step alone.
        estimate_names: the attributes that show its parameters to users, such as "means".
    """

    prior_options: tuple[str, ...] = ()
    estimate_names: tuple[str, ...] = ()

    def estimates(self) -> dict[str, Tensor]:
        """Give the parameters in the form that users know, for `HMM.standard_errors`.

        Returns:
            By default the attributes in `estimate_names`. If there are none, the part's raw
            parameters and the estimates of its submodules are reported instead.
        """
        return {name: getattr(self, name) for name in self.estimate_names}

    def reorder_states(self, order: Tensor) -> None:
        """Renumber the states, for `HMM.sort_states`. By default they are each parameter's rows.

        Args:
            order: [state], the old number of each new state.
        """
        reorder_rows(self, order)

    def n_free_values(self, name: str) -> int:
        """Count the values of one parameter that can vary independently, for AIC and BIC.

        Args:
            name: of a parameter of this module.

        Returns:
            By default its size.
        """
        return self.get_parameter(name).numel()

    def n_redundant_values(self) -> int:
        """Count the free values of the submodules that have no effect within this part.

        Returns:
            By default 0.
        """
        return 0

    def copy_zeros(self, other: Self) -> None:
        """Take over the probabilities that are fixed at zero, when an `HMM` is cloned.

        Args:
            other: a part of the same shape. By default nothing is taken.
        """


def reorder_rows(module: nn.Module, order: Tensor) -> None:
    """Permute the first axis of a module's parameters, and let its submodules reorder theirs."""
    for parameter in module.parameters(recurse=False):
        if parameter.ndim and parameter.numel() and len(parameter) % len(order) == 0:
            parameter.data = parameter.data.unflatten(0, (len(order), -1))[order].flatten(0, 1)
    for child in module.children():
        reorder_states(child, order)


def reorder_states(module: nn.Module, order: Tensor) -> None:
    """Renumber the states of a part, or of any other module."""
    if isinstance(module, Part):
        module.reorder_states(order)
    else:
        reorder_rows(module, order)


def estimates_of(module: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """Name the parameters of a module and its submodules, in the form that users know."""
    if isinstance(module, Part) and (own := module.estimates()):
        return {prefix + name: value for name, value in own.items()}
    found: dict[str, Tensor] = dict(module.named_parameters(prefix.rstrip("."), recurse=False))
    for name, child in module.named_children():
        found |= estimates_of(child, f"{prefix}{name}.")
    return found


def n_free_parameters(module: nn.Module) -> int:
    """Count the free parameters of a module and its submodules, without the frozen ones."""
    counts = {
        id(parameter): part.n_free_values(name) if isinstance(part, Part) else parameter.numel()
        for part in module.modules()
        for name, parameter in part.named_parameters(recurse=False)
        if parameter.requires_grad
    }
    parts = (part for part in module.modules() if isinstance(part, Part))
    return sum(counts.values()) - sum(part.n_redundant_values() for part in parts)


def priors_in(module: nn.Module) -> list[str]:
    """Name the priors that are switched on, in a module and its submodules."""
    parts = (part for part in module.modules() if isinstance(part, Part))
    return [
        name
        for part in parts
        for name in part.prior_options
        if getattr(part, name) > NEGLIGIBLE_COUNT
    ]
