"""Select a back end, which is imported when first used; check the values, and call it."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from harhmm._errors import InputError, first_line, require_choice
from harhmm._torch.devices import lacks_float64
from harhmm.inference._backends.problem import (
    Backend,
    BandBackend,
    BandGraph,
    HessianBackend,
    Marginals,
    Outputs,
    Problem,
    check_values,
    exceeds_precision,
    find_impossible,
    is_valid_and_precise,
    make_safe,
    precise_enough,
    prepare,
)

BACKENDS = ("auto", "cpu", "triton", "torch")
# About a millisecond of the compact kernels. Beyond it, the others repay their set-up.
MAX_COMPACT_CYCLES = 4_000_000
_MAX_TRITON_STATES = 1024


def _uses_cpu(name: str, problem: Problem) -> bool:
    require_choice("backend", name, BACKENDS)
    device = problem.log_emissions.device
    return name == "cpu" or (name == "auto" and (device.type == "cpu" or lacks_float64(device)))


def _uses_triton(emissions: Tensor) -> bool:
    fits = emissions.is_cuda and emissions.shape[-1] <= _MAX_TRITON_STATES
    return fits and triton_works(emissions.device)


def select_backend(name: str, problem: Problem) -> Backend:
    """Return the back end called `name`; for "auto", the best one for the problem's device."""
    if _uses_cpu(name, problem):
        return _load("cpu")
    if name == "auto":
        name = "triton" if _uses_triton(problem.log_emissions) else "torch"
    return _load(name)


def select_hessian_backend(name: str, problem: Problem) -> HessianBackend:
    """Return a back end for second derivatives: the CPU's or torch's."""
    if _uses_cpu(name, problem):
        from harhmm.inference._backends.cpu import general as cpu_general

        return cpu_general
    from harhmm.inference._backends import plain_torch

    return plain_torch


def select_band_backend(emissions: Tensor) -> BandBackend:
    """Return a back end for the sums under a transcript: Triton's or the CPU's."""
    # Triton's atomic additions come in any order.
    if _uses_triton(emissions) and not torch.are_deterministic_algorithms_enabled():
        from harhmm.inference._backends.triton import band as triton_band

        return triton_band
    from harhmm.inference._backends.cpu import band as cpu_band

    return cpu_band


@cache
def _load(name: str) -> Backend:
    if name == "cpu":
        from harhmm.inference._backends.cpu import backend

        return backend
    from harhmm.inference._backends.scan import DeviceBackend

    if name == "torch":
        from harhmm.inference._backends import plain_torch

        return DeviceBackend(plain_torch)
    if find_spec("triton") is None:
        raise InputError(
            'backend "triton" needs the triton package, which CUDA builds of torch bring'
        )
    from harhmm.inference._backends.triton import steps as triton_steps

    return DeviceBackend(triton_steps)


def _assert_close(actual: object, expected: object) -> None:
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-5, check_dtype=False)


def _check_band(problem: Problem) -> None:
    """A band of one bout with every state must give the first sequence's ordinary results."""
    from harhmm.inference._backends.triton import band as triton_band

    scores, transition, initial = (part.double() for part in problem[:3])
    _, steps, states = scores.shape
    nodes, whole = torch.arange(states, device="cpu"), torch.tensor([0, states], device="cpu")
    offsets = states * torch.arange(steps + 1, device="cpu")
    graph = BandGraph(nodes, whole.repeat(states, 1), whole.repeat(steps, 1), offsets)
    run = partial(triton_band.sums, [graph], scores[0], transition[None], initial)
    (total, posteriors, counts), (best, on_path, _) = run(False), run(True)
    plain = *_load("torch").marginals(problem, Outputs.COUNTS), *_load("torch").best_paths(problem)
    _assert_close(
        [total[0], posteriors, counts[0], on_path.argmax(1), best[0]],
        [part[0] for part in plain if part is not None],
    )


def _probes(states: int, device: torch.device) -> list[Problem]:
    """Make a problem for the scaled kernels, one for those in logs, and one that varies by step."""
    random = torch.Generator().manual_seed(states)
    shapes = (2, 5, states), (states, states), (states,), (2, 4, states, states)
    emissions, transition, initial, by_step = (
        torch.rand(shape, generator=random, dtype=torch.float32, device="cpu").to(device)
        for shape in shapes
    )
    lengths = torch.tensor([5, 3], device=device)
    return [Problem(emissions, t, initial, lengths) for t in (transition, 60 * transition, by_step)]


