"""Viterbi. Ties go to the lowest state."""

import math

from harhmm._compile import helper, kernel
from harhmm.inference._cpu.lanes import seat
from harhmm.inference._cpu.rows import BLOCK, Array
from harhmm.inference._cpu.simd import (
    LANES,
    Vec,
    full,
    gather,
    item,
    keep_loops_short,
    lane_sum,
    load,
    load_first,
    maximum,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.tiles import interleave

_LOWEST = -1e30  # stands in for a maximum of -inf, which cannot be subtracted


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


@helper
def _step_in_lanes(
    bounds: Array, sources: Array, edges: Array, rows: Array, old: int, state: int
) -> tuple[Vec, Vec]:
    keep_loops_short()
    best, source = full(rows, -math.inf), full(rows, 0)
    for edge in range(item(bounds, state), item(bounds, state + 1), 2):
        first = load(rows, old + item(sources, edge)) + item(edges, 2 * edge)
        second = load(rows, old + item(sources, edge + 1)) + item(edges, 2 * edge + 2)
        which = where(
            second > first, item(edges, 2 * edge + 3), full(rows, item(edges, 2 * edge + 1))
        )
        term = maximum(second, first)
        source = where(term > best, which, source)
        best = maximum(term, best)
    return best, source


@helper
def _trace_lanes(
    members: Array, lengths: Array, states: Array, pointers: Array, paths: Array
) -> None:
    """Follow the pointers back from `states`. The lanes take turns, so that their loads overlap."""
    size = pointers.shape[1] * LANES
    steps = paths.shape[1]
    flat = paths.flat
    for time in range(lengths[0] - 1, -1, -1):
        for lane in range(LANES):
            if time < item(lengths, lane):
                state = item(states, lane)
                flat[item(members, lane) * steps + time] = state
                states[lane] = item(pointers, time * size + state * LANES + lane)


@kernel
def decode_in_lanes(
    groups: Array,  # [group, lane]: sequences, longest first; -1 for an idle lane
    lengths: Array,  # [batch]
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [width], logs
    bounds: Array,  # this and the next two: `graph.edge_pairs`
    sources: Array,
    edges: Array,
    paths: Array,  # [batch, time]
    scores: Array,  # [batch]
    pointers: Array,  # scratch, like the rest: [time, state, lane]
    rows: Array,  # [2, state, lane], in the type of `start` and `edges`
    block: Array,  # [BLOCK + LANES, state, lane], like the emissions
    starts: Array,  # [lane] integers, like the next
    sizes: Array,
    numbers: Array,  # [lane], float64
) -> None:
    """As `decode`, with a sequence in each lane. Each step drops the last one's best score."""
    keep_loops_short()
    states = emissions.shape[2]
    size = states * LANES
    for group in range(len(groups)):
        steps, ends = seat(groups, group, lengths, emissions, starts, sizes, numbers)
        seen = top = full(rows, 0)
        score = widen(top)
        for time in range(steps):
            old, new, at = (~time & 1) * size, (time & 1) * size, time % BLOCK * size
            if at == 0:
                for offset in range(0, min(BLOCK, steps - time) * states, LANES):
                    interleave(
                        emissions, starts, sizes, time * states + offset, block, offset * LANES
                    )
            dropped = where(ends > time, top, full(rows, 0))
            top = full(rows, _LOWEST)
            for state in range(states):
                lane = state * LANES
                if time == 0:
                    best, source = full(rows, item(start, state)), full(rows, 0)
                else:
                    best, source = _step_in_lanes(bounds, sources, edges, rows, old, state)
                emission = load(block, at + lane)
                best = where(ends > time, best - dropped + emission, load(rows, old + lane))
                store(rows, new + lane, best)
                store(pointers, time * size + lane, source)
                seen, top = seen + emission, maximum(best, top)
            score = score + dropped
        best, source = full(rows, -math.inf), full(rows, 0)
        for state in range(states):
            term = load(rows, (~steps & 1) * size + state * LANES)
            source = where(term > best, state, source)
            best = maximum(term, best)
        store(numbers, 0, where(seen < math.inf, score + best, score * math.nan))
        store(starts, 0, source)
        for lane in range(LANES):
            member = groups[group, lane]
            sizes[lane] = lengths[member] if member >= 0 else 0
            if member >= 0:
                scores[member] = numbers[lane]
        _trace_lanes(groups[group], sizes, starts, pointers, paths)
