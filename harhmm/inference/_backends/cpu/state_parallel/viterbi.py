"""Viterbi in float64, vectorised over the target states. Ties go to the lowest state."""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._jit.simd import (
    LANES,
    Vec,
    full,
    gather,
    item,
    load,
    load_first,
    maximum,
    reduce_max,
    reduce_sum,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.problem import MAX_DRIFT
from harhmm.inference._backends.cpu.state_parallel.rows import best_emission


@helper
def _best_dense(previous: Array, offset: int, transition: Array, lane: int) -> tuple[Vec, Vec]:
    states, width = transition.shape
    best = load(transition, lane) + item(previous, offset)
    source = candidate = full(previous, 0)
    for state in range(1, states):
        term = load(transition, state * width + lane) + item(previous, offset + state)
        candidate = candidate + 1
        # Candidates rise, so a maximum keeps the last improvement, and is cheaper than a blend.
        source = maximum(source, where(term > best, candidate, full(previous, 0)))
        best = maximum(term, best)
    return best, source


@helper
def _best_sparse(
    previous: Array, offset: int, sources: Array, scores: Array, source_ids: Array, low: int,
    high: int,
) -> tuple[Vec, Vec]:  # fmt: skip
    best, source = full(previous, -math.inf), full(previous, 0)
    for edge in range(low, high, LANES):
        term = gather(previous, offset, sources, edge) + load(scores, edge)
        source = where(term > best, load(source_ids, edge), source)
        best = maximum(term, best)
    return best, source


@helper
def _copy_matrix(matrices: Array, index: int, out: Array) -> None:
    states, width = out.shape
    for source in range(states):
        for lane in range(0, width, LANES):
            offset = (index * states + source) * states + lane
            store(
                out, source * width + lane, load_first(matrices, offset, states - lane, -math.inf)
            )


@kernel
def decode(
    sequences: Array,  # those to decode
    lengths: Array,  # [batch]
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [width], logs
    transition: Array,  # [state, width], logs; empty for a sparse graph
    varying: Array,  # [batch, time - 1 or 1, from, to], copied to `transition` in turn; or empty
    bounds: Array,  # this and the next two: `graph.Edges`
    sources: Array,
    edge_scores: Array,
    source_ids: Array,  # `sources` in float64
    paths: Array,  # [batch, time]
    scores: Array,  # [batch]
    backpointers: Array,  # scratch: [time, width]
    delta: Array,  # scratch: [2, width]
) -> None:
    """Write the best path and its score for each of `sequences`."""
    steps, states = emissions.shape[1:]
    width = initial.size
    for index in range(len(sequences)):
        sequence = sequences[index]
        length, checksum, score = lengths[sequence], full(delta, 0), 0.0
        for time in range(length):
            old, new = (~time & 1) * width, (time & 1) * width
            if 0 < time <= varying.shape[1]:
                _copy_matrix(varying, sequence * varying.shape[1] + time - 1, transition)
            peak, top = best_emission(emissions, sequence * steps + time), full(delta, -math.inf)
            for vector in range(width // LANES):
                lane = vector * LANES
                if time == 0:
                    best, source = load(initial, lane), full(delta, 0)
                elif transition.size:
                    best, source = _best_dense(delta, old, transition, lane)
                else:
                    low, high = bounds[0, vector], bounds[0, vector + 1]
                    best, source = _best_sparse(
                        delta, old, sources, edge_scores, source_ids, low, high
                    )
                offset = (sequence * steps + time) * states + lane
                emission = widen(load_first(emissions, offset, states - lane, -math.inf))
                best = best + (emission - peak)
                store(delta, new + lane, best)
                store(backpointers, time * width + lane, source)
                checksum, top = checksum + emission, maximum(best, top)
            score, drift = score + peak, reduce_max(top)
            if MAX_DRIFT < abs(drift) < math.inf:
                score += drift
                for lane in range(new, new + width, LANES):
                    store(delta, lane, load(delta, lane) - drift)
        last, state = (~length & 1) * width, 0
        for other in range(1, states):
            if item(delta, last + other) > item(delta, last + state):
                state = other
        scores[sequence] = (
            score + item(delta, last + state) if reduce_sum(checksum) < math.inf else math.nan
        )
        for time in range(length - 1, -1, -1):
            paths[sequence, time] = state
            state = item(backpointers, time * width + state)
