"""`backend.Steps` as launches of the Triton kernels."""

import os
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from harhmm._errors import InputError
from harhmm.inference._device import triton_kernels as in_logs
from harhmm.inference._device import triton_scaled as scaled
from harhmm.inference._device.backend import shares
from harhmm.inference._problem import MIXING

_MOST_STATES = 1024
_MOST_SCALED = 128  # states whose matrix fits into the registers
_TILE = 2048  # the float64 values that fit beside the work on them


def _width(states: int) -> int:
    return max(2, 1 << (states - 1).bit_length())


def layout(kernel: Any, states: int) -> dict[str, int]:
    """The tiles and warps with which a kernel spills no registers."""
    width = _width(states)
    block = min(width, _TILE // width) if "BLOCK" in kernel.arg_names else width
    sizes = {"WIDTH": width} | ({"BLOCK": block} if "BLOCK" in kernel.arg_names else {})
    # Left to itself, ptxas may spill a few registers to fit more programs on a multiprocessor.
    return sizes | {"num_warps": min(8, max(1, width * block // 256)), "maxnreg": 255}


def _launch(kernel: Any, programs: int, rows: Tensor, *arguments: Any, **constants: Any) -> None:
    if not rows.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(f'backend "triton" needs tensors on a CUDA device, not on {rows.device}')
    if rows.shape[2] > _MOST_STATES:
        raise InputError(f'backend "triton" takes at most {_MOST_STATES} states; use "torch"')
    if programs:
        with torch.cuda.device_of(rows):
            kernel[(programs,)](rows, *arguments, **layout(kernel, rows.shape[2]), **constants)


def _fast(dtype: torch.dtype) -> Any:
    return tl.float64 if dtype == torch.float64 else tl.float32


class _Scaling:
    """Whether the scaled kernels are exact for these transitions, by the rule of the CPU.

    The answer stays on the device: both kernels are launched, and one of them returns at once.
    """

    def __init__(self, transition: Tensor, dtype: torch.dtype, wanted: bool = True) -> None:
        self.possible = wanted and dtype == torch.float32 and len(transition) <= _MOST_SCALED
        lowest, self.shift = transition.aminmax()
        self.mixes = ((lowest - self.shift >= MIXING[4]) & self.possible).int()
        self.chances = (transition - self.shift).exp().float().where(self.mixes > 0, 0)


def _sweep(
    rows: tuple[Tensor, Tensor, Tensor, Tensor], out: Tensor, runs: int, best: bool
) -> Tensor:
    """Every forward message from a start [row, state]; the last from each of [row, run, state]."""
    emissions, transition, start, lengths = rows
    programs, steps, states = len(emissions) * runs, *emissions.shape[1:]
    own, keep = _Scaling(transition, emissions.dtype, not best), start.ndim == 2
    rest = (own.mixes, start, lengths, out, steps, states, runs)
    if own.possible:
        _launch(scaled.forward, programs, emissions, own.chances, own.shift, *rest, KEEP=keep)
    constants = {"FAST": _fast(emissions.dtype), "BEST": best, "KEEP": keep}
    _launch(in_logs.forward, programs, emissions, transition, *rest, **constants)
    return out


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    out = torch.full_like(emissions, -torch.inf, dtype=torch.float64)
    return _sweep((emissions, transition, start, lengths), out, 1, False)


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, best: bool
) -> Tensor:
    rows = emissions, transition, start, lengths
    return _sweep(rows, torch.empty_like(start), start.shape[1], best)


def backward(
    forward: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor:
    rows, steps, states = forward.shape
    own, width = _Scaling(transition, out.dtype), _width(states)
    total, sizes = forward.new_zeros(rows, width, width), (steps, states)
    arguments = (forward, transition, own.mixes, final, lengths, out, total, *sizes)
    _launch(in_logs.backward, rows, *arguments, FAST=_fast(out.dtype), COUNTS=counts)
    total = total[:, :states, :states]
    if not own.possible:
        return total.contiguous()
    filtered = shares((forward - forward.amax(2, keepdim=True)).float(), 2)
    arriving, ratios = torch.empty_like(out), torch.empty_like(out) if counts else out
    _launch(scaled.arrivals, rows, filtered, own.chances, own.mixes, lengths, arriving, *sizes)
    chain = (own.chances.T.contiguous(), own.mixes, final.float())
    arrays = (filtered, *chain, lengths, out, arriving, ratios)
    _launch(scaled.backward, rows, *arrays, *sizes, COUNTS=counts)
    sums, blocks = out.new_zeros(rows, width, width), max(1, width * width // _TILE)
    if counts:
        _launch(scaled.counts, rows * blocks, filtered, own.mixes, lengths, ratios, sums, *sizes)
    return (total + sums[:, :states, :states] * own.chances).contiguous()


def viterbi(
    emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    rows, steps, states = emissions.shape
    pointers = torch.empty_like(emissions, dtype=torch.int32)
    paths = lengths.new_full((rows, steps), -1)
    scores = start.new_empty(rows)
    arguments = (emissions, transition, start, end, lengths, pointers, paths, scores, steps, states)
    _launch(in_logs.viterbi, rows, *arguments)
    return paths, scores
