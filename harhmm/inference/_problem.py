"""What the front end hands to a back end, and what it gets back."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from harhmm._errors import InputError

# By item size: the log of the least ratio between two transitions at which scaling is exact.
MIXING = {4: math.log(1e-9), 8: math.log(1e-60)}


class Problem(NamedTuple):
    """Checked inputs, detached and on one device. The emissions are float32 or float64."""

    log_emissions: Tensor
    log_transition: Tensor
    log_initial: Tensor
    lengths: Tensor


class Outputs(IntEnum):
    """How much of forward-backward to run."""

    SCORE = 0
    FILTERED = 1
    POSTERIORS = 2
    COUNTS = 3


class Sums(NamedTuple):
    """Where `log_likelihood` is not finite, that sequence's other results may hold anything."""

    log_likelihood: Tensor  # [batch], float64
    posteriors: Tensor  # [batch, time, state]; not read for `Outputs.SCORE`
    counts: Tensor | None  # [batch, from, to]; by step too, if the transitions are


class Backend(Protocol):
    """The two calls of a back end. A NaN or +inf emission must make the score not finite."""

    def sums(self, problem: Problem, outputs: Outputs) -> Sums: ...

    def best_paths(self, problem: Problem) -> tuple[Tensor, Tensor]: ...


class GeneralBackend(Backend, Protocol):
    """One that also takes transitions for each sequence or step, and gives second derivatives."""

    def hessian_product(
        self, problem: Problem, emissions: Tensor, counts: Tensor
    ) -> tuple[Tensor, Tensor]: ...


def by_step(matrices: Tensor) -> Tensor:
    """Transitions of any form as [batch or 1, time - 1 or 1, from, to]."""
    if matrices.ndim == 4:
        return matrices
    return matrices[:, None] if matrices.ndim == 3 else matrices[None, None]


def check_shapes(
    log_emissions: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Any
) -> Tensor | None:
    """Check all that needs no values. Returns the lengths as a tensor."""
    for part in (log_emissions, log_transition, log_initial):
        if not (isinstance(part, Tensor) and part.is_floating_point()):
            raise InputError("log emissions, transition and initial must be floating-point tensors")
    if log_emissions.ndim != 3 or log_emissions.shape[2] == 0:
        shape = list(log_emissions.shape)
        raise InputError(f"log_emissions must be [batch, time, state], not {shape}")
    batch, steps, states = log_emissions.shape
    leading = (batch, max(steps - 1, 0))[: max(log_transition.ndim - 2, 0)]
    if log_transition.shape != (*leading, states, states) or log_initial.shape != (states,):
        raise InputError(
            f"with {states} states, log_transition must be [{states}, {states}], or that for each "
            f"of [{batch}] sequences or [{batch}, {steps - 1}] moves, and log_initial [{states}]; "
            f"not {list(log_transition.shape)} and {list(log_initial.shape)}"
        )
    if lengths is None:
        return None
    given: Tensor = lengths if isinstance(lengths, Tensor) else torch.as_tensor(lengths)
    if given.shape != (batch,) or (batch and given.is_floating_point()):
        raise InputError(f"lengths must be {batch} integers, one for each sequence")
    return given


def prepared(*arrays: Any) -> Problem:
    """The three arrays and the lengths on one device, with half precision raised to float32."""
    *given, lengths = arrays
    (batch, steps, _), device = given[0].shape, given[0].device
    if lengths is None:
        lengths = torch.full((batch,), steps, device=device)
    emissions, transition, initial = (
        part.detach().to(device, torch.promote_types(part.dtype, torch.float32)) for part in given
    )
    return Problem(emissions, transition, initial, lengths.to(device, torch.int64).contiguous())


def _soundness(problem: Problem) -> tuple[Tensor, Tensor]:
    """Of the lengths, and of the chain."""
    emissions, transition, initial, lengths = problem
    if transition.ndim == 2:
        sound = transition.max() < torch.inf
    else:
        matrices = by_step(transition)
        moves = torch.arange(1, 1 + matrices.shape[1], device=lengths.device) < lengths[:, None]
        sound = ((matrices.amax((2, 3)) < torch.inf) | ~moves).all()
    within = (lengths.clamp(0, emissions.shape[1]) == lengths).all()
    return within, sound & (initial.max() < torch.inf)


def checked(problem: Problem) -> Problem:
    """Refuse lengths and transitions that make no sense."""
    if problem.lengths.is_cpu and problem.log_transition.ndim == 2:
        # For a small problem, torch's dispatch would cost more than these checks.
        transition, initial, lengths = (part.numpy() for part in problem[1:])
        within = not (lengths.view("u8") > problem.log_emissions.shape[1]).any()
        sound = bool(transition.max() < math.inf and initial.max() < math.inf)
    else:
        within, sound = map(bool, _soundness(problem))
    if not within:
        steps = problem.log_emissions.shape[1]
        raise InputError(f"lengths must lie between 0 and the {steps} steps of log_emissions")
    if not sound:
        raise InputError("log_transition or log_initial holds NaN or +inf")
    return problem


def harmless(problem: Problem, backend: str) -> Problem:
    """What a back end may be given. A GPU's is checked afterwards, so that the host waits once."""
    if problem.lengths.is_cpu or problem.lengths.is_mps or backend == "cpu":
        return checked(problem)
    return problem._replace(lengths=problem.lengths.clamp(0, problem.log_emissions.shape[1]))


def impossible(problem: Problem, scores: Tensor) -> Tensor | None:
    """The sequences that no path allows, if any; a NaN or +inf emission is an error."""
    finite = scores.isfinite()
    fine = finite.all()
    if not problem.lengths.is_cpu:
        fine = fine & torch.logical_and(*_soundness(problem))
    if fine:
        return None
    checked(problem)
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
