"""Forward-backward in scaled probabilities, for transitions that meet the mixing condition.

If no transition is below p times the largest, each state's predicted probability is at least about
p at every step. Flushing to zero an emission below e times the step's maximum then changes the
likelihood by a fraction of at most e / p^2 per state, whatever follows. `MIXING_BOUND` keeps that
below rounding.
"""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._jit.elementary import exp
from harhmm._jit.simd import (
    LANES,
    full,
    load,
    load_first,
    maximum,
    no_unrolling,
    reduce_max,
    reduce_sum,
    store,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.problem import SMOOTH, SMOOTH_AFTER_FIRST, STORE, TIME_BLOCK
from harhmm.inference._backends.cpu.state_parallel.rows import (
    StaticWidth,
    add_outer_products,
    row_width,
    unpad,
    vecmat,
)


@helper
def exponentiate(
    static: StaticWidth, emissions: Array, time: int, step: int, count: int, initial: Array,
    first: int, out: Array,
) -> float:  # fmt: skip
    """Write e^(emission - its step's maximum) from row 1 of `out` on; return the maxima's sum."""
    if len(static) == 0:
        no_unrolling()
    width, states = row_width(static, out), emissions.shape[-1]
    total = 0.0
    for row in range(1, count + 1):
        best = full(out, -math.inf)
        for lane in range(0, width, LANES):
            scores = load_first(emissions, time * states + lane, states - lane, -math.inf)
            best = maximum(best, scores)
            store(out, row * width + lane, scores)
        peak = reduce_max(best)
        if time == first:  # added to large emissions, the initial scores would be rounded away
            best = full(out, -math.inf)
            for lane in range(0, width, LANES):
                scores = load(out, row * width + lane) - peak + load(initial, lane)
                best = maximum(best, scores)
                store(out, row * width + lane, scores)
            total += peak
            peak = reduce_max(best)
        for lane in range(0, width, LANES):
            store(out, row * width + lane, load(out, row * width + lane) - peak)
        total += peak
        time += step
    for lane in range(width, (count + 1) * width, LANES):
        store(out, lane, exp(load(out, lane)))
    return total


@helper
def _recurse(
    static: StaticWidth, weights: Array, matrix: int, row: int, count: int, predicted: Array,
    messages: Array,
) -> float:  # fmt: skip
    """Turn the emissions in `messages[row + 1:]` into messages; return the log scaling factor."""
    if len(static) == 0:
        no_unrolling()
    width = row_width(static, messages)
    log_scale, scale = 0.0, 1.0
    sums = full(messages, 0)
    for lane in range(0, width, LANES):
        sums = sums + load(messages, row * width + lane)
    for offset in range(row * width, count * width, width):
        # The scaling factor comes from the previous step, so its division overlaps the product.
        total = reduce_sum(sums)
        factor = messages.dtype.type(1) / total
        vecmat(static, messages, offset, weights, matrix, predicted)
        sums = full(messages, 0)
        for lane in range(0, width, LANES):
            emission = load(messages, offset + width + lane) * factor
            message = load(predicted, offset + lane) * emission
            store(messages, offset + width + lane, message)
            sums = sums + message
        scale *= total
        if not 1e-200 < scale < 1e200:
            log_scale, scale = log_scale + math.log(scale), 1.0
    return log_scale + math.log(scale)


@helper
def _smooth(
    static: StaticWidth, stored: Array, time: int, step: int, count: int, predicted: Array,
    ratios: Array,
) -> None:  # fmt: skip
    """Turn `predicted` into the posteriors; `ratios` gets posteriors / predicted."""
    if len(static) == 0:
        no_unrolling()
    width, states = row_width(static, predicted), stored.shape[-1]
    for offset in range(0, count * width, width):
        sums = full(predicted, 0)
        for lane in range(0, width, LANES):
            other = load_first(stored, time * states + lane, states - lane, 0)
            store(ratios, offset + lane, other)
            sums = sums + other * load(predicted, offset + lane)
        factor = predicted.dtype.type(1) / reduce_sum(sums)
        for lane in range(0, width, LANES):
            ratio = load(ratios, offset + lane) * factor
            store(ratios, offset + lane, ratio)
            store(predicted, offset + lane, ratio * load(predicted, offset + lane))
        time += step


@kernel
def run_passes(
    static: StaticWidth,
    jobs: Array,  # [job, (sequence, direction, first, count, mode, is_first)]
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [width], logs
    weights: Array,  # [(batch or 1) * direction, state, width]
    carry: Array,  # [batch, direction, width]: the last message of each direction
    scores: Array,  # [batch], float64: the logs of the forward scaling factors are added
    posteriors: Array,  # [batch, time, state]; holds the stored messages meanwhile
    counts: Array,  # [batch, direction, width, width], to be multiplied by the weights; or empty
    predicted: Array,  # scratch, like the next two: [TIME_BLOCK + 1, width]
    messages: Array,
    ratios: Array,
) -> None:
    """Run the forward and backward passes that `jobs` lists, in order."""
    steps, width = emissions.shape[1], row_width(static, initial)
    for job in range(len(jobs)):
        sequence, direction, mode = jobs[job, 0], jobs[job, 1], jobs[job, 4]
        time = sequence * steps + jobs[job, 2]
        remaining = jobs[job, 3]
        is_first = jobs[job, 5]
        step, slot = 1 - 2 * direction, 2 * sequence + direction
        matrix = slot % len(weights)
        first_counted = is_first | (mode == SMOOTH_AFTER_FIRST)
        while remaining > 0:
            count = min(remaining, TIME_BLOCK)
            score = exponentiate(
                static, emissions, time, step, count, initial, sequence * steps, messages
            )
            for lane in range(0, width, LANES):
                store(messages, lane, load(carry, slot * width + lane))
                store(predicted, lane, full(predicted, 1))
            score += _recurse(static, weights, matrix, is_first, count, predicted, messages)
            for lane in range(0, width, LANES):
                store(carry, slot * width + lane, load(messages, count * width + lane))
            if direction == 0:
                scores[sequence] += score
            if mode >= SMOOTH:
                _smooth(static, posteriors, time, step, count, predicted, ratios)
            if mode >= STORE:
                storing = mode == STORE
                rows = messages if storing else predicted
                unpad(static, rows, 1 if storing else 0, count, step, posteriors, time)
            if mode >= SMOOTH and counts.size:
                add_outer_products(messages, ratios, first_counted, count, counts, slot)
            time = time + step * count
            remaining = remaining - count
            is_first = 0
            first_counted = 0
