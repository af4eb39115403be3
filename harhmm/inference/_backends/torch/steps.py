"""The `scan.Steps` in plain torch. Lengths act through masks, so no step synchronises."""

import torch
from torch import Tensor

from harhmm.inference._backends.scan import safe_softmax


def _step_mask(time: int, lengths: Tensor) -> Tensor:
    return (torch.arange(time, device=lengths.device)[:, None] < lengths)[..., None]


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    log_alpha = emissions.to(torch.float64, copy=True)
    log_alpha[:, 0] += start
    for time in range(1, log_alpha.shape[1]):
        log_alpha[:, time] += (log_alpha[:, time - 1, :, None] + transition).logsumexp(1)
    return log_alpha.masked_fill_(
        ~_step_mask(log_alpha.shape[1], lengths).transpose(0, 1), -torch.inf
    )


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, maximise: bool
) -> Tensor:
    mask = _step_mask(emissions.shape[1], lengths)[..., None]
    message = start + emissions[:, :1]
    for time in range(1, emissions.shape[1]):
        terms = message[..., None] + transition
        predicted = terms.amax(2) if maximise else terms.logsumexp(2)
        message = (predicted + emissions[:, time, None]).where(mask[time], message)
    return message


def backward(
    log_alpha: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor | None:
    times = torch.arange(1, log_alpha.shape[1] + 1, device=lengths.device)
    ends = (times[:, None] == lengths)[..., None]
    total = log_alpha.new_zeros(len(log_alpha), *transition.shape) if counts else None
    posterior = torch.zeros_like(final)
    for time in reversed(range(log_alpha.shape[1])):
        xi = safe_softmax(log_alpha[:, time, :, None] + transition, 1).mul_(posterior[:, None])
        if total is not None:
            total += xi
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
        predicted, backpointers[:, time] = (delta[:, :, None] + transition).max(1)
        delta = (predicted + emissions[:, time]).where(mask[time], delta)
    score, state = (delta + end).max(1, keepdim=True)
    paths = torch.empty(emissions.shape[:2], dtype=torch.int64, device=device)
    for time in reversed(range(steps)):
        paths[:, time, None] = state.where(mask[time], -1)
        state = backpointers[:, time].gather(1, state).long().where(mask[time], state)
    return paths, score[:, 0]
