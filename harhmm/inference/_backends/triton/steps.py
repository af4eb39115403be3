"""The `scan.Steps` as launches of the Triton kernels."""

import os
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from harhmm._errors import InputError
from harhmm.inference._backends.problem import MIXING_BOUND, per_step
from harhmm.inference._backends.scan import safe_softmax
from harhmm.inference._backends.triton import log_space, scaled

MIN_SPLIT_STEPS = 2048  # joining chunks takes about 60 launches, and a whole sequence one
_MAX_STATES = 1024
_MAX_SCALED_STATES = 128  # states whose matrix fits into the registers
_TILE = 2048  # float64 values of the matrix that fit into the registers beside the temporaries


def _width(states: int) -> int:
    return max(2, 1 << (states - 1).bit_length())


def layout(kernel: Any, states: int) -> dict[str, int]:
    """Return the tile sizes and the warps with which a kernel spills no registers."""
    width = _width(states)
    block = min(width, _TILE // width) if "BLOCK" in kernel.arg_names else width
    sizes = {"WIDTH": width} | ({"BLOCK": block} if "BLOCK" in kernel.arg_names else {})
    return sizes | {"num_warps": min(8, max(1, width * block // 256))}


def register_limit() -> dict[str, int]:
    """Keep ptxas from spilling to fit more programs. Triton refuses this option for an AMD GPU."""
    return {} if torch.version.hip else {"maxnreg": 255}


def _launch(kernel: Any, programs: int, rows: Tensor, /, *arguments: Any, **constants: Any) -> None:
    if not rows.is_cuda and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError(f'backend "triton" needs tensors on a CUDA device, not on {rows.device}')
    if rows.shape[2] > _MAX_STATES:
        raise InputError(f'backend "triton" takes at most {_MAX_STATES} states; use "torch"')
    if programs:
        with torch.cuda.device_of(rows):
            options = layout(kernel, rows.shape[2]) | register_limit()
            kernel[(programs,)](rows, *arguments, **options, **constants)


def _exp_dtype(dtype: torch.dtype) -> Any:
    return tl.float64 if dtype == torch.float64 else tl.float32


def _variation(transition: Tensor) -> dict[str, Any]:
    return {"n_matrices": per_step(transition).shape[1], "VARIES": int(transition.ndim > 2)}


class _Scaling:
    """Scaled transition probabilities, and whether they meet the mixing condition.

    To avoid synchronising, the answer stays on the device: the scaled and the log-space kernel are
    both launched, and one of them returns at once.
    """

    def __init__(self, transition: Tensor, dtype: torch.dtype, wanted: bool = True) -> None:
        fits = transition.ndim == 2 and len(transition) <= _MAX_SCALED_STATES
        self.possible = wanted and fits and dtype == torch.float32
        if not self.possible:
            self.mixing = transition.new_zeros((), dtype=torch.int32)
            return
        lowest, self.shift = transition.aminmax()
        self.mixing = (lowest - self.shift >= MIXING_BOUND[4]).int()
        self.probabilities = (transition - self.shift).exp().float().where(self.mixing > 0, 0)


def _run_forward(
    rows: tuple[Tensor, Tensor, Tensor, Tensor], out: Tensor, runs: int, maximise: bool
) -> Tensor:
    """Write every log alpha from a start [row, state], or the last from [row, run, state]."""
    emissions, transition, start, lengths = rows
    programs, steps, states = len(emissions) * runs, *emissions.shape[1:]
    scaling, store_all = _Scaling(transition, emissions.dtype, not maximise), start.ndim == 2
    rest = (scaling.mixing, start, lengths, out, steps, states, runs)
    if scaling.possible:
        chain = scaling.probabilities, scaling.shift
        _launch(scaled.forward, programs, emissions, *chain, *rest, STORE_ALL=store_all)
    flags = {"EXP_DTYPE": _exp_dtype(emissions.dtype), "MAXIMISE": maximise, "STORE_ALL": store_all}
    _launch(
        log_space.forward, programs, emissions, transition, *rest, **flags, **_variation(transition)
    )
    return out


def forward(emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor) -> Tensor:
    out = torch.full_like(emissions, -torch.inf, dtype=torch.float64)
    return _run_forward((emissions, transition, start, lengths), out, 1, False)


def last(
    emissions: Tensor, transition: Tensor, start: Tensor, lengths: Tensor, maximise: bool
) -> Tensor:
    rows = emissions, transition, start, lengths
    return _run_forward(rows, torch.empty_like(start), start.shape[1], maximise)


def backward(
    log_alpha: Tensor, transition: Tensor, final: Tensor, lengths: Tensor, out: Tensor, counts: bool
) -> Tensor | None:
    rows, steps, states = log_alpha.shape
    scaling, width, sizes = _Scaling(transition, out.dtype), _width(states), (steps, states)
    # Without `COUNTS` the kernels write neither `total` nor `ratios`, so any tensor stands in.
    total = (
        log_alpha.new_zeros(rows, *transition.shape[1:-2], width, width) if counts else log_alpha
    )
    arguments = (log_alpha, transition, scaling.mixing, final, lengths, out, total, *sizes)
    flags = {"EXP_DTYPE": _exp_dtype(out.dtype), "COUNTS": counts}
    _launch(log_space.backward, rows, *arguments, **flags, **_variation(transition))
    if scaling.possible:
        filtered = safe_softmax((log_alpha - log_alpha.amax(2, keepdim=True)).float(), 2)
        predicted, ratios = torch.empty_like(out), torch.empty_like(out) if counts else out
        matrix, mixing = scaling.probabilities, scaling.mixing
        _launch(scaled.predict, rows, filtered, matrix, mixing, lengths, predicted, *sizes)
        arrays = filtered, matrix.T.contiguous(), mixing, final.float(), lengths, out
        _launch(scaled.backward, rows, *arrays, predicted, ratios, *sizes, COUNTS=counts)
        if counts:
            sums = out.new_zeros(rows, width, width)
            programs = rows * width // layout(scaled.counts, states)["BLOCK"]
            _launch(scaled.counts, programs, filtered, mixing, lengths, ratios, sums, *sizes)
            total[:, :states, :states] += sums[:, :states, :states] * matrix
    return total[..., :states, :states].contiguous() if counts else None


def viterbi(
    emissions: Tensor, transition: Tensor, start: Tensor, end: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    rows, steps, states = emissions.shape
    backpointers = torch.empty_like(emissions, dtype=torch.int32)
    paths = lengths.new_full((rows, steps), -1)
    scores = start.new_empty(rows)
    arrays = emissions, transition, start, end, lengths, backpointers, paths, scores
    _launch(log_space.viterbi, rows, *arrays, steps, states, **_variation(transition))
    return paths, scores
