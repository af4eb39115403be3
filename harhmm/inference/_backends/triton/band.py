"""Triton's `BandBackend`. One program runs a sequence through time, in float64 log space.

A tile holds up to `WIDTH` sources for each of `BLOCK` nodes. The messages pass through memory, so
a barrier follows each step.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from harhmm.inference._backends.problem import BandGraph
from harhmm.inference._backends.scan import safe_softmax
from harhmm.inference._backends.triton.log_space import predict, xi

_TILE = 1024


@triton.jit
def _nodes_at(
    possible: tl.tensor, offsets: tl.tensor, step: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Return a step's range of nodes, and what to add to a node to find its message."""
    first = tl.load(possible + 2 * step)
    return first, tl.load(possible + 2 * step + 1), tl.load(offsets + step) - first


@triton.jit
def _arrivals(
    states: tl.tensor, sources: tl.tensor, possible: tl.tensor, offsets: tl.tensor,
    step: tl.tensor, nodes: tl.tensor, inside: tl.tensor, n_states: tl.tensor,
    n_matrices: tl.tensor, WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Return the places of the messages and transitions [source, node], and which of them exist."""
    first, end, before = _nodes_at(possible, offsets, step - 1)
    low = tl.maximum(tl.load(sources + 2 * nodes, inside, 0), first)
    high = tl.minimum(tl.load(sources + 2 * nodes + 1, inside, 0), end)
    origins = low[None, :] + tl.arange(0, WIDTH)[:, None]
    exists = origins < high[None, :]
    rows = (step % n_matrices) * n_states + tl.load(states + origins, exists, 0)
    return before + origins, rows * n_states + tl.load(states + nodes, inside, 0)[None, :], exists


@triton.jit(do_not_specialize=["steps"])
def forward(
    states: tl.tensor, sources: tl.tensor, possible: tl.tensor, offsets: tl.tensor,
    transitions: tl.tensor, alpha: tl.tensor, peaks: tl.tensor, emissions: tl.tensor,
    steps: tl.tensor, n_states: tl.tensor, n_matrices: tl.tensor, WIDTH: tl.constexpr,
    BLOCK: tl.constexpr, MAXIMISE: tl.constexpr,
) -> None:  # fmt: skip
    """Write log alpha and its maximum from the second step on. Readers subtract that maximum."""
    step = tl.full((), 1, tl.int64)
    while step < steps:
        first, end, here = _nodes_at(possible, offsets, step)
        last_peak, highest = tl.load(peaks + step - 1), tl.full((BLOCK,), float("-inf"), tl.float64)
        while first < end:
            nodes = first + tl.arange(0, BLOCK)
            inside = nodes < end
            messages, pairs, exists = _arrivals(
                states, sources, possible, offsets, step, nodes, inside, n_states, n_matrices, WIDTH
            )
            terms = tl.load(alpha + messages, exists, float("-inf")) - last_peak
            terms += tl.load(transitions + pairs, exists, 0.0)
            scores = tl.load(emissions + step * n_states + tl.load(states + nodes, inside, 0))
            log_alpha = predict(terms, tl.float64, MAXIMISE) + scores
            tl.store(alpha + here + nodes, log_alpha, inside)
            highest = tl.maximum(highest, log_alpha)
            first += BLOCK
        peak = tl.max(highest)
        tl.store(peaks + step, tl.where(peak > float("-inf"), peak, 0.0))
        tl.debug_barrier()
        step += 1


@triton.jit(do_not_specialize=["steps"])
def backward(
    states: tl.tensor, sources: tl.tensor, possible: tl.tensor, offsets: tl.tensor,
    transitions: tl.tensor, alpha: tl.tensor, peaks: tl.tensor, gamma: tl.tensor,
    posteriors: tl.tensor, counts: tl.tensor, steps: tl.tensor, n_states: tl.tensor,
    n_matrices: tl.tensor, WIDTH: tl.constexpr, BLOCK: tl.constexpr, MAXIMISE: tl.constexpr,
) -> None:  # fmt: skip
    """Pass `gamma` back from the last step, and sum it by state for every step but the first."""
    step = steps.to(tl.int64) - 1
    while step > 0:
        first, end, here = _nodes_at(possible, offsets, step)
        while first < end:
            nodes = first + tl.arange(0, BLOCK)
            inside = nodes < end
            mass = tl.load(gamma + here + nodes, inside, 0.0, volatile=True)
            if tl.max(mass) > 1e-30:  # most nodes have none
                messages, pairs, exists = _arrivals(
                    states, sources, possible, offsets, step, nodes, inside, n_states, n_matrices,
                    WIDTH,
                )  # fmt: skip
                terms = tl.load(alpha + messages, exists, float("-inf")) - tl.load(peaks + step - 1)
                terms += tl.load(transitions + pairs, exists, 0.0)
                if MAXIMISE:
                    is_best = tl.arange(0, WIDTH)[:, None] == tl.argmax(terms, 0)[None, :]
                    shares = tl.where(is_best, mass[None, :], 0.0)
                else:
                    shares = xi(terms, mass, tl.float64)
                own = posteriors + step * n_states + tl.load(states + nodes, inside, 0)
                tl.atomic_add(own, mass, inside, sem="relaxed")
                tl.atomic_add(gamma + messages, shares, exists, sem="relaxed")
                tl.atomic_add(counts + pairs, shares, exists, sem="relaxed")
            first += BLOCK
        tl.debug_barrier()
        step -= 1


def layout(sources: int) -> dict[str, Any]:
    """Return the tile and the warps for nodes that have at most this many sources."""
    width = max(4, 1 << (sources - 1).bit_length())
    return {"WIDTH": width, "BLOCK": _TILE // width, "num_warps": 8, "maxnreg": 255}


def sums(
    graph: BandGraph, scores: Tensor, transitions: Tensor, initial: Tensor, maximise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run both recursions. The graph is on the host, so its sizes need no read from the device."""
    nodes = BandGraph(*(part.to(scores.device) for part in graph))
    first, last = (nodes.states[slice(*graph.possible[step].tolist())] for step in (0, -1))
    alpha = scores.new_empty(int(graph.offsets[-1]))
    gamma, posteriors, counts = map(torch.zeros_like, (alpha, scores, transitions))
    if not (len(first) and len(last)):
        return scores.new_full((), -torch.inf), posteriors, counts
    sizes = *scores.shape, len(transitions)
    constants = layout(int(graph.sources.diff().max())) | {"MAXIMISE": maximise}
    alpha[: len(first)] = (initial + scores[0])[first]
    peaks = alpha[: len(first)].max().nan_to_num(neginf=0.0).repeat(len(scores))
    with torch.cuda.device_of(scores):
        forward[(1,)](*nodes, transitions, alpha, peaks, scores, *sizes, **constants)
        final = alpha[-len(last) :] - peaks[-1]
        if maximise:
            score, best = final.max(0)
            gamma[-len(last) :] = (torch.arange(len(last), device=best.device) == best) & (
                score > -torch.inf
            )
        else:
            score, gamma[-len(last) :] = final.logsumexp(0), safe_softmax(final, 0)
        backward[(1,)](
            *nodes, transitions, alpha, peaks, gamma, posteriors, counts, *sizes, **constants
        )
    posteriors[0].index_add_(0, first, gamma[: len(first)])
    return score + peaks.sum(), posteriors, counts
