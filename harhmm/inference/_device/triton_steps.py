"""`backend.Steps` as launches of the Triton kernels."""

import os
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from harhmm._errors import InputError
from harhmm.inference._device import triton_kernels as kernels

_MOST_STATES = 1024  # Triton's largest tile


def _launch(kernel: Any, programs: int, rows: Tensor, *arguments: Any, **constants: Any) -> None:
    if not rows.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(f'backend "triton" needs tensors on a CUDA device, not on {rows.device}')
    if rows.shape[2] > _MOST_STATES:
        raise InputError(f'backend "triton" takes at most {_MOST_STATES} states; use "torch"')
    width = max(2, triton.next_power_of_2(rows.shape[2]))
    warps = min(16, max(1, width * width // 512))
    if programs:
        with torch.cuda.device_of(rows):
            kernel[(programs,)](rows, *arguments, WIDTH=width, num_warps=warps, **constants)


def _fast(dtype: torch.dtype) -> Any:
    return tl.float64 if dtype == torch.float64 else tl.float32


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    rows, steps, states = emissions.shape
    out = torch.full_like(emissions, -torch.inf, dtype=torch.float64)
    arguments = (emissions, transition, start, lengths, out, steps, states, 1)
    _launch(kernels.forward, rows, *arguments, FAST=_fast(emissions.dtype), BEST=False, KEEP=True)
    return out


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, best: bool
) -> Tensor:
    rows, runs, states = start.shape
    out = torch.empty_like(start)
    arguments = (emissions, transition, start, lengths, out, emissions.shape[1], states, runs)
    fast = _fast(emissions.dtype)
    _launch(kernels.forward, rows * runs, *arguments, FAST=fast, BEST=best, KEEP=False)
    return out


def backward(
    forward: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor:
    rows, steps, states = forward.shape
    total = forward.new_empty(rows, states, states)
    arguments = (forward, transition, final, lengths, out, total, steps, states)
    _launch(kernels.backward, rows, *arguments, FAST=_fast(out.dtype), COUNTS=counts)
    return total


def viterbi(
    emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    rows, steps, states = emissions.shape
    pointers = torch.empty_like(emissions, dtype=torch.int32)
    paths = lengths.new_full((rows, steps), -1)
    scores = start.new_empty(rows)
    arguments = (emissions, transition, start, end, lengths, pointers, paths, scores, steps, states)
    _launch(kernels.viterbi, rows, *arguments)
    return paths, scores