@cache
def triton_works(device: torch.device) -> bool:
    """Run the Triton kernels once against the torch back end, and warn if they fail."""
    # Kernels for 3 states have one warp. Those for 20 have several, which meet in shared memory.
    problems = [*_probes(3, device), *_probes(20, device)]
    try:
        for problem in problems:
            actual, expected = (
                (*backend.marginals(problem, Outputs.COUNTS), *backend.best_paths(problem))
                for backend in (_load("triton"), _load("torch"))
            )
            _assert_close(actual, expected)
        _check_band(problems[0])
        _check_band(problems[3])
    except Exception as error:  # a driver or compiler can fail in any way
        cause = first_line(error)
        warnings.warn(
            f"Triton failed on {device} ({cause}); using the torch back end", stacklevel=2
        )
        return False
    return True


def _solve(problem: Problem, name: str, run: Callable[[Backend, Problem], Any], score: int) -> Any:
    """Return the results of `run`, whose entry `score` has the scores, and any impossible rows."""
    backend = select_backend(name, problem)
    results = run(backend, make_safe(problem, name))
    if is_valid_and_precise(problem, results[score]):
        return results, None
    check_values(problem)
    # Only the CPU's kernels normalise at each step, which keeps the digits of such scores.
    if exceeds_precision(results[score]) and backend is not select_backend("cpu", problem):
        results = run(select_backend("cpu", problem), problem)
    return results, find_impossible(problem, results[score])


@cache
def _compact() -> Any:
    from harhmm.inference._backends.cpu import compact

    return compact


def _is_small(emissions: Tensor, transition: Tensor, backend: str) -> bool:
    """Whether a problem suits the compact kernels."""
    batch, steps, states = emissions.shape
    cycles = batch * steps * (states * states + 4 * states + 80)
    fits = 0 < cycles <= MAX_COMPACT_CYCLES and transition.ndim == 2
    return fits and emissions.is_cpu and backend in ("auto", "cpu")


def marginals(
    emissions: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    outputs: Outputs,
    backend: str,
) -> Marginals:
    """Run forward-backward on log scores whose shapes have been checked."""
    if outputs is not Outputs.FILTERED and _is_small(emissions, transition, backend):
        result: Marginals | None = _compact().marginals(
            emissions, transition, initial, lengths, outputs
        )
        if result is not None:
            return result
    problem = prepare(emissions, transition, initial, lengths)
    (total, posteriors, counts), impossible = _solve(
        precise_enough(problem), backend, lambda chosen, safe: chosen.marginals(safe, outputs), 0
    )
    if impossible is not None:
        total[impossible] = -torch.inf
        if outputs > Outputs.LIKELIHOOD:
            posteriors[impossible] = 0
        if counts is not None:
            counts[impossible] = 0
    like = problem.log_emissions
    counts = None if counts is None else counts.to(like)
    return Marginals(total.to(like.dtype).to(like.device), posteriors.to(like), counts)


def best_paths(
    emissions: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor | None, backend: str
) -> tuple[Tensor, Tensor]:
    """Run Viterbi likewise, and return the paths and their scores."""
    if _is_small(emissions, transition, backend):
        found: tuple[Tensor, Tensor] | None = _compact().best_paths(
            emissions, transition, initial, lengths
        )
        if found is not None:
            return found
    problem = prepare(emissions, transition, initial, lengths)
    (states, score), impossible = _solve(
        problem, backend, lambda chosen, safe: chosen.best_paths(safe), 1
    )
    if impossible is not None:
        states[impossible], score[impossible] = -1, -torch.inf
    like = problem.log_emissions
    return states.to(like.device), score.to(like.dtype).to(like.device)


def hessian_product(
    emissions: Tensor,
    transition: Tensor,
    initial: Tensor,
    lengths: Tensor | None,
    d_emissions: Tensor | None,
    d_transition: Tensor | None,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    problem = check_values(prepare(emissions, transition, initial, lengths))
    like = problem.log_emissions
    if d_emissions is None:
        d_emissions = torch.zeros_like(like)
    if d_transition is None:
        d_transition = like.new_zeros(transition.shape[-2:])
    products = select_hessian_backend(backend, problem).hessian_product(
        problem, d_emissions.detach().to(like), d_transition.detach().to(like)
    )
    return products[0].to(like), products[1].to(like)
