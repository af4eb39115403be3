"""Forward-backward in probabilities, for graphs in which every transition is likely enough.

If no transition is below p times the largest, each state is reached with a share of at least p at
every step. Flushing an emission below e times the step's best then changes the likelihood by a
share of at most e / p^2 for each state, whatever comes later. `graph.MIXING` keeps that below
rounding.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.elementary import exp
from harhmm._vectors.simd import (
    LANES,
    full,
    keep_loops_short,
    lane_max,
    lane_sum,
    load,
    load_first,
    maximum,
    store,
)
from harhmm.inference._cpu.rows import (
    BLOCK,
    COMBINE,
    COMBINE_AFTER_FIRST,
    KEEP,
    Array,
    Fixed,
    add_outer_products,
    product,
    row_width,
    unpad,
)


@helper
def _exponentiate(
    fixed: Fixed,
    emissions: Array,
    time: int,
    step: int,
    count: int,
    start: Array,
    first: int,
    out: Array,
) -> float:
    """Rows 1.. of `out` become e^(emission - the step's best); returns the sum of those bests."""
    if len(fixed) == 0:
        keep_loops_short()
    width, states = row_width(fixed, out), emissions.shape[-1]
    total = 0.0
    for row in range(1, count + 1):
        best = full(out, -math.inf)
        for lane in range(0, width, LANES):
            scores = load_first(emissions, time * states + lane, states - lane, -math.inf)
            if time == first:
                scores = scores + load(start, lane)
            best = maximum(best, scores)
            store(out, row * width + lane, scores)
        top = lane_max(best)
        for lane in range(0, width, LANES):
            store(out, row * width + lane, load(out, row * width + lane) - top)
        total += top
        time += step
    for lane in range(width, (count + 1) * width, LANES):
        store(out, lane, exp(load(out, lane)))
    return total


@helper
def _recurse(
    fixed: Fixed,
    weights: Array,
    direction: int,
    row: int,
    count: int,
    arriving: Array,
    leaving: Array,
) -> float:
    """Turn the emissions in `leaving[row + 1:]` into messages; returns the log of the scaling."""
    if len(fixed) == 0:
        keep_loops_short()
    width = row_width(fixed, leaving)
    log_scale, scale = 0.0, 1.0
    mass = full(leaving, 0)
    for lane in range(0, width, LANES):
        mass = mass + load(leaving, row * width + lane)
    for at in range(row * width, count * width, width):
        # The last row's mass scales this one, so the division runs beside the product.
        total = lane_sum(mass)
        factor = leaving.dtype.type(1) / total
        product(fixed, leaving, at, weights, direction, arriving)
        mass = full(leaving, 0)
        for lane in range(0, width, LANES):
            message = load(arriving, at + lane) * (load(leaving, at + width + lane) * factor)
            store(leaving, at + width + lane, message)
            mass = mass + message
        scale *= total
        if not 1e-200 < scale < 1e200:
            log_scale, scale = log_scale + math.log(scale), 1.0
    return log_scale + math.log(scale)


@helper
def _combine(
    fixed: Fixed, kept: Array, time: int, step: int, count: int, arriving: Array, ratios: Array
) -> None:
    """`arriving` becomes the posteriors, and `ratios` the posteriors divided by it."""
    if len(fixed) == 0:
        keep_loops_short()
    width, states = row_width(fixed, arriving), kept.shape[-1]
    for at in range(0, count * width, width):
        mass = full(arriving, 0)
        for lane in range(0, width, LANES):
            other = load_first(kept, time * states + lane, states - lane, 0)
            store(ratios, at + lane, other)
            mass = mass + other * load(arriving, at + lane)
        factor = arriving.dtype.type(1) / lane_sum(mass)
        for lane in range(0, width, LANES):
            ratio = load(ratios, at + lane) * factor
            store(ratios, at + lane, ratio)
            store(arriving, at + lane, ratio * load(arriving, at + lane))
        time += step


@kernel
def sweep(
    fixed: Fixed,
    jobs: Array,  # [job, (sequence, direction, first, count, mode, fresh)]
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [width], logs
    weights: Array,  # [direction, state, width]
    carried: Array,  # [batch, direction, width]: the message that each direction left off with
    scores: Array,  # [batch], float64: the logs of the forward scalings are added
    posteriors: Array,  # [batch, time, state]; holds the kept messages meanwhile
    counts: Array,  # [batch, direction, width, width], to be multiplied by the weights; or empty
    arriving: Array,  # scratch, like the next two: [BLOCK + 1, width]
    leaving: Array,
    ratios: Array,
) -> None:
    """Run the sweeps that `jobs` lists, in order."""
    steps, width = emissions.shape[1], row_width(fixed, start)
    for job in range(len(jobs)):
        sequence, direction, mode = jobs[job, 0], jobs[job, 1], jobs[job, 4]
        time = sequence * steps + jobs[job, 2]
        left = jobs[job, 3]
        fresh = jobs[job, 5]
        step, slot = 1 - 2 * direction, 2 * sequence + direction
        uncounted = fresh | (mode == COMBINE_AFTER_FIRST)
        while left > 0:
            count = min(left, BLOCK)
            score = _exponentiate(
                fixed, emissions, time, step, count, start, sequence * steps, leaving
            )
            for lane in range(0, width, LANES):
                store(leaving, lane, load(carried, slot * width + lane))
                store(arriving, lane, full(arriving, 1))
            score += _recurse(fixed, weights, direction, fresh, count, arriving, leaving)
            for lane in range(0, width, LANES):
                store(carried, slot * width + lane, load(leaving, count * width + lane))
            if direction == 0:
                scores[sequence] += score
            if mode >= COMBINE:
                _combine(fixed, posteriors, time, step, count, arriving, ratios)
            if mode >= KEEP:
                kept = mode == KEEP
                unpad(
                    fixed,
                    leaving if kept else arriving,
                    1 if kept else 0,
                    count,
                    step,
                    posteriors,
                    time,
                )
            if mode >= COMBINE and counts.size:
                add_outer_products(leaving, ratios, uncounted, count, counts, slot)
            time = time + step * count
            left = left - count
            fresh = 0
            uncounted = 0
