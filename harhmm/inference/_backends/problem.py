"""The interface between the public functions and the back ends, and the checks of the inputs."""

import math
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._torch.devices import holds, lacks_float64, upload

# The mixing condition, by item size: scaled probabilities are exact if the log of the ratio of the
# smallest transition probability to the largest is at least this.
MIXING_BOUND = {4: math.log(1e-9), 8: math.log(1e-60)}
_MAX_PRECISE_SCORE = 1e10  # float64 has six decimals left at this size
_FLOAT32_SAFE_STEPS = 1 << 14  # steps over which float32 errs by less than 1e-4


class Problem(NamedTuple):
    """Checked inputs, detached and on one device. The emissions are float32 or float64."""

    log_emissions: Tensor
    log_transition: Tensor
    log_initial: Tensor
    lengths: Tensor


class Outputs(IntEnum):
    """How much of forward-backward to run."""

    LIKELIHOOD = 0
    FILTERED = 1
    POSTERIORS = 2
    COUNTS = 3


class Marginals(NamedTuple):
    """The results of forward-backward. The rest is undefined where the likelihood is not finite."""

    log_likelihood: Tensor  # [batch], float64
    posteriors: Tensor  # [batch, time, state]; not read for `Outputs.LIKELIHOOD`
    counts: Tensor | None  # [batch, from, to]; by step too, if the transitions are


class Backend(Protocol):
    """Forward-backward and Viterbi. A NaN or +inf emission must give a score that is not finite."""

    def marginals(self, problem: Problem, outputs: Outputs) -> Marginals: ...

    def best_paths(self, problem: Problem) -> tuple[Tensor, Tensor]: ...


class HessianBackend(Protocol):
    """Second derivatives, for transitions of any shape."""

    def hessian_product(
        self, problem: Problem, emissions: Tensor, counts: Tensor
    ) -> tuple[Tensor, Tensor]: ...


class BandGraph(NamedTuple):
    """The paths that a transcript allows in one sequence. A node is a state within a bout.

    Nodes are in the order of their bouts. A range is a first node, and the last plus one.
    """

    states: Tensor  # [node]
    sources: Tensor  # [node, 2]: the nodes from which a path can come to it
    possible: Tensor  # [step, 2]: the nodes in which a path can be, and whose messages are stored
    offsets: Tensor  # [step + 1]: where each step's messages begin


class BandBackend(Protocol):
    """The scores, posteriors and counts of all paths in each band, or of the best, in float64.

    The sequences lie end to end, and none is empty. `scores` [step, state] are at most 0.
    `transitions` [step or 1, from, to] lead into a step, and counts are by step or by sequence.
    """

    def sums(
        self,
        graphs: list[BandGraph],
        scores: Tensor,
        transitions: Tensor,
        initial: Tensor,
        maximise: bool,
    ) -> tuple[Tensor, Tensor, Tensor]: ...


def per_step(matrices: Tensor) -> Tensor:
    """View transitions of any shape as [batch or 1, time - 1 or 1, from, to]."""
    if matrices.ndim == 4:
        return matrices
    return matrices[:, None] if matrices.ndim == 3 else matrices[None, None]


def check_shapes(
    log_emissions: Tensor, log_transition: Tensor, log_initial: Tensor, lengths: Any
) -> Tensor | None:
    """Check shapes and dtypes, without reading values, and return the lengths as a tensor."""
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
            f"of [{batch}] sequences or [{batch}, {steps - 1}] transitions, and log_initial "
            f"[{states}]; not {list(log_transition.shape)} and {list(log_initial.shape)}"
        )
    if lengths is None:
        return None
    given: Tensor = lengths if isinstance(lengths, Tensor) else torch.as_tensor(lengths)
    if given.shape != (batch,) or (batch and given.is_floating_point()):
        raise InputError(f"lengths must be {batch} integers, one for each sequence")
    return given


