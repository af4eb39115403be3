"""Transitions that differ by sequence or by step, and second derivatives, in plain torch.

These are the recursions that `cpu/general.py` explains, for any device.
"""

import torch
from torch import Tensor

from harhmm._torch.devices import lacks_float64
from harhmm.inference._backends.problem import Marginals, Outputs, Problem, per_step
from harhmm.inference._backends.scan import safe_softmax


class _MaskedProblem:
    """A problem in float64, whose padding holds zeros."""

    def __init__(self, problem: Problem) -> None:
        emissions, transition, initial, lengths = (
            p.cpu() if lacks_float64(p.device) else p for p in problem
        )
        self.mask = torch.arange(emissions.shape[1], device=lengths.device) < lengths[:, None]
        self.emissions = emissions.double().where(self.mask[..., None], 0)
        peaks = self.emissions.amax(2, keepdim=True).nan_to_num(0.0, 0.0, 0.0)
        self.emissions, self.offset = self.emissions - peaks, peaks.sum((1, 2))
        self.initial, self.time_varying = initial.double(), transition.ndim == 4
        self.transition = transition
        self.batch, self.time, self.states = emissions.shape

    def into(self, time: int, matrices: Tensor) -> Tensor:
        """Return the matrices [batch, from, to] of the transition into step `time`."""
        matrices = per_step(matrices)
        matrix = matrices[:, min(time, matrices.shape[1]) - 1].to(self.emissions)
        return matrix.where(self.mask[:, time, None, None], 0)

    def finish_score(self, score: Tensor) -> Tensor:
        """Set the score to NaN if an emission is NaN or +inf, and to 0 for an empty sequence."""
        valid = (self.emissions < torch.inf).flatten(1).all(1)
        return (score + self.offset).where(valid, torch.nan).where(self.mask.any(1), 0)


def _forward_backward(
    problem: Problem, outputs: Outputs, direction: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor, Tensor]:
    chain = _MaskedProblem(problem)
    batch, steps, states, mask = chain.batch, chain.time, chain.states, chain.mask
    log_alpha, out = chain.emissions.clone(), torch.zeros_like(chain.emissions)
    by_step = [max(steps - 1, 0)] if chain.time_varying else []
    counts = out.new_zeros(batch, *by_step, states, states)
    if not steps:
        return out.new_zeros(batch), out, counts
    d_emissions = (out if direction is None else direction[0].to(out)).where(mask[..., None], 0)
    expected = d_emissions.clone()
    log_alpha[:, 0] += chain.initial
    for time in range(1, steps):
        terms = log_alpha[:, time - 1, :, None] + chain.into(time, chain.transition)
        active = mask[:, time, None]
        updated = log_alpha[:, time] + terms.logsumexp(1)
        log_alpha[:, time] = updated.where(active, log_alpha[:, time - 1])
        if direction is not None:
            path_sums = expected[:, time - 1, :, None] + chain.into(time, direction[1])
            current = d_emissions[:, time] + (safe_softmax(terms, 1) * path_sums).sum(1)
            expected[:, time] = current.where(active, expected[:, time - 1])
    total = chain.finish_score(log_alpha[:, -1].logsumexp(1))
    if outputs <= Outputs.FILTERED:
        return total, safe_softmax(log_alpha, 2) * mask[..., None], counts
    posterior = safe_softmax(log_alpha[:, -1], 1)
    d_posterior = posterior * (expected[:, -1] - (posterior * expected[:, -1]).sum(1, keepdim=True))
    for time in reversed(range(steps)):
        active = mask[:, time, None]
        out[:, time] = (posterior if direction is None else d_posterior) * active
        if not time:
            break
        terms = log_alpha[:, time - 1, :, None] + chain.into(time, chain.transition)
        weights = safe_softmax(terms, 1)
        increment = xi = weights * posterior[:, None]
        if direction is not None:
            path_sums = expected[:, time - 1, :, None] + chain.into(time, direction[1])
            deviation = path_sums - (expected[:, time] - d_emissions[:, time])[:, None]
            increment = weights * d_posterior[:, None] + xi * deviation
            d_posterior = increment.sum(2).where(active, d_posterior)
        posterior = xi.sum(2).where(active, posterior)
        (counts[:, time - 1] if chain.time_varying else counts).add_(increment * active[..., None])
    return total, out, counts


def marginals(problem: Problem, outputs: Outputs) -> Marginals:
    """Run forward-backward on each sequence."""
    total, posteriors, counts = _forward_backward(problem, outputs, None)
    return Marginals(total, posteriors, counts if outputs == Outputs.COUNTS else None)


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    return _forward_backward(problem, Outputs.COUNTS, (emissions, counts))[1:]


def best_paths(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the Viterbi path of each sequence, and its score."""
    chain = _MaskedProblem(problem)
    paths = torch.full_like(chain.mask, -1, dtype=torch.int64)
    if not chain.time:
        return paths, chain.emissions.new_zeros(chain.batch)
    backpointers = torch.zeros_like(chain.emissions, dtype=torch.int32)
    delta = chain.initial + chain.emissions[:, 0]
    for time in range(1, chain.time):
        best, backpointers[:, time] = (delta[..., None] + chain.into(time, chain.transition)).max(1)
        delta = (best + chain.emissions[:, time]).where(chain.mask[:, time, None], delta)
    score, state = delta.max(1, keepdim=True)
    for time in reversed(range(chain.time)):
        active = chain.mask[:, time, None]
        paths[:, time, None] = state.where(active, -1)
        state = backpointers[:, time].gather(1, state).long().where(active, state)
    return paths, chain.finish_score(score[:, 0])
