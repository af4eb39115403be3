"""The back end in plain torch, for any device: the `scan.Steps`, and second derivatives.

Lengths act through masks, so no step synchronises.
"""

import torch
from torch import Tensor

from harhmm._torch.devices import lacks_float64
from harhmm.inference._backends.problem import Problem, per_step
from harhmm.inference._backends.scan import safe_softmax

MIN_SPLIT_STEPS = 0  # each step launches several operations, so chunks always pay


def _step_mask(time: int, lengths: Tensor) -> Tensor:
    return (torch.arange(time, device=lengths.device)[:, None] < lengths)[..., None]


def _into(time: int, transition: Tensor) -> Tensor:
    """Return the matrices [row or 1, from, to] of the transition into step `time`."""
    matrices = per_step(transition)
    return matrices[:, min(time, matrices.shape[1]) - 1]


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    log_alpha = emissions.to(torch.float64, copy=True)
    log_alpha[:, 0] += start
    for time in range(1, log_alpha.shape[1]):
        terms = log_alpha[:, time - 1, :, None] + _into(time, transition)
        log_alpha[:, time] += terms.logsumexp(1)
    padding = ~_step_mask(log_alpha.shape[1], lengths).transpose(0, 1)
    return log_alpha.masked_fill_(padding, -torch.inf)


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, maximise: bool
) -> Tensor:
    mask = _step_mask(emissions.shape[1], lengths)[..., None]
    message = start + emissions[:, :1]
    for time in range(1, emissions.shape[1]):
        terms = message[..., None] + _into(time, transition)[:, None]
        predicted = terms.amax(2) if maximise else terms.logsumexp(2)
        message = (predicted + emissions[:, time, None]).where(mask[time], message)
    return message


def _new_counts(log_alpha: Tensor, transition: Tensor) -> Tensor:
    return log_alpha.new_zeros(len(log_alpha), *transition.shape[min(1, transition.ndim - 2) :])


def backward(
    log_alpha: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor | None:
    times = torch.arange(1, log_alpha.shape[1] + 1, device=lengths.device)
    ends = (times[:, None] == lengths)[..., None]
    total = _new_counts(log_alpha, transition) if counts else None
    out[:, -1] = posterior = final.where(ends[-1], 0)
    for time in reversed(range(log_alpha.shape[1] - 1)):
        terms = log_alpha[:, time, :, None] + _into(time + 1, transition)
        xi = safe_softmax(terms, 1).mul_(posterior[:, None])
        if total is not None:
            _into(time + 1, total).add_(xi)
        out[:, time] = posterior = final.where(ends[time], xi.sum(2))
    return total


def viterbi(
    emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    steps, device = emissions.shape[1], emissions.device
    mask = _step_mask(steps, lengths)
    backpointers = torch.zeros(emissions.shape, dtype=torch.int32, device=device)
    delta = start + emissions[:, 0]
    for time in range(1, steps):
        predicted, backpointers[:, time] = (delta[:, :, None] + _into(time, transition)).max(1)
        delta = (predicted + emissions[:, time]).where(mask[time], delta)
    score, state = (delta + end).max(1, keepdim=True)
    paths = torch.empty(emissions.shape[:2], dtype=torch.int64, device=device)
    for time in reversed(range(steps)):
        paths[:, time, None] = state.where(mask[time], -1)
        state = backpointers[:, time].gather(1, state).long().where(mask[time], state)
    return paths, score[:, 0]


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and counts, as `cpu/general.py` does."""
    given = (*problem, emissions, counts)
    scores, transition, initial, lengths, d_scores, d_transition = (
        part.cpu() if lacks_float64(part.device) else part for part in given
    )
    steps, mask = scores.shape[1], _step_mask(scores.shape[1], lengths)
    scores, d_scores = (x.double().where(mask.transpose(0, 1), 0) for x in (scores, d_scores))
    d_posteriors, d_counts = scores.new_zeros(scores.shape), _new_counts(scores, transition)
    if not steps:
        return d_posteriors, d_counts
    scores -= scores.amax(2, keepdim=True).nan_to_num(0.0, 0.0, 0.0)
    log_alpha, expected = forward(scores, transition, initial, lengths), d_scores.clone()

    def arrivals(time: int) -> tuple[Tensor, Tensor]:
        """Return p(z_t-1 | z_t, x_1..t), and the expected sum along each way into step t."""
        terms = log_alpha[:, time - 1, :, None] + _into(time, transition)
        sums = expected[:, time - 1, :, None] + _into(time, d_transition)
        active = mask[time, :, None]
        return safe_softmax(terms, 1).where(active, 0), sums.where(active, 0)

    for time in range(1, steps):
        weights, sums = arrivals(time)
        expected[:, time] += (weights * sums).sum(1)
    ends = torch.arange(len(lengths), device=lengths.device), lengths - 1
    posterior = safe_softmax(log_alpha[ends], 1)
    d_posterior = posterior * (expected[ends] - (posterior * expected[ends]).sum(1, keepdim=True))
    for time in reversed(range(1, steps)):
        d_posteriors[:, time] = d_posterior * mask[time]
        weights, sums = arrivals(time)
        xi = weights * posterior[:, None]
        deviations = sums - (expected[:, time] - d_scores[:, time])[:, None]
        d_xi = weights * d_posterior[:, None] + xi * deviations
        _into(time, d_counts).add_(d_xi)
        posterior = xi.sum(2).where(mask[time], posterior)
        d_posterior = d_xi.sum(2).where(mask[time], d_posterior)
    d_posteriors[:, 0] = d_posterior * mask[0]
    return d_posteriors, d_counts
