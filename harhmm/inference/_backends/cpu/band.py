"""The CPU's `BandBackend`: scalar kernels in float64 log space."""

import math

import numpy as np
import torch
from torch import Tensor

from harhmm._jit.compile import helper, kernel
from harhmm._types import Array
from harhmm.inference._backends.problem import BandGraph

_NEGLIGIBLE = -40.0  # e^this is lost when added to 1

_Graph = tuple[Array, Array, Array, Array]  # a `BandGraph`


@helper
def _arrivals(
    graph: _Graph, alpha: Array, matrix: Array, step: int, node: int, terms: Array
) -> tuple[int, int]:
    """Fill `terms` with the scores of the ways into a node; return their first node and number."""
    states, sources, possible, offsets = graph
    first = max(sources[node, 0], possible[step - 1, 0])
    count = min(sources[node, 1], possible[step - 1, 1]) - first
    before = offsets[step - 1] - possible[step - 1, 0]
    for source in range(first, first + count):
        terms[source - first] = alpha[before + source] + matrix[states[source], states[node]]
    return first, count


@helper
def _total(terms: Array, count: int, maximise: bool) -> float:
    """Return the log-sum-exp, or the maximum, of the first terms."""
    peak, total = -math.inf, 0.0
    for n in range(count):
        peak = max(peak, terms[n])
    if maximise or peak == -math.inf:
        return peak
    for n in range(count):
        if terms[n] - peak > _NEGLIGIBLE:
            total += math.exp(terms[n] - peak) if terms[n] < peak else 1.0
    return peak + math.log(total) if total > 1 else peak


@helper
def _share(terms: Array, count: int, maximise: bool, mass: float) -> None:
    """Divide `mass` among the first terms in place; if `maximise`, the first best gets it all."""
    total, left = _total(terms, count, maximise), mass
    for n in range(count):
        if maximise:
            terms[n] = left if terms[n] == total else 0.0
            left -= terms[n]
        else:
            terms[n] = mass * math.exp(terms[n] - total) if terms[n] - total > -70 else 0.0


@kernel
def _forward(
    graph: _Graph, scores: Array, transitions: Array, initial: Array, maximise: bool, alpha: Array,
    terms: Array,
) -> float:  # fmt: skip
    """Fill `alpha`, normalised at each step, and return the score of all paths or of the best."""
    (states, _, possible, offsets), score = graph, 0.0
    for step in range(len(scores)):
        matrix, peak = transitions[step % len(transitions)], -math.inf
        here = offsets[step] - possible[step, 0]
        for node in range(possible[step, 0], possible[step, 1]):
            arriving = initial[states[node]]
            if step:
                _, count = _arrivals(graph, alpha, matrix, step, node, terms)
                arriving = _total(terms, count, maximise)
            alpha[here + node] = arriving + scores[step, states[node]]
            peak = max(peak, alpha[here + node])
        if peak == -math.inf:
            return peak
        for index in range(offsets[step], offsets[step + 1]):
            alpha[index] -= peak
        score += peak
    last = alpha[offsets[-2] : offsets[-1]]
    return score + _total(last, len(last), maximise)


@kernel
def _backward(
    graph: _Graph, transitions: Array, maximise: bool, alpha: Array, terms: Array, gamma: Array,
    posteriors: Array, counts: Array,
) -> None:  # fmt: skip
    """Pass the posteriors back through `gamma` [2, node]. Most nodes have none to pass."""
    (states, _, possible, offsets), length = graph, len(posteriors)
    last = gamma[(length - 1) % 2, possible[-1, 0] : possible[-1, 1]]
    for index in range(len(last)):
        last[index] = alpha[offsets[-2] + index]
    _share(last, len(last), maximise, 1.0)
    for step in range(length - 1, -1, -1):
        matrix, into = transitions[step % len(transitions)], counts[step % len(counts)]
        for node in range(possible[step, 0], possible[step, 1]):
            mass, gamma[step % 2, node] = gamma[step % 2, node], 0.0
            posteriors[step, states[node]] += mass
            if mass < 1e-30 or not step:
                continue
            first, count = _arrivals(graph, alpha, matrix, step, node, terms)
            _share(terms, count, maximise, mass)
            for source in range(first, first + count):
                gamma[1 - step % 2, source] += terms[source - first]
                into[states[source], states[node]] += terms[source - first]


def sums(
    graphs: list[BandGraph], scores: Tensor, transitions: Tensor, initial: Tensor, maximise: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Run both recursions on each sequence."""
    rows, matrices, start = (part.cpu().numpy() for part in (scores, transitions, initial))
    totals, posteriors, end = np.empty(len(graphs)), np.zeros_like(rows), 0
    counts = np.zeros((max(len(graphs), len(matrices)), *matrices.shape[1:]))
    for number, graph in enumerate(graphs):
        steps = slice(end, end := end + len(graph.possible))
        own, into = (
            (matrices[steps], counts[steps])
            if len(matrices) > 1
            else (matrices, counts[number, None])
        )
        nodes = tuple(part.numpy() for part in graph)
        scratch = np.empty(nodes[-1][-1]), np.empty(3 * len(start))
        totals[number] = _forward(nodes, rows[steps], own, start, maximise, *scratch)
        if totals[number] > -np.inf:
            gamma = np.zeros((2, len(graph.states)))
            _backward(nodes, own, maximise, *scratch, gamma, posteriors[steps], into)
    return torch.from_numpy(totals), torch.from_numpy(posteriors), torch.from_numpy(counts)
