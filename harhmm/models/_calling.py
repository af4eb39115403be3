"""Call an emission module in the way that it expects.

One that scores each step by itself may want rows, [step, feature]. Any other gets whole sequences,
[batch, time, feature], so that it may be recurrent or convolutional. A few trial steps tell which.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._tracing import is_transformed
from harhmm.emissions import Emission
from harhmm.emissions._autoregressive import with_lags
from harhmm.models._ragged import Ragged

_MIXING_LAYERS = (nn.RNNBase, nn.Conv1d, nn.Conv2d, nn.MultiheadAttention)
_TRIAL_STEPS = 16


class Convention(Enum):
    """What a module takes."""

    ROWS = "[step, feature]"
    STEPS = "[batch, time, feature], though it scores each step by itself"
    SEQUENCES = "[batch, time, feature], without padding"
    LENGTHS = "[batch, time, feature] and lengths"


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Without dropout, and with the statistics that batch norm has stored."""
    training = [part for part in module.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _stated(module: nn.Module) -> Convention | None:
    """What needs no trial."""
    if "lengths" in inspect.signature(module.forward).parameters:
        return Convention.LENGTHS
    if not isinstance(module, Emission):
        return None
    ours = all(
        type(part).__module__.startswith(("harhmm.", "torch.nn."))
        and not isinstance(part, _MIXING_LAYERS)
        for part in module.modules()
    )
    return Convention.ROWS if ours else None


def _tried(module: nn.Module, steps: Tensor, n_states: int) -> Convention:
    rows = steps[torch.linspace(0, len(steps) - 1, _TRIAL_STEPS).long()].detach()
    failures = []

    def attempt(given: Tensor) -> Tensor | None:
        try:
            scores = module(given)
        except InputError:
            raise
        except Exception as error:  # a wrong shape can fail in any way
            failures.append(str(error).strip().partition("\n")[0])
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
    mixes = any(isinstance(part, _MIXING_LAYERS) for part in module.modules())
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


def convention_of(module: nn.Module, steps: Tensor, n_states: int) -> Convention:
    """Found once for each module, and kept on it."""
    known: Convention | None = getattr(module, "_convention", None)
    if known is not None:
        return known
    found = _stated(module)
    if found is None and is_transformed(steps):
        return Convention.SEQUENCES
    if found is None:
        with torch.no_grad(), evaluating(module), torch.random.fork_rng([]):
            found = _tried(module, steps, n_states)
    if not torch.compiler.is_compiling():
        object.__setattr__(module, "_convention", found)
    return found


def needs_sequences(module: nn.Module, steps: Tensor, n_states: int) -> bool:
    """Whether a step's scores may depend on the other steps."""
    if getattr(module, "_n_lags", 0):
        return True
    found = convention_of(module, _for(module, steps), n_states)
    return found in (Convention.SEQUENCES, Convention.LENGTHS)


def _for(module: nn.Module, steps: Tensor) -> Tensor:
    """In the precision that the module computes in. Some of ours centre before they round."""
    if getattr(module, "_takes_any_precision", False):
        return steps
    return steps.to(next((p for p in module.parameters() if p.is_floating_point()), steps).dtype)


def as_taken(module: nn.Module | None, steps: Tensor, ragged: Ragged | None) -> Tensor:
    """The steps, followed by the earlier ones if the emission regresses on those."""
    if not (n_lags := getattr(module, "_n_lags", 0)):
        return steps
    if ragged is None:
        return with_lags(steps, torch.arange(steps.shape[0], device=steps.device), n_lags)
    return with_lags(steps, ragged.positions(steps.shape[0]), n_lags)


def scores_of(module: nn.Module, steps: Tensor, ragged: Ragged | None, n_states: int) -> Tensor:
    """[step, state] for steps [step, feature]. Without `ragged` they are one sequence."""
    steps = _for(module, as_taken(module, steps, ragged))
    convention = convention_of(module, steps, n_states)
    if convention is Convention.ROWS:
        scores: Tensor = module(steps)
    else:
        if ragged is None:
            ragged = Ragged(torch.full((1,), steps.shape[0], device=steps.device), padded=True)
        parts = []
        for group in ragged.groups(exact=convention is Convention.SEQUENCES):
            batch = group.padded(steps)
            if group.steps is not None:
                batch = batch.masked_fill(group.steps[..., None] < 0, 0)
            if batch.shape[1]:
                lengths = {"lengths": group.lengths} if convention is Convention.LENGTHS else {}
                parts.append((group, _checked(module, module(batch, **lengths), batch, n_states)))
        scores = ragged.joined(parts)
    return _checked(module, scores, steps, n_states)


def _checked(module: nn.Module, scores: Tensor, given: Tensor, n_states: int) -> Tensor:
    if scores.shape != (*given.shape[:-1], n_states):
        raise InputError(
            f"{type(module).__name__} must map {list(given.shape)} to "
            f"{[*given.shape[:-1], n_states]}, not to {list(scores.shape)}"
        )
    return scores