def prepare(*arrays: Any) -> Problem:
    """Detach the three arrays and the lengths onto one device, in float32 at least."""
    *given, lengths = arrays
    (batch, steps, _), device = given[0].shape, given[0].device
    if lengths is None:
        lengths = torch.full((batch,), steps, device=device)
    emissions, transition, initial = (
        part.detach().to(device, torch.promote_types(part.dtype, torch.float32)) for part in given
    )
    return Problem(emissions, transition, initial, upload(lengths, device).long().contiguous())


def _in_range(problem: Problem) -> Tensor:
    return problem.lengths.clamp(0, problem.log_emissions.shape[1]) == problem.lengths


def _valid_chain(problem: Problem) -> tuple[Tensor, Tensor]:
    """Whether the transitions that are used, and the initial scores, are free of NaN and +inf."""
    _, transition, initial, lengths = problem
    if transition.ndim == 2:
        valid = transition < torch.inf
    elif not (transition.is_cpu and (valid := transition.sum() < torch.inf)):
        matrices = per_step(transition)
        used = torch.arange(1, 1 + matrices.shape[1], device=lengths.device) < lengths[:, None]
        valid = (matrices.amax((2, 3)) < torch.inf) | ~used
    return valid, initial < torch.inf


def check_values(problem: Problem) -> Problem:
    """Refuse lengths out of range, and NaN or +inf in the transitions or the initial scores."""
    if not _in_range(problem).all():
        steps = problem.log_emissions.shape[1]
        raise InputError(f"lengths must lie between 0 and the {steps} steps of log_emissions")
    if not all(valid.all() for valid in _valid_chain(problem)):
        raise InputError("log_transition or log_initial holds NaN or +inf")
    return problem


def make_safe(problem: Problem, backend: str) -> Problem:
    """Check a problem on the CPU. On a GPU only clamp its lengths, so as to synchronise once."""
    if problem.lengths.is_cpu or lacks_float64(problem.lengths.device) or backend == "cpu":
        return check_values(problem)
    return problem._replace(lengths=problem.lengths.clamp(0, problem.log_emissions.shape[1]))


def is_valid_and_precise(problem: Problem, scores: Tensor) -> bool:
    """Say, with one synchronisation, whether all values are valid, and no score is too large."""
    precise = scores.abs() < _MAX_PRECISE_SCORE
    if problem.lengths.is_cpu:
        return holds(precise)
    return holds(precise.to(problem.lengths.device), _in_range(problem), *_valid_chain(problem))


def exceeds_precision(scores: Tensor) -> bool:
    """Say whether a score is so large that messages which are never normalised have lost digits."""
    return bool((scores.isfinite() & (scores.abs() >= _MAX_PRECISE_SCORE)).any())


def find_impossible(problem: Problem, scores: Tensor) -> Tensor:
    """Return the sequences that no path allows, and refuse any NaN or +inf."""
    suspects = (~scores.isfinite()).nonzero()[:, 0]
    for sequence in suspects.tolist():
        invalid = ~(problem.log_emissions[sequence, : problem.lengths[sequence]] < torch.inf)
        if invalid.any():
            step, state = invalid.nonzero()[0].tolist()
            raise InputError(
                f"log_emissions holds NaN or +inf in sequence {sequence}, step {step}, state "
                f"{state}"
            )
    return suspects


def precise_enough(problem: Problem) -> Problem:
    """Widen to float64 if the chain remembers so many steps that rounding errors would add up."""
    emissions, transition = problem[:2]
    if emissions.shape[1] <= _FLOAT32_SAFE_STEPS or emissions.itemsize == 8:
        return problem
    if transition.ndim == 2:
        # Doeblin's coefficient: the share of its past that the chain forgets at least, each step.
        forgets = transition.softmax(1).amin(0).sum() > 1 / _FLOAT32_SAFE_STEPS
        # With a forbidden transition, the kernels work in float64 anyway.
        if holds(forgets | (transition.min() == -torch.inf)):
            return problem
    if lacks_float64(emissions.device):
        problem = Problem(*(part.cpu() for part in problem))
    return problem._replace(log_emissions=problem.log_emissions.double())
