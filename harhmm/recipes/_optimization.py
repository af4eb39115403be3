"""Build a gradient stage's objective, optimizer and scheduler from their specs."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer, lr_scheduler

from harhmm._config.targets import (
    TARGET,
    Spec,
    accepts,
    as_spec,
    check_options,
    instantiate,
    options_of,
    stated_options,
    target_of,
)
from harhmm._errors import InputError, require_choice


class Schedule(NamedTuple):
    """What lets the second pass follow the learning rates of the first.

    Attributes:
        stretch: the epochs that the stage was planned for, over those that it now runs.
        rates: the first pass's learning rate in each epoch.
    """

    stretch: float = 1.0
    rates: Sequence[float] = ()


def build_objective(spec: Spec, key: str) -> nn.Module:
    """Build the module, and check that it can be called as an objective."""
    refusal = InputError(f"{key} must be a torch module that takes (hmm, x, labels, lengths)")
    if inspect.isfunction(kind := target_of(spec, key)) and accepts(kind, "hmm"):
        raise refusal
    if not isinstance(objective := instantiate(spec, key), nn.Module):
        raise refusal
    try:
        inspect.signature(objective.forward).bind(*range(4))
    except TypeError:
        raise refusal from None
    return objective


def optimizer_factory(spec: Spec, key: str) -> Callable[..., Any]:
    """Return what makes the optimizer. A function that takes no `lr` keeps its own."""
    spec = {TARGET: torch.optim.Adam} | spec
    kind = target_of(spec, key)
    if inspect.isfunction(kind) and not accepts(kind, "lr"):
        spec = {name: value for name, value in spec.items() if name != "lr"}
        return lambda parameters, lr: instantiate(spec, key, parameters)
    check_options(kind, options_of(spec), key, fixed=1)
    return lambda parameters, lr: instantiate(spec | {"lr": lr}, key, parameters)


def scheduler_factory(spec: Spec, key: str, schedule: Schedule) -> Callable[..., Any] | None:
    """Return what makes the scheduler. Some keys of its spec are for Lightning instead."""
    if not spec:
        return None
    target, options = target_of(spec, key), options_of(spec)
    timing: Spec = {k: options.pop(k) for k in ("interval", "frequency", "monitor") if k in options}
    require_choice(f"{key}.interval", timing.get("interval", "epoch"), ("epoch", "step"))
    check_options(target, options, key, fixed=1)
    kind, rates = getattr(target, "func", target), schedule.rates
    if rates and isinstance(kind, type) and issubclass(kind, lr_scheduler.ReduceLROnPlateau):
        factors = [rate / rates[0] for rate in (*rates, rates[-1])]
        return lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda epoch: factors[epoch])
    is_sized = stated_options(spec).keys() & {"total_steps", "epochs"}

    def make(optimizer: Optimizer, total_steps: int = 0) -> dict[str, Any]:
        given = dict(options)
        if kind is lr_scheduler.OneCycleLR and not is_sized:
            total = round(total_steps * schedule.stretch)
            # torch divides by zero if the warm-up is exactly one step.
            given["total_steps"] = total + (total * given.get("pct_start", 0.3) == 1)
        if kind is lr_scheduler.SequentialLR:
            inner = given.get("schedulers", [])
            given["schedulers"] = [instantiate(as_spec(one), key, optimizer) for one in inner]
        return {"scheduler": instantiate(given | {TARGET: target}, key, optimizer), **timing}

    return make
