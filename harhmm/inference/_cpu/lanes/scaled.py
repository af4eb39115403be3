"""Forward-backward in scaled probabilities, on the terms that `_cpu.scaled` explains.

A message is scaled by the mass of the one before, so that the division runs beside the product.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.elementary import exp, log
from harhmm._vectors.simd import (
    Vec,
    full_lanes,
    item,
    keep_loops_short,
    lanes_of,
    load_lanes,
    maximum,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.lanes.steps import (
    add_start,
    field,
    fill,
    if_kept,
    note_scores,
    note_seams,
    read_block,
    sum_over_sources,
    write_block,
)
from harhmm.inference._cpu.lanes.tiles import PAIR_COLUMNS, PAIR_ROWS, PIECE, SIZE, add_pair_tile
from harhmm.inference._cpu.rows import BLOCK, Array

_COUNTED_TOGETHER = 64 * BLOCK  # steps; sums of sums keep float32 precise
PITCH = BLOCK + 1  # so that the states' rows do not compete for the same lines of the cache


@helper
def _exponentiate(rows: Array, first: int, count: int, size: int) -> Vec:
    """`count` rows become e^(emission - the step's best); returns the sum of those bests."""
    keep_loops_short()
    lanes, total = lanes_of(rows), widen(full_lanes(rows, 0))
    for at in range(first, first + count * size, size):
        top = full_lanes(rows, -math.inf)
        for place in range(at, at + size, lanes):
            top = maximum(top, load_lanes(rows, place))
        for place in range(at, at + size, lanes):
            store(rows, place, exp(load_lanes(rows, place) - top))
        total = total + top
    return total


@helper
def _forward(
    seats: Array, emissions: Array, start: Array, tiles: Array, sources: Array, weights: Array,
    seams: Array, nodes: Array, likelihoods: Array, forward: Array,
) -> Vec:  # fmt: skip
    """Fill `likelihoods` and `forward`, wrapping around if they are short; returns the scores."""
    keep_loops_short()
    states, lanes = len(start), lanes_of(nodes)
    steps, size, sizes = seats[SIZE, 0] // states, states * lanes, field(seats, SIZE, nodes)
    arriving = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    between_logs = 15 if nodes.itemsize == 4 else 3  # so that none underflows
    one = factor = full_lanes(nodes, 1)
    score = widen(one) * 0
    fill(nodes, 1)
    for first in range(0, steps, BLOCK):
        count, at = min(BLOCK, steps - first), first % len(forward) * size
        read_block(emissions, seats, first, count, likelihoods, at)
        if first == 0:
            add_start(seats, start, likelihoods, 0)
        gain, scale = _exponentiate(likelihoods, at, count, size), widen(one)
        for time in range(first, first + count):
            if time:
                later = (time + BLOCK) * states
                soon = seats, emissions, later, likelihoods, at + BLOCK * size, forward, at + size
                sum_over_sources(tiles, sources, weights, nodes, soon)
            if time == first:
                note_seams(seats, time * states, nodes, arriving, states, seams, 0)
            mass = full_lanes(nodes, 0)
            for place in range(0, size, lanes):
                likelihood = load_lanes(likelihoods, at + place) * factor
                message = load_lanes(nodes, arriving + place) * likelihood
                store(nodes, place, message)
                store(forward, at + place, message)
                mass = mass + message
            factor, at = one / mass, at + size
            scale = where(sizes > time * states, scale * mass, scale)
            if time & between_logs == between_logs or time == steps - 1:
                # `scale * 0` hands on a NaN, which `log` would lose.
                gain, scale = gain + log(scale) + scale * 0, widen(one)
        score = score + if_kept(seats, first * states, gain, nodes)
    return score


@helper
def _hand_over(seats: Array, pairs: Array, counts: Array) -> None:
    """Add the `pairs` [from, to, lane] to the counts of their pieces, and clear them."""
    keep_loops_short()
    states, lanes = counts.shape[1], lanes_of(pairs)
    for source in range(states):
        for lane in range(lanes):
            if seats[PIECE, lane] >= 0:
                row, at = counts[seats[PIECE, lane], source], source * len(pairs) * lanes + lane
                for target in range(states):
                    row[target] += item(pairs, at + target * lanes)
    fill(pairs, 0)


@helper
def _backward(
    seats: Array, tiles: Array, sources: Array, weights: Array, posteriors: Array, counts: Array,
    seams: Array, nodes: Array, likelihoods: Array, forward: Array, smoothed: Array, left: Array,
    right: Array, pairs: Array,
) -> None:  # fmt: skip
    """Write the posteriors; unless `counts` is empty, add the counts before their weights to it."""
    keep_loops_short()
    states, lanes = posteriors.shape[2], lanes_of(nodes)
    steps, size, sizes = seats[SIZE, 0] // states, states * lanes, field(seats, SIZE, nodes)
    arriving = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    one = factor = full_lanes(nodes, 1)
    zero = full_lanes(nodes, 0)
    for first in range((steps - 1) // BLOCK * BLOCK, -1, -BLOCK):
        count, kept = min(BLOCK, steps - first), if_kept(seats, first * states, one, nodes)
        for step in range(count - 1, -1, -1):
            at, row = (first + step) * size, step * size
            continues = sizes > (first + step + 1) * states
            soon = seats, posteriors, at // lanes, likelihoods, at - size, forward, at - size
            sum_over_sources(tiles, sources, weights, nodes, soon)
            for state in range(states if counts.size else 0):
                later = load_lanes(nodes, state * lanes) * factor
                store(right, (state * PITCH + step) * lanes, later)
            overlap = mass = zero
            for place in range(0, size, lanes):
                message = where(continues, load_lanes(nodes, arriving + place) * factor, one)
                joint = message * load_lanes(forward, at + place)
                message = message * load_lanes(likelihoods, at + place)
                store(smoothed, row + place, joint)
                store(nodes, place, message)
                overlap, mass = overlap + joint, mass + message
            share, factor = one / overlap, one / mass
            for place in range(row, row + size, lanes):
                store(smoothed, place, load_lanes(smoothed, place) * share)
            share = where(continues, share * kept, zero)
            for state in range(states if counts.size else 0):
                earlier = load_lanes(forward, at + state * lanes) * share
                store(left, (state * PITCH + step) * lanes, earlier)
        note_seams(seats, first * states, nodes, arriving, states, seams, 1)
        write_block(posteriors, seats, first, count, smoothed)
        for source in range(0, len(pairs), PAIR_ROWS):
            for target in range(0, states, PAIR_COLUMNS):
                add_pair_tile(left, right, source, target, PITCH, count, pairs, len(pairs))
        if counts.size and first % _COUNTED_TOGETHER == 0:
            _hand_over(seats, pairs, counts)


@kernel
def sweep(
    groups: Array,  # [group, field, lane]: seats, the longest piece first
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [state], logs
    tiles: Array,  # this and the next two: a `wiring.Wiring`, in probabilities
    sources: Array,
    weights: Array,
    scores: Array,  # [piece], float64
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [piece, state, state], added to, and to be multiplied by the weights; or empty
    seams: Array,  # [piece, side, direction, state]: the arriving messages; or empty
    nodes: Array,  # scratch, like the rest: [node, lane]
    likelihoods: Array,  # [whole blocks, state, lane], like the next
    forward: Array,
    smoothed: Array,  # [BLOCK, state, lane]
    left: Array,  # [width, PITCH, lane], like the next; the width is 0 without counts
    right: Array,
    pairs: Array,  # [width, width, lane]
    numbers: Array,  # [lane], float64
) -> None:
    """Run forward, and backward if `posteriors` is not empty, over each group."""
    keep_loops_short()
    for array in (left, right, pairs):
        fill(array, 0)
    for seats in groups:
        score = _forward(
            seats, emissions, start, tiles[0], sources, weights, seams, nodes, likelihoods, forward
        )
        note_scores(seats, score, numbers, scores)
        if posteriors.size:
            _backward(
                seats, tiles[1], sources, weights, posteriors, counts, seams, nodes, likelihoods,
                forward, smoothed, left, right, pairs,
            )  # fmt: skip
