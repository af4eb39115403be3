"""`backend.Steps` in plain torch. Lengths act through masks, so no step waits for the host."""

import torch
from torch import Tensor

from harhmm.inference._device.backend import shares


def _inside(time: int, lengths: Tensor) -> Tensor:
    return (torch.arange(time, device=lengths.device)[:, None] < lengths)[..., None]


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    messages = emissions.to(torch.float64, copy=True)
    messages[:, 0] += start
    for time in range(1, messages.shape[1]):
        messages[:, time] += (messages[:, time - 1, :, None] + transition).logsumexp(1)
    return messages.masked_fill_(~_inside(messages.shape[1], lengths).transpose(0, 1), -torch.inf)


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, best: bool
) -> Tensor:
    inside = _inside(emissions.shape[1], lengths)[..., None]
    message = start + emissions[:, :1]
    for time in range(1, emissions.shape[1]):
        terms = message[..., None] + transition
        arriving = terms.amax(2) if best else terms.logsumexp(2)
        message = (arriving + emissions[:, time, None]).where(inside[time], message)
    return message


def backward(
    forward: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor:
    ticks = torch.arange(1, forward.shape[1] + 1, device=lengths.device)
    ends = (ticks[:, None] == lengths)[..., None]
    total = forward.new_zeros(len(forward), *transition.shape)
    posterior = torch.zeros_like(final)
    for time in reversed(range(forward.shape[1])):
        pairs = shares(forward[:, time, :, None] + transition, 1).mul_(posterior[:, None])
        if counts:
            total += pairs
        out[:, time] = posterior = final.where(ends[time], pairs.sum(2))
    return total


def viterbi(
    emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    steps, device = emissions.shape[1], emissions.device
    inside = _inside(steps, lengths)
    pointers = torch.zeros(emissions.shape, dtype=torch.int32, device=device)
    message = start + emissions[:, 0]
    for time in range(1, steps):
        arriving, pointers[:, time] = (message[:, :, None] + transition).max(1)
        message = (arriving + emissions[:, time]).where(inside[time], message)
    score, state = (message + end).max(1, keepdim=True)
    paths = torch.empty(emissions.shape[:2], dtype=torch.int64, device=device)
    for time in reversed(range(steps)):
        paths[:, time, None] = state.where(inside[time], -1)
        state = pointers[:, time].gather(1, state).long().where(inside[time], state)
    return paths, score[:, 0]
