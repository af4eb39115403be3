"""Call an emission module in the way that it expects.

One that scores each step by itself may want rows, [step, feature]. Any other gets whole sequences,
[batch, time, feature], so that it may be recurrent or convolutional. A probe tells which.
"""

import inspect
from enum import Enum
from typing import TypeGuard

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, first_line
from harhmm._torch.devices import is_transformed
from harhmm._torch.modes import evaluating
from harhmm._torch.seeds import private_rng
from harhmm.emissions._autoregressive import with_lags
from harhmm.emissions._base import Emission, lags_of
from harhmm.emissions._composite import Combined, in_precision_of
from harhmm.inference import Ragged

_MIXING_LAYERS = (nn.RNNBase, nn.Conv1d, nn.Conv2d, nn.MultiheadAttention)
_PROBE_STEPS = 16


class Convention(Enum):
    """The input that a module's `forward` expects."""

    ROWS = "[step, feature]"
    STEPS = "[batch, time, feature], though it scores each step by itself"
    SEQUENCES = "[batch, time, feature], without padding"
    LENGTHS = "[batch, time, feature] and lengths"


def _has_mixing_layers(module: nn.Module) -> bool:
    return any(isinstance(part, _MIXING_LAYERS) for part in module.modules())


def _declared(module: nn.Module) -> Convention | None:
    """Return the convention if the module's signature or declaration settles it."""
    if "lengths" in inspect.signature(module.forward).parameters:
        return Convention.LENGTHS
    if not isinstance(module, Emission) or _has_mixing_layers(module):
        return None
    emissions = (part for part in module.modules() if isinstance(part, Emission))
    return Convention.ROWS if all(emission.takes_rows for emission in emissions) else None


def _probed(module: nn.Module, steps: Tensor, n_states: int) -> Convention:
    """Find the convention by calling the module on a few steps in several shapes."""
    rows = steps[torch.linspace(0, len(steps) - 1, _PROBE_STEPS).long()].detach()
    failures = []

    def attempt(given: Tensor) -> Tensor | None:
        try:
            scores = module(given)
        except InputError:
            raise
        except Exception as error:  # a wrong shape can fail in any way
            failures.append(first_line(error))
            return None
        shape = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        if shape != [*given.shape[:-1], n_states]:
            failures.append(f"it gives {shape} for {list(given.shape)}")
            return None
        return scores.reshape(-1, n_states)  # type: ignore[no-any-return]

    def same(first: Tensor | None, second: Tensor | None) -> bool:
        if first is None or second is None:
            return False
        return torch.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)

    batched = attempt(rows[None])
    mixes = _has_mixing_layers(module)
    if batched is not None and not mixes and same(batched, attempt(rows[:, None])):
        return Convention.STEPS
    flat, later = attempt(rows), attempt(rows[3:].flip(0))
    if flat is not None and later is not None and same(flat[3:], later.flip(0)):
        return Convention.SEQUENCES if mixes and same(flat, batched) else Convention.ROWS
    if batched is not None:
        return Convention.SEQUENCES
    if flat is not None:
        raise InputError(
            f"{type(module).__name__} mixes its rows, so it must take [batch, time, feature]; "
            f"{failures[0]}"
        )
    raise InputError(
        f"{type(module).__name__} must map [batch, time, {rows.shape[1]}] to [batch, time, "
        f"{n_states}], or [window, {rows.shape[1]}] to [window, {n_states}]; {failures[0]}"
    )


def _convention_of(module: nn.Module, steps: Tensor, n_states: int) -> Convention:
    """Return a module's convention, which is found once and then cached on the module."""
    known: Convention | None = getattr(module, "_convention", None)
    if known is not None:
        return known
    found = _declared(module)
    if found is None and is_transformed(steps):
        return Convention.SEQUENCES
    if found is None:
        with torch.no_grad(), evaluating(module), private_rng():
            found = _probed(module, steps, n_states)
    if not torch.compiler.is_compiling():
        object.__setattr__(module, "_convention", found)
    return found


def _is_combination(module: nn.Module) -> TypeGuard[Combined]:
    return isinstance(module, Combined) and type(module).forward is Combined.forward


def needs_sequences(module: nn.Module, steps: Tensor, n_states: int) -> bool:
    """Say whether a step's scores may depend on other steps, probing with `steps` if need be."""
    if lags_of(module):
        return True
    if _is_combination(module):
        n_scores = module.n_member_scores(n_states)
        return any(needs_sequences(*member, n_scores) for member in module.member_inputs(steps))
    found = _convention_of(module, in_precision_of(module, steps), n_states)
    return found in (Convention.SEQUENCES, Convention.LENGTHS)


def lagged_for(module: nn.Module | None, steps: Tensor, ragged: Ragged | None) -> Tensor:
    """Append the preceding steps to each step, if the emission is autoregressive."""
    if not (n_lags := lags_of(module)):
        return steps
    if ragged is None:
        return with_lags(steps, torch.arange(steps.shape[0], device=steps.device), n_lags)
    return with_lags(steps, ragged.positions(steps.shape[0]), n_lags)


def log_scores(module: nn.Module, steps: Tensor, ragged: Ragged | None, n_states: int) -> Tensor:
    """Score steps [step, feature] for each state. Without `ragged` they are one sequence."""
    return _call(module, lagged_for(module, steps, ragged), ragged, n_states)


def _call(module: nn.Module, steps: Tensor, ragged: Ragged | None, n_states: int) -> Tensor:
    steps = in_precision_of(module, steps)
    if _is_combination(module):
        # Each member is called in its own convention.
        n_scores = module.n_member_scores(n_states)
        scores = module.combine(steps, lambda member, x: _call(member, x, ragged, n_scores))
    elif (convention := _convention_of(module, steps, n_states)) is Convention.ROWS:
        scores = module(steps)
    else:
        if ragged is None:
            ragged = Ragged(torch.full((1,), steps.shape[0], device=steps.device), padded=True)
        parts = []
        for bucket in ragged.buckets(exact=convention is Convention.SEQUENCES):
            batch = bucket.padded(steps)
            if bucket.steps is not None:
                batch = batch.masked_fill(bucket.steps[..., None] < 0, 0)
            if batch.shape[1]:
                lengths = {"lengths": bucket.lengths} if convention is Convention.LENGTHS else {}
                parts.append((bucket, _checked(module, module(batch, **lengths), batch, n_states)))
        scores = ragged.join_steps(parts)
    return _checked(module, scores, steps, n_states)


def _checked(module: nn.Module, scores: Tensor, given: Tensor, n_states: int) -> Tensor:
    if scores.shape != (*given.shape[:-1], n_states):
        raise InputError(
            f"{type(module).__name__} must map {list(given.shape)} to "
            f"{[*given.shape[:-1], n_states]}, not to {list(scores.shape)}"
        )
    return scores
