"""Transitions that differ by sequence or by step, and second derivatives, in plain torch.

It is the recursion of `_cpu_general/kernels.py`, which explains it, for any device.
"""

import torch
from torch import Tensor

from harhmm.inference._device.backend import shares
from harhmm.inference._problem import Outputs, Problem, Sums, by_step


class _Chain:
    """A problem in float64, whose padding holds zeros."""

    def __init__(self, problem: Problem) -> None:
        emissions, transition, initial, lengths = (p.cpu() if p.is_mps else p for p in problem)
        self.inside = torch.arange(emissions.shape[1], device=lengths.device) < lengths[:, None]
        self.emissions = emissions.double().where(self.inside[..., None], 0)
        self.initial, self.each_step = initial.double(), transition.ndim == 4
        self.transition = transition
        self.batch, self.time, self.states = emissions.shape

    def into(self, time: int, matrices: Tensor) -> Tensor:
        """[batch, from, to] of the move into a step."""
        matrices = by_step(matrices)
        matrix = matrices[:, min(time, matrices.shape[1]) - 1].to(self.emissions)
        return matrix.where(self.inside[:, time, None, None], 0)

    def total(self, score: Tensor) -> Tensor:
        """NaN where an emission is NaN or +inf, and 0 for an empty sequence."""
        sound = (self.emissions < torch.inf).flatten(1).all(1)
        return score.where(sound, torch.nan).where(self.inside.any(1), 0)


def _sweep(
    problem: Problem, outputs: Outputs, along: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor, Tensor]:
    chain = _Chain(problem)
    batch, steps, states, inside = chain.batch, chain.time, chain.states, chain.inside
    forward, out = chain.emissions.clone(), torch.zeros_like(chain.emissions)
    counts = out.new_zeros(batch, *[max(steps - 1, 0)] * chain.each_step, states, states)
    if not steps:
        return out.new_zeros(batch), out, counts
    own = out.clone() if along is None else along[0].to(out).where(inside[..., None], 0)
    expected = own.clone()
    forward[:, 0] += chain.initial
    for time in range(1, steps):
        terms = forward[:, time - 1, :, None] + chain.into(time, chain.transition)
        here = inside[:, time, None]
        forward[:, time] = (forward[:, time] + terms.logsumexp(1)).where(here, forward[:, time - 1])
        if along is not None:
            gains = expected[:, time - 1, :, None] + chain.into(time, along[1])
            arriving = own[:, time] + (shares(terms, 1) * gains).sum(1)
            expected[:, time] = arriving.where(here, expected[:, time - 1])
    total = chain.total(forward[:, -1].logsumexp(1))
    if outputs <= Outputs.FILTERED:
        return total, shares(forward, 2) * inside[..., None], counts
    posterior = shares(forward[:, -1], 1)
    change = posterior * (expected[:, -1] - (posterior * expected[:, -1]).sum(1, keepdim=True))
    for time in reversed(range(steps)):
        here = inside[:, time, None]
        out[:, time] = (posterior if along is None else change) * here
        if not time:
            break
        weights = shares(forward[:, time - 1, :, None] + chain.into(time, chain.transition), 1)
        counted = pairs = weights * posterior[:, None]
        if along is not None:
            gains = expected[:, time - 1, :, None] + chain.into(time, along[1])
            surplus = gains - (expected[:, time] - own[:, time])[:, None]
            counted = weights * change[:, None] + pairs * surplus
            change = counted.sum(2).where(here, change)
        posterior = pairs.sum(2).where(here, posterior)
        (counts[:, time - 1] if chain.each_step else counts).add_(counted * here[..., None])
    return total, out, counts


def sums(problem: Problem, outputs: Outputs) -> Sums:
    """Sum over the paths of each sequence."""
    total, posteriors, counts = _sweep(problem, outputs, None)
    return Sums(total, posteriors, counts if outputs == Outputs.COUNTS else None)


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """The change of the posteriors and of the counts, if the scores move in this direction."""
    return _sweep(problem, Outputs.COUNTS, (emissions, counts))[1:]


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """The best path of each sequence, and its score."""
    chain = _Chain(problem)
    paths = torch.full_like(chain.inside, -1, dtype=torch.int64)
    if not chain.time:
        return paths, chain.emissions.new_zeros(chain.batch)
    pointers = torch.zeros_like(chain.emissions, dtype=torch.int32)
    message = chain.initial + chain.emissions[:, 0]
    for time in range(1, chain.time):
        best, pointers[:, time] = (message[..., None] + chain.into(time, chain.transition)).max(1)
        message = (best + chain.emissions[:, time]).where(chain.inside[:, time, None], message)
    score, state = message.max(1, keepdim=True)
    for time in reversed(range(chain.time)):
        here = chain.inside[:, time, None]
        paths[:, time, None] = state.where(here, -1)
        state = pointers[:, time].gather(1, state).long().where(here, state)
    return paths, chain.total(score[:, 0])
