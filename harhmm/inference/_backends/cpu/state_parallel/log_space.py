"""Forward-backward in float64 log space, for forbidden or very unlikely transitions.

With those, a path that has fallen any distance behind can still win. For a dense graph, each step
is a matrix product in probabilities; a vector of states whose result is close to underflow is
recomputed by a log-sum-exp over its edges. A sparse graph always uses the log-sum-exp.
"""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._jit.elementary import exp, log
from harhmm._jit.simd import (
    LANES,
    Vec,
    any_lane,
    full,
    gather,
    load,
    load_first,
    maximum,
    no_unrolling,
    reduce_max,
    reduce_sum,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.problem import SMOOTH, SMOOTH_AFTER_FIRST, STORE, TIME_BLOCK
from harhmm.inference._backends.cpu.state_parallel.rows import (
    LOWEST,
    add_outer_products,
    best_emission,
    unpad,
    vecmat,
)

_MIN_RELIABLE = 1e-150  # far above what `exp` flushes to zero
_NEGLIGIBLE = -40.0  # e^this is lost when added to 1


@helper
def _logsumexp(
    previous: Array, offset: int, sources: Array, scores: Array, low: int, high: int
) -> Vec:
    """Return the log-sum-exp over the edges into one vector of states, in a single pass."""
    no_unrolling()
    best = full(previous, -math.inf)
    total = full(previous, 1)
    for edge in range(low, high, LANES):
        term = gather(previous, offset, sources, edge) + load(scores, edge)
        peak = maximum(best, term)
        gap = where(term > best, best, term) - maximum(peak, LOWEST)
        if any_lane(gap > _NEGLIGIBLE):
            ratio = exp(gap)
            total = where(term > best, total * ratio + 1, total + ratio)
        else:
            total = where(term > best, 1, total)
        best = peak
    return best + log(total) if any_lane(total > 1) else best


@helper
def _normalise(rows: Array, offset: int, best: Vec) -> float:
    """Subtract a row's maximum, and return it."""
    no_unrolling()
    peak: float = reduce_max(best)
    for lane in range(offset, offset + rows.shape[-1], LANES):
        store(rows, lane, load(rows, lane) - max(peak, LOWEST))
    return peak


@helper
def _smooth(stored: Array, time: int, predicted: Array, offset: int, ratios: Array) -> None:
    """Turn a row of `predicted` into posteriors; `ratios` gets log(posteriors / predicted)."""
    no_unrolling()
    width, states = predicted.shape[-1], stored.shape[-1]
    best = full(predicted, -math.inf)
    for lane in range(0, width, LANES):
        other = load_first(stored, time * states + lane, states - lane, -math.inf)
        joint = other + load(predicted, offset + lane)
        store(ratios, offset + lane, other)
        store(predicted, offset + lane, joint)
        best = maximum(best, joint)
    peak = reduce_max(best)
    sums = full(predicted, 0)
    for lane in range(offset, offset + width, LANES):
        shifted = load(predicted, lane) - peak
        gamma = exp(shifted) if any_lane(shifted > 2 * _NEGLIGIBLE) else full(predicted, 0)
        store(predicted, lane, gamma)
        sums = sums + gamma
    total = reduce_sum(sums)
    log_total = peak + math.log(total)
    for lane in range(offset, offset + width, LANES):
        gamma = load(predicted, lane) * (1 / total)
        store(predicted, lane, where(gamma < 1e-35, 0, gamma))  # no denormals in float32
        store(ratios, lane, load(ratios, lane) - log_total)


@kernel
def run_passes(
    jobs: Array,  # [job, (sequence, direction, first, count, mode, is_first)]
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [width], logs
    weights: Array,  # [direction, state, width] probabilities; empty for a sparse graph
    bounds: Array,  # this and the next two: `graph.Edges`
    sources: Array,
    edge_scores: Array,
    carry: Array,  # [batch, direction, width]: the last log message of each direction
    scores: Array,  # [batch]: the logs of the forward scaling factors are added
    stored: Array,  # [batch or 1, time, state]
    posteriors: Array,  # [batch, time, state]
    counts: Array,  # [batch, direction, width, width], to be multiplied by the weights; or empty
    edge_counts: Array,  # [batch, edge]; or empty
    predicted: Array,  # scratch, like the next three: [TIME_BLOCK + 1, width]
    messages: Array,
    ratios: Array,
    probabilities: Array,
) -> None:
    """Run the forward and backward passes that `jobs` lists, in order."""
    no_unrolling()
    steps, states = emissions.shape[1:]
    width, dense = initial.size, weights.size > 0
    for job in range(len(jobs)):
        sequence, direction, mode = jobs[job, 0], jobs[job, 1], jobs[job, 4]
        time = sequence * steps + jobs[job, 2]
        remaining = jobs[job, 3]
        is_first = jobs[job, 5]
        step, slot = 1 - 2 * direction, 2 * sequence + direction
        first_counted = is_first | (mode == SMOOTH_AFTER_FIRST)
        shift = (sequence % len(stored) - sequence) * steps
        score, checksum = 0.0, full(messages, 0)  # the sum of the emissions reveals NaN and +inf
        while remaining > 0:
            count = min(remaining, TIME_BLOCK)
            for lane in range(0, width, LANES):
                store(messages, lane, load(carry, slot * width + lane))
            for row in range(count):
                offset, now = row * width, time + row * step
                if dense:
                    for lane in range(offset, offset + width, LANES):
                        store(probabilities, lane, exp(load(messages, lane)))
                    vecmat((), probabilities, offset, weights, direction, predicted)
                best, peak = full(messages, -math.inf), best_emission(emissions, now)
                for vector in range(width // LANES):
                    lane = vector * LANES
                    emission = load_first(emissions, now * states + lane, states - lane, -math.inf)
                    linear = load_first(predicted, offset + lane, states - lane, 1)
                    if is_first:
                        message = full(messages, 0)
                    elif dense and not any_lane(linear < _MIN_RELIABLE):
                        message = log(linear)
                    else:
                        low, high = bounds[direction, vector], bounds[direction, vector + 1]
                        message = _logsumexp(messages, offset, sources, edge_scores, low, high)
                    store(predicted, offset + lane, message)
                    message = message + (widen(emission) - peak)
                    if now == sequence * steps and direction == 0:
                        message = message + load(initial, lane)
                    store(messages, offset + width + lane, message)
                    best, checksum = maximum(best, message), checksum + emission
                score += peak + _normalise(messages, offset + width, best)
                is_first = 0
                if mode >= SMOOTH:
                    _smooth(stored, now + shift, predicted, offset, ratios)
            for lane in range(0, width, LANES):
                store(carry, slot * width + lane, load(messages, count * width + lane))
            if mode == STORE:
                unpad((), messages, 1, count, step, stored, time + shift)
            if mode >= SMOOTH:
                unpad((), predicted, 0, count, step, posteriors, time)
            if mode >= SMOOTH and edge_counts.size:
                for offset in range(first_counted * width, count * width, width):
                    for vector in range(width // LANES):
                        lane = offset + vector * LANES
                        ratio = load(ratios, lane)
                        if dense and not any_lane(ratio > -math.log(_MIN_RELIABLE)):
                            store(ratios, lane, exp(ratio))
                            continue
                        store(ratios, lane, full(ratios, 0))
                        if not any_lane(load(predicted, lane) > 0):
                            continue
                        low, high = bounds[direction, vector], bounds[direction, vector + 1]
                        for edge in range(low, high, LANES):
                            term = gather(messages, offset, sources, edge) + load(edge_scores, edge)
                            to = sequence * sources.size + edge
                            store(edge_counts, to, load(edge_counts, to) + exp(term + ratio))
                if dense:
                    add_outer_products(probabilities, ratios, first_counted, count, counts, slot)
            time = time + step * count
            remaining = remaining - count
            first_counted = 0
        if direction == 0:
            scores[sequence] += score if reduce_sum(checksum) < math.inf else math.nan
