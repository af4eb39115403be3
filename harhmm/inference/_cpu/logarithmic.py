"""Forward-backward in float64 logs, for graphs with forbidden or very unlikely transitions.

There a path that has fallen any distance behind can still win. A dense graph takes each step as a
product in probabilities, and redoes, edge by edge in logs, the vectors of states that the product
reached too faintly to be trusted. A sparse graph goes edge by edge at once.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.elementary import exp, log
from harhmm._vectors.simd import (
    LANES,
    Vec,
    anywhere,
    full,
    gather,
    keep_loops_short,
    lane_max,
    lane_sum,
    load,
    load_first,
    maximum,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.rows import (
    BLOCK,
    COMBINE,
    COMBINE_AFTER_FIRST,
    KEEP,
    Array,
    add_outer_products,
    product,
    unpad,
)

_FAINT = 1e-150  # far above what `exp` flushes
_NEGLIGIBLE = -40.0  # e^this is lost when added to 1
_LOWEST = -1.7e308  # stands in for a maximum of -inf, which cannot be subtracted


@helper
def _over_edges(
    previous: Array, at: int, sources: Array, scores: Array, low: int, high: int
) -> Vec:
    """The log-sum-exp over the edges into one vector of states, kept as a maximum and a sum."""
    keep_loops_short()
    best = full(previous, -math.inf)
    total = full(previous, 1)
    for edge in range(low, high, LANES):
        term = gather(previous, at, sources, edge) + load(scores, edge)
        top = maximum(best, term)
        gap = where(term > best, best, term) - maximum(top, _LOWEST)
        if anywhere(gap > _NEGLIGIBLE):
            ratio = exp(gap)
            total = where(term > best, total * ratio + 1, total + ratio)
        else:
            total = where(term > best, 1, total)
        best = top
    return best + log(total) if anywhere(total > 1) else best


@helper
def _normalise(rows: Array, at: int, best: Vec) -> float:
    """Subtract a row's maximum, and return it."""
    keep_loops_short()
    top: float = lane_max(best)
    for lane in range(at, at + rows.shape[-1], LANES):
        store(rows, lane, load(rows, lane) - max(top, _LOWEST))
    return top


@helper
def _combine(kept: Array, time: int, arriving: Array, at: int, ratios: Array) -> None:
    """One row of `arriving` becomes the posteriors, and of `ratios` log(posteriors / arriving)."""
    keep_loops_short()
    width, states = arriving.shape[-1], kept.shape[-1]
    best = full(arriving, -math.inf)
    for lane in range(0, width, LANES):
        other = load_first(kept, time * states + lane, states - lane, -math.inf)
        joint = other + load(arriving, at + lane)
        store(ratios, at + lane, other)
        store(arriving, at + lane, joint)
        best = maximum(best, joint)
    top = lane_max(best)
    mass = full(arriving, 0)
    for lane in range(at, at + width, LANES):
        shifted = load(arriving, lane) - top
        share = exp(shifted) if anywhere(shifted > 2 * _NEGLIGIBLE) else full(arriving, 0)
        store(arriving, lane, share)
        mass = mass + share
    total = lane_sum(mass)
    log_total = top + math.log(total)
    for lane in range(at, at + width, LANES):
        share = load(arriving, lane) * (1 / total)
        store(arriving, lane, where(share < 1e-35, 0, share))  # no denormals in float32
        store(ratios, lane, load(ratios, lane) - log_total)


@kernel
def sweep(
    jobs: Array,  # [job, (sequence, direction, first, count, mode, fresh)]
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [width], logs
    weights: Array,  # [direction, state, width] probabilities; empty for a sparse graph
    bounds: Array,  # this and the next two: `graph.Edges`
    sources: Array,
    edge_scores: Array,
    carried: Array,  # [batch, direction, width]: the log message that each direction left off with
    scores: Array,  # [batch]: the forward scalings are added
    kept: Array,  # [batch or 1, time, state]
    posteriors: Array,  # [batch, time, state]
    counts: Array,  # [batch, direction, width, width], to be multiplied by the weights; or empty
    edge_counts: Array,  # [batch, edge]; or empty
    arriving: Array,  # scratch, like the next three: [BLOCK + 1, width]
    leaving: Array,
    ratios: Array,
    shares: Array,
) -> None:
    """Run the sweeps that `jobs` lists, in order."""
    keep_loops_short()
    steps, states = emissions.shape[1:]
    width, dense = start.size, weights.size > 0
    for job in range(len(jobs)):
        sequence, direction, mode = jobs[job, 0], jobs[job, 1], jobs[job, 4]
        time = sequence * steps + jobs[job, 2]
        left = jobs[job, 3]
        fresh = jobs[job, 5]
        step, slot = 1 - 2 * direction, 2 * sequence + direction
        uncounted = fresh | (mode == COMBINE_AFTER_FIRST)
        shift = (sequence % len(kept) - sequence) * steps
        score, seen = 0.0, full(leaving, 0)
        while left > 0:
            count = min(left, BLOCK)
            for lane in range(0, width, LANES):
                store(leaving, lane, load(carried, slot * width + lane))
            for row in range(count):
                at, now = row * width, time + row * step
                if dense:
                    for lane in range(at, at + width, LANES):
                        store(shares, lane, exp(load(leaving, lane)))
                    product((), shares, at, weights, direction, arriving)
                best = full(leaving, -math.inf)
                for vector in range(width // LANES):
                    lane = vector * LANES
                    emission = load_first(emissions, now * states + lane, states - lane, -math.inf)
                    reached = load_first(arriving, at + lane, states - lane, 1)
                    if fresh:
                        message = full(leaving, 0)
                    elif dense and not anywhere(reached < _FAINT):
                        message = log(reached)
                    else:
                        low, high = bounds[direction, vector], bounds[direction, vector + 1]
                        message = _over_edges(leaving, at, sources, edge_scores, low, high)
                    store(arriving, at + lane, message)
                    message = message + widen(emission)
                    if now == sequence * steps and direction == 0:
                        message = message + load(start, lane)
                    store(leaving, at + width + lane, message)
                    best, seen = maximum(best, message), seen + emission
                score += _normalise(leaving, at + width, best)
                fresh = 0
                if mode >= COMBINE:
                    _combine(kept, now + shift, arriving, at, ratios)
            for lane in range(0, width, LANES):
                store(carried, slot * width + lane, load(leaving, count * width + lane))
            if mode == KEEP:
                unpad((), leaving, 1, count, step, kept, time + shift)
            if mode >= COMBINE:
                unpad((), arriving, 0, count, step, posteriors, time)
            if mode >= COMBINE and edge_counts.size:
                for at in range(uncounted * width, count * width, width):
                    for vector in range(width // LANES):
                        lane = at + vector * LANES
                        ratio = load(ratios, lane)
                        if dense and not anywhere(ratio > -math.log(_FAINT)):
                            store(ratios, lane, exp(ratio))
                            continue
                        store(ratios, lane, full(ratios, 0))
                        if not anywhere(load(arriving, lane) > 0):
                            continue
                        low, high = bounds[direction, vector], bounds[direction, vector + 1]
                        for edge in range(low, high, LANES):
                            term = gather(leaving, at, sources, edge) + load(edge_scores, edge)
                            to = sequence * sources.size + edge
                            store(edge_counts, to, load(edge_counts, to) + exp(term + ratio))
                if dense:
                    add_outer_products(shares, ratios, uncounted, count, counts, slot)
            time = time + step * count
            left = left - count
            uncounted = 0
        if direction == 0:
            scores[sequence] += score if lane_sum(seen) < math.inf else math.nan
