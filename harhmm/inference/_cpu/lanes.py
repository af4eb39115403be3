"""The recursion of `scaled`, for a group of sequences with one in each vector lane.

Nothing is padded or summed across lanes, and each transition weight is read once for the group,
which makes this the faster form for a batch. Scratch arrays are [time, state, lane].
"""

import math

from harhmm._compile import helper, kernel
from harhmm.inference._cpu.rows import BLOCK, Array
from harhmm.inference._cpu.simd import (
    LANES,
    Vec,
    exp,
    full,
    item,
    keep_loops_short,
    load,
    log,
    maximum,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.tiles import (
    add_pair_tile,
    interleave,
    into_2,
    into_4,
    into_6,
    into_8,
    separate,
)


@helper
def seat(
    groups: Array,
    group: int,
    lengths: Array,
    emissions: Array,
    starts: Array,
    sizes: Array,
    numbers: Array,
) -> tuple[int, Vec]:
    """Note each lane's first emission and their number; returns the longest length, and all."""
    keep_loops_short()
    steps, states = emissions.shape[1:]
    for lane in range(LANES):
        sequence = groups[group, lane]
        length = lengths[sequence] if sequence >= 0 else 0
        starts[lane] = max(sequence, 0) * steps * states
        sizes[lane], numbers[lane] = length * states, length
    return lengths[groups[group, 0]], load(numbers, 0)


@helper
def _product(rows: Array, at: int, weights: Array, direction: int, states: int, out: Array) -> None:
    """`out = rows[at:] @ weights[direction]` in each lane."""
    keep_loops_short()
    for state in range(0, states, LANES):
        column = (direction * weights.shape[1] * LANES + state) * weights.shape[2]
        left = states - state
        if left > 6:
            into_8(weights, column, rows, at, states, out, state * LANES)
        elif left > 4:
            into_6(weights, column, rows, at, states, out, state * LANES)
        elif left > 2:
            into_4(weights, column, rows, at, states, out, state * LANES)
        else:
            into_2(weights, column, rows, at, states, out, state * LANES)


@helper
def _forward(
    emissions: Array, starts: Array, sizes: Array, lengths: Vec, steps: int, start: Array,
    weights: Array, likelihoods: Array, forward: Array, arriving: Array,
) -> Vec:  # fmt: skip
    """Fill `likelihoods` and `forward`, wrapping around if they are short; returns the scores."""
    keep_loops_short()
    states = emissions.shape[2]
    size = states * LANES
    score, scale = widen(full(forward, 0)), widen(full(forward, 1))
    factor, at = full(forward, 1), 0
    for time in range(steps):
        previous, at = at, at + size
        if time % BLOCK == 0:
            at = time % (len(forward) - LANES) * size
            for offset in range(0, min(BLOCK, steps - time) * states, LANES):
                to = at + offset * LANES
                interleave(emissions, starts, sizes, time * states + offset, likelihoods, to)
        if time == 0:
            for state in range(states):
                store(
                    likelihoods,
                    state * LANES,
                    load(likelihoods, state * LANES) + item(start, state),
                )
                store(arriving, state * LANES, factor)
        else:
            _product(forward, previous, weights, 0, states, arriving)
        top = full(forward, -math.inf)
        for lane in range(at, at + size, LANES):
            top = maximum(top, load(likelihoods, lane))
        mass = full(forward, 0)
        for lane in range(0, size, LANES):
            likelihood = exp(load(likelihoods, at + lane) - top)
            message = load(arriving, lane) * (likelihood * factor)
            store(likelihoods, at + lane, likelihood)
            store(forward, at + lane, message)
            mass = mass + message
        factor = full(forward, 1) / mass
        score = score + top
        scale = where(lengths > time, scale * mass, scale)
        if time & 3 == 3 or time == steps - 1:
            # `scale * 0` hands on a NaN, which `log` would lose.
            score = score + log(scale) + scale * 0
            scale = widen(full(forward, 1))
    return score


@helper
def _backward(
    posteriors: Array, starts: Array, sizes: Array, lengths: Vec, steps: int, weights: Array,
    likelihoods: Array, forward: Array, arriving: Array, smoothed: Array, pairs: Array,
) -> None:  # fmt: skip
    """Write the posteriors; unless `pairs` is empty, add the counts before their weights to it."""
    keep_loops_short()
    states = posteriors.shape[2]
    size = states * LANES
    one, zero = full(forward, 1), full(forward, 0)
    for time in range(steps - 1, -1, -1):
        at, row = time * size, time % BLOCK * size
        continues = lengths > time + 1
        if time < steps - 1:
            _product(likelihoods, at + size, weights, 1, states, arriving)
        overlap = mass = zero
        for lane in range(0, size, LANES):
            message = where(continues, load(arriving, lane), one)
            joint = message * load(forward, at + lane)
            message = message * load(likelihoods, at + lane)
            store(smoothed, row + lane, joint)
            store(likelihoods, at + lane, message)
            overlap, mass = overlap + joint, mass + message
        share, factor = one / overlap, one / mass
        pair_share = where(continues, share, zero)
        for lane in range(0, size, LANES):
            store(smoothed, row + lane, load(smoothed, row + lane) * share)
            store(likelihoods, at + lane, load(likelihoods, at + lane) * factor)
            store(forward, at + lane, load(forward, at + lane) * pair_share)
        if row == 0:
            for offset in range(0, min(BLOCK, steps - time) * states, LANES):
                separate(
                    posteriors, starts, sizes, time * states + offset, smoothed, offset * LANES
                )
            count = min(BLOCK, steps - 1 - time)
            for source in range(0, len(pairs), 4):
                for target in range(0, states, 2):
                    left, right = at + source * LANES, at + size + target * LANES
                    to = (source * len(pairs) + target) * LANES
                    add_pair_tile(
                        forward, left, likelihoods, right, size, count, pairs, to, len(pairs)
                    )


@kernel
def sweep(
    groups: Array,  # [group, lane]: sequences, longest first; -1 for an idle lane
    lengths: Array,  # [batch]
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [width], logs
    weights: Array,  # [direction, vector, state, lane]: the columns in panels
    scores: Array,  # [batch], float64: added to
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [batch, state, state]; or empty
    likelihoods: Array,  # scratch, like the rest: [whole blocks + LANES, state, lane]
    forward: Array,
    arriving: Array,  # [width, lane]
    smoothed: Array,  # [BLOCK + LANES, state, lane]
    pairs: Array,  # [width, width, lane], float64; or empty
    starts: Array,  # [lane] integers, like the next
    sizes: Array,
    numbers: Array,  # [lane], float64
) -> None:
    """Run forward, and backward if `posteriors` is not empty, over each group."""
    keep_loops_short()
    states = emissions.shape[2]
    for group in range(len(groups)):
        steps, ends = seat(groups, group, lengths, emissions, starts, sizes, numbers)
        score = _forward(
            emissions, starts, sizes, ends, steps, start, weights, likelihoods, forward, arriving
        )
        store(numbers, 0, score)
        if posteriors.size:
            for at in range(0, pairs.size, LANES):
                store(pairs, at, full(pairs, 0))
            _backward(
                posteriors,
                starts,
                sizes,
                ends,
                steps,
                weights,
                likelihoods,
                forward,
                arriving,
                smoothed,
                pairs,
            )
        for lane in range(LANES):
            member = groups[group, lane]
            if member >= 0:
                scores[member] += numbers[lane]
                for source in range(states if pairs.size else 0):
                    for target in range(states):
                        weight = weights[0, target // LANES, source, target % LANES]
                        counts[member, source, target] = pairs[source, target, lane] * weight
