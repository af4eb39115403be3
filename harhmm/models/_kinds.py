"""The emissions that an `HMM` builds by name."""

from typing import Any

import torch
from torch import Tensor

from harhmm._errors import require_choice
from harhmm.emissions import Categorical, Emission, Gaussian, GaussianMixture
from harhmm.models._spec import check_options

KINDS: dict[str, type[Emission]] = {
    "gaussian": Gaussian,
    "mixture": GaussianMixture,
    "categorical": Categorical,
}


def build(
    kind: str, n_states: int, n_features: int, n_symbols: int, options: dict[str, Any]
) -> Emission:
    """A new emission. It draws nothing from torch's global random numbers."""
    with torch.random.fork_rng([]):
        if kind == "categorical":
            return Categorical(n_states, **{"n_symbols": n_symbols} | options)
        return KINDS[kind](n_states, n_features, **options)


def check(kind: str, n_states: int, options: dict[str, Any]) -> None:
    """Let a wrong name or option fail before there is data."""
    require_choice("emission", kind, KINDS)
    check_options(KINDS[kind], options, "HMM", fixed=1 if kind == "categorical" else 2)
    build(kind, n_states, 1, 1, options)


def sized_like(state: dict[str, Any]) -> Tensor | None:
    """The tensor of an emission's `state_dict` whose second axis counts features or symbols."""
    names = ("offsets", "components.offsets", "logits")
    return next((state[name] for name in names if name in state), None)
