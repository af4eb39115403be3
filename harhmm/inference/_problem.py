"""What the front end hands to a back end, and what it gets back."""

from enum import IntEnum
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from harhmm._errors import InputError


class Problem(NamedTuple):
    """Checked inputs, detached and on one device. The emissions are float32 or float64."""

    log_emissions: Tensor
    log_transition: Tensor
    log_initial: Tensor
    lengths: Tensor


class Want(IntEnum):
    """How much of forward-backward to run."""

    SCORE = 0
    FILTERED = 1
    POSTERIORS = 2
    COUNTS = 3


class Sums(NamedTuple):
    """Where `log_likelihood` is not finite, that sequence's other results may hold anything."""

    log_likelihood: Tensor  # [batch], float64
    posteriors: Tensor  # [batch, time, state]; not read for `Want.SCORE`
    counts: Tensor | None  # [batch, from, to]


class Backend(Protocol):
    """The two calls of a back end. A NaN or +inf emission must make the score not finite."""

    def sums(self, problem: Problem, want: Want) -> Sums: ...

    def best_paths(self, problem: Problem) -> tuple[Tensor, Tensor]: ...


def checked(
    log_emissions: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Tensor | None
) -> Problem:
    """Check shapes and lengths, and raise half precision to float32."""
    given = (log_emissions, log_transition, log_initial)
    if not all(isinstance(part, Tensor) and part.is_floating_point() for part in given):
        raise InputError("log emissions, transition and initial must be floating-point tensors")
    if log_emissions.ndim != 3 or log_emissions.shape[2] == 0:
        shape = list(log_emissions.shape)
        raise InputError(f"log_emissions must be [batch, time, state], not {shape}")
    batch, steps, states = log_emissions.shape
    if log_transition.shape != (states, states) or log_initial.shape != (states,):
        raise InputError(
            f"with {states} states, log_transition must be [{states}, {states}] and log_initial "
            f"[{states}], not {list(log_transition.shape)} and {list(log_initial.shape)}"
        )
    device = log_emissions.device
    if lengths is None:
        lengths = torch.full((batch,), steps, device=device)
    else:
        lengths = torch.as_tensor(lengths)
        if lengths.shape != (batch,) or (batch and lengths.is_floating_point()):
            raise InputError(f"lengths must be {batch} integers, one for each sequence")
        if ((lengths < 0) | (lengths > steps)).any():
            raise InputError(f"lengths must lie between 0 and the {steps} steps of log_emissions")
    emissions, transition, initial = (
        part.detach().to(device, torch.promote_types(part.dtype, torch.float32)) for part in given
    )
    if not (transition.max() < torch.inf) & (initial.max() < torch.inf):
        raise InputError("log_transition or log_initial holds NaN or +inf")
    return Problem(emissions, transition, initial, lengths.to(device, torch.int64).contiguous())


def impossible(problem: Problem, scores: Tensor) -> Tensor | None:
    """The sequences that no path allows, if any; a NaN or +inf emission is an error."""
    finite = scores.isfinite()
    if finite.all():
        return None
    suspects = (~finite).nonzero()[:, 0]
    for sequence in suspects.tolist():
        wrong = ~(problem.log_emissions[sequence, : problem.lengths[sequence]] < torch.inf)
        if wrong.any():
            step, state = wrong.nonzero()[0].tolist()
            raise InputError(
                f"log_emissions holds NaN or +inf in sequence {sequence}, step {step}, state "
                f"{state}"
            )
    return suspects
