"""What must be known of a family of `torch.distributions`, to fit it."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, distributions
from torch.distributions import constraints

from harhmm._errors import InputError, require_choice

# Each group says one thing in several ways. Unless the user fixes one, the first is learned.
_ALTERNATIVES = (("logits", "probs"), ("scale_tril", "covariance_matrix", "precision_matrix"))
# Beyond these bounds on their logs, a state would collapse onto one value, or lgamma lose digits.
_SHAPES = ("concentration", "concentration0", "concentration1", "total_count")
_BOUNDS = dict.fromkeys(_SHAPES, (-30.0, math.log(1e7))) | {
    "scale": (math.log(1e-6), 60.0),
    "df": (-3.0, math.log(500)),
}


def family_of(family: Any) -> Any:
    """Return the class of a family that may be given by its name."""
    if isinstance(family, str):
        names = [name for name in distributions.__all__ if _is_family(getattr(distributions, name))]
        require_choice("family", family, names)
        family = getattr(distributions, family)
    if not _is_family(family):
        raise InputError(
            "family must be a class of torch.distributions, such as Gamma, or its name"
        )
    return family


def _is_family(kind: Any) -> bool:
    is_distribution = isinstance(kind, type) and issubclass(kind, distributions.Distribution)
    return is_distribution and isinstance(kind.arg_constraints, dict) and bool(kind.arg_constraints)


def learned_parameters(family: Any, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the constraint of each parameter that is to be learned."""
    taken = [name for name in inspect.signature(family).parameters if name != "validate_args"]
    for name in fixed:
        require_choice(f"parameter of {family.__name__}", name, taken)
    names = [name for name in taken if name in family.arg_constraints and name not in fixed]
    for group in _ALTERNATIVES:
        offered = [name for name in group if name in names]
        unneeded = offered if fixed.keys() & set(group) else offered[1:]
        names = [name for name in names if name not in unneeded]
    for name in (name for name in taken if name not in fixed):
        rule = family.arg_constraints.get(name)
        is_count = name == "total_count" and (rule is None or rule.is_discrete)
        if is_count or (issubclass(family, distributions.Pareto) and name == "scale"):
            raise InputError(f"{family.__name__}'s {name} bounds its values; give {name}=")
    if not names:
        raise InputError(f"every parameter of {family.__name__} is fixed, so the states are alike")
    return {name: family.arg_constraints[name] for name in names}


def is_location_scale(family: Any, learned: Mapping[str, Any]) -> bool:
    """Say whether a change of the data's unit and origin acts on `loc` and `scale` alone."""
    return {"loc", "scale"} <= learned.keys() and family.support is constraints.real


def bounded(name: str, free: Tensor) -> Tensor:
    """Keep a parameter's logarithm within its bounds. At a bound it still has a gradient."""
    return free + (free.clamp(*_BOUNDS[name]) - free).detach() if name in _BOUNDS else free


def constrained(name: str, constraint: Any, free: Tensor) -> Tensor:
    """Map unconstrained values to a parameter."""
    if name == "logits" and constraint.event_dim:
        return free.log_softmax(-1)
    return torch.as_tensor(distributions.transform_to(constraint)(bounded(name, free)))
