"""Triton's `BandBackend`. A program runs one sequence through time, in float64 log space.

The graphs of a batch are joined into one, whose steps `bounds` divides among the programs.

A tile holds up to `WIDTH` sources for each of `BLOCK` nodes. The messages pass through memory, so
a barrier follows each step.
"""

from itertools import accumulate
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from harhmm._torch.devices import upload
from harhmm.inference._backends.problem import BandGraph
from harhmm.inference._backends.scan import safe_softmax
from harhmm.inference._backends.triton.log_space import predict, xi
from harhmm.inference._backends.triton.steps import register_limit

_TILE = 1024
_MAX_BATCH_CELLS = 1 << 27  # a batch with more messages than this runs in halves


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


@triton.jit
def forward(
    states: tl.tensor, sources: tl.tensor, possible: tl.tensor, offsets: tl.tensor,
    transitions: tl.tensor, alpha: tl.tensor, peaks: tl.tensor, emissions: tl.tensor,
    bounds: tl.tensor, n_states: tl.tensor, n_matrices: tl.tensor, WIDTH: tl.constexpr,
    BLOCK: tl.constexpr, MAXIMISE: tl.constexpr,
) -> None:  # fmt: skip
    """Write log alpha and its maximum from the second step on. Readers subtract that maximum."""
    step, stop = tl.load(bounds + tl.program_id(0)) + 1, tl.load(bounds + tl.program_id(0) + 1)
    while step < stop:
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


@triton.jit
def backward(
    states: tl.tensor, sources: tl.tensor, possible: tl.tensor, offsets: tl.tensor,
    transitions: tl.tensor, alpha: tl.tensor, peaks: tl.tensor, gamma: tl.tensor,
    posteriors: tl.tensor, counts: tl.tensor, bounds: tl.tensor, n_states: tl.tensor,
    n_matrices: tl.tensor, WIDTH: tl.constexpr, BLOCK: tl.constexpr, MAXIMISE: tl.constexpr,
) -> None:  # fmt: skip
    """Pass `gamma` back from the last step, and sum it by state for every step but the first."""
    program = tl.program_id(0).to(tl.int64)
    stop, step = tl.load(bounds + program), tl.load(bounds + program + 1) - 1
    counts += tl.where(n_matrices == 1, program, 0) * n_states * n_states  # else they are by step
    while step > stop:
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
    return {"WIDTH": width, "BLOCK": max(1, _TILE // width), "num_warps": 8}


def _joined(graphs: list[BandGraph]) -> BandGraph:
    """Number the nodes and the messages of several sequences through."""
    nodes = accumulate((len(graph.states) for graph in graphs), initial=0)
    cells = list(accumulate((int(graph.offsets[-1]) for graph in graphs), initial=0))
    shifted = [
        (graph.states, graph.sources + node, graph.possible + node, graph.offsets[:-1] + cell)
        for graph, node, cell in zip(graphs, nodes, cells, strict=False)
    ]
    states, sources, possible, offsets = (torch.cat(parts) for parts in zip(*shifted, strict=True))
    return BandGraph(states, sources, possible, pad(offsets, (0, 1), value=cells[-1]))


def _cells_at(graph: BandGraph, steps: Tensor, device: torch.device) -> list[Tensor]:
    """List the messages of a step of each sequence as [sequence, node], with their states.

    The padding names a spare message after the last, and the third tensor is True there.
    """
    first, end = graph.possible[steps].T
    within = torch.arange(max(1, int((end - first).max())), device="cpu")
    padding = within >= (end - first)[:, None]
    cells = (graph.offsets[steps, None] + within).masked_fill(padding, graph.offsets[-1])
    nodes = (first[:, None] + within).masked_fill(padding, -1)
    return [upload(part, device) for part in (cells, pad(graph.states, (0, 1))[nodes], padding)]


def _in_halves(
    graphs: list[BandGraph], scores: Tensor, transitions: Tensor, initial: Tensor, maximise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    half = len(graphs) // 2
    step = sum(len(graph.possible) for graph in graphs[:half])
    results = []
    for own, steps in ((graphs[:half], slice(step)), (graphs[half:], slice(step, None))):
        matrices = transitions[steps] if len(transitions) > 1 else transitions
        results.append(sums(own, scores[steps], matrices, initial, maximise))
    totals, posteriors, counts = (torch.cat(parts) for parts in zip(*results, strict=True))
    return totals, posteriors, counts


def sums(
    graphs: list[BandGraph], scores: Tensor, transitions: Tensor, initial: Tensor, maximise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run both recursions, in a launch each. The graphs are on the host, so nothing waits."""
    graph, device = _joined(graphs), scores.device
    if graph.offsets[-1] > _MAX_BATCH_CELLS and len(graphs) > 1:
        return _in_halves(graphs, scores, transitions, initial, maximise)
    lengths = torch.tensor([len(own.possible) for own in graphs], device="cpu")
    host_bounds = pad(lengths.cumsum(0), (1, 0))
    first, first_states, first_padding = _cells_at(graph, host_bounds[:-1], device)
    last, _, last_padding = _cells_at(graph, host_bounds[1:] - 1, device)
    nodes, bounds = [upload(part, device) for part in graph], upload(host_bounds, device)
    alpha, peaks = scores.new_empty(int(graph.offsets[-1]) + 1), torch.zeros_like(scores[:, 0])
    gamma, posteriors = torch.zeros_like(alpha), torch.zeros_like(scores)
    counts = scores.new_zeros(max(len(graphs), len(transitions)), *transitions.shape[1:])
    sizes = bounds, scores.shape[1], len(transitions)
    widest = int(pad(graph.sources.diff()[:, 0], (0, 1)).max())
    constants = layout(widest) | register_limit() | {"MAXIMISE": maximise}

    starts = (initial + scores[bounds[:-1]]).gather(1, first_states)
    alpha[first] = starts = starts.masked_fill(first_padding, -torch.inf)
    peaks[bounds[:-1]] = starts.amax(1).nan_to_num(neginf=0.0)
    with torch.cuda.device_of(scores):
        forward[(len(graphs),)](*nodes, transitions, alpha, peaks, scores, *sizes, **constants)
        final = (alpha[last] - peaks[bounds[1:] - 1, None]).masked_fill(last_padding, -torch.inf)
        if maximise:
            totals, best = final.max(1)
            is_best = torch.arange(final.shape[1], device=device) == best[:, None]
            gamma[last] = (is_best & (final > -torch.inf)).double()
        else:
            totals, gamma[last] = final.logsumexp(1), safe_softmax(final, 1)
        backward[(len(graphs),)](
            *nodes, transitions, alpha, peaks, gamma, posteriors, counts, *sizes, **constants
        )
    at_start = gamma[first].masked_fill(first_padding, 0)
    posteriors.index_put_((bounds[:-1, None], first_states), at_start, accumulate=True)
    sequences = upload(torch.repeat_interleave(lengths), device)
    return totals.index_add(0, sequences, peaks), posteriors, counts
