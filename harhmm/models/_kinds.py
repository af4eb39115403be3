"""The emissions that an `HMM` builds by name."""

import inspect
from typing import Any

from torch import Tensor

from harhmm._config.targets import check_options
from harhmm._errors import require_choice
from harhmm._parts.part import priors_in
from harhmm._torch.seeds import private_rng
from harhmm.emissions import (
    Autoregressive,
    Bernoulli,
    Categorical,
    Emission,
    Gaussian,
    GaussianMixture,
    Poisson,
    StudentT,
)

KINDS: dict[str, type[Emission]] = {
    "gaussian": Gaussian,
    "mixture": GaussianMixture,
    "categorical": Categorical,
    "poisson": Poisson,
    "bernoulli": Bernoulli,
    "student": StudentT,
    "autoregressive": Autoregressive,
}

_OPTIONS = {
    name: set(inspect.signature(kind).parameters) - {"n_states"} for name, kind in KINDS.items()
}


def build(
    kind: str, n_states: int, n_features: int, n_symbols: int, options: dict[str, Any]
) -> Emission:
    """Build an emission, without advancing torch's global generator."""
    with private_rng():
        if kind == "categorical":
            return Categorical(n_states, **{"n_symbols": n_symbols} | options)
        return KINDS[kind](n_states, n_features, **options)


def build_for(kind: str, n_states: int, steps: Tensor, options: dict[str, Any]) -> Emission:
    """Build an emission for the features, or the symbols, of steps [step, feature]."""
    n_symbols = int(steps.nan_to_num(0).max().clamp(0, 1e7)) + 1
    return build(kind, n_states, steps.shape[1], n_symbols, options)


def check(kind: str, n_states: int, options: dict[str, Any]) -> None:
    """Let a wrong name or option fail before there is data."""
    require_choice("emission", kind, KINDS)
    check_options(KINDS[kind], options, "HMM", fixed=1 if kind == "categorical" else 2)
    build(kind, n_states, 1, 1, options)


def has_option(kind: str | None, name: str) -> bool:
    """Say whether the emission of this name takes such an option."""
    return kind is not None and name in _OPTIONS[kind]


def like(
    kind: str, n_states: int, state: dict[str, Tensor], options: dict[str, Any]
) -> Emission | None:
    """Build an emission of the size and dtype that a `state_dict` has, if that holds one."""
    # The second axis of the first of these counts the features or the symbols.
    for ending in ("offsets", "log_rates", "logits"):
        for name, tensor in state.items():
            if name.rpartition(".")[2] == ending:
                size = tensor.shape[1]
                return build(kind, n_states, size, size, options).to(tensor.dtype)
    return None


def priors(kind: str | None, options: dict[str, Any]) -> list[str]:
    """Name the priors that these options switch on."""
    return priors_in(build(kind, 1, 1, 1, options)) if kind else []
