"""Viterbi. Ties go to the lowest state."""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.simd import (
    LANES,
    Vec,
    full,
    gather,
    item,
    lane_sum,
    load,
    load_first,
    maximum,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.rows import Array


@helper
def _best_of_all(previous: Array, at: int, transition: Array, lane: int) -> tuple[Vec, Vec]:
    states, width = transition.shape
    best = load(transition, lane) + item(previous, at)
    source = candidate = full(previous, 0)
    for state in range(1, states):
        term = load(transition, state * width + lane) + item(previous, at + state)
        candidate = candidate + 1
        # Candidates rise, so a maximum keeps the last improvement: cheaper than a blend.
        source = maximum(source, where(term > best, candidate, full(previous, 0)))
        best = maximum(term, best)
    return best, source


@helper
def _best_edge(
    previous: Array, at: int, sources: Array, scores: Array, numbers: Array, low: int, high: int
) -> tuple[Vec, Vec]:
    best, source = full(previous, -math.inf), full(previous, 0)
    for edge in range(low, high, LANES):
        term = gather(previous, at, sources, edge) + load(scores, edge)
        source = where(term > best, load(numbers, edge), source)
        best = maximum(term, best)
    return best, source


@kernel
def decode(
    sequences: Array,  # those to decode
    lengths: Array,  # [batch]
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [width], logs
    transition: Array,  # [state, width], logs; empty for a sparse graph
    bounds: Array,  # this and the next two: `graph.Edges`
    sources: Array,
    edge_scores: Array,
    numbers: Array,  # `sources` in float64
    paths: Array,  # [batch, time]
    scores: Array,  # [batch]
    pointers: Array,  # scratch: [time, width]
    rows: Array,  # scratch: [2, width]
) -> None:
    """Write the best path and its score for each of `sequences`."""
    steps, states = emissions.shape[1:]
    width = start.size
    for index in range(len(sequences)):
        sequence = sequences[index]
        length, seen = lengths[sequence], full(rows, 0)
        for time in range(length):
            old, new = (~time & 1) * width, (time & 1) * width
            for vector in range(width // LANES):
                lane = vector * LANES
                if time == 0:
                    best, source = load(start, lane), full(rows, 0)
                elif transition.size:
                    best, source = _best_of_all(rows, old, transition, lane)
                else:
                    low, high = bounds[0, vector], bounds[0, vector + 1]
                    best, source = _best_edge(rows, old, sources, edge_scores, numbers, low, high)
                at = (sequence * steps + time) * states + lane
                emission = widen(load_first(emissions, at, states - lane, 0))
                store(rows, new + lane, best + emission)
                store(pointers, time * width + lane, source)
                seen = seen + emission
        last, state = (~length & 1) * width, 0
        for other in range(1, states):
            if item(rows, last + other) > item(rows, last + state):
                state = other
        scores[sequence] = item(rows, last + state) if lane_sum(seen) < math.inf else math.nan
        for time in range(length - 1, -1, -1):
            paths[sequence, time] = state
            state = item(pointers, time * width + state)
