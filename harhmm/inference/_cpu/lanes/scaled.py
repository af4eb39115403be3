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
    prefetch,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.lanes.steps import (
    AHEAD,
    RING,
    add_start,
    field,
    fill,
    if_kept,
    note_scores,
    note_seams,
    read_step,
    sum_over_sources,
    write_step,
)
from harhmm.inference._cpu.lanes.tiles import (
    PAIR_COLUMNS,
    PAIR_ROWS,
    PIECE,
    PITCH,
    SIZE,
    add_pair_tile,
)
from harhmm.inference._cpu.rows import BLOCK, Array

_COUNTED_TOGETHER = 64 * BLOCK  # steps; sums of sums keep float32 precise
_PANEL, _STRETCH = 48, 32  # targets for the second cache, and steps for the first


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
    zero = full_lanes(nodes, 0)
    score = widen(zero)
    fill(nodes, 1)
    for first in range(0, steps, BLOCK):
        gain, scale = widen(zero), widen(one)
        for time in range(first, min(first + BLOCK, steps)):
            at = time * size if len(forward) > RING else (time & RING - 1) * size
            read_step(emissions, seats, time, likelihoods, at)
            if time:
                later, to = (time + 1) * states + AHEAD, at + size + AHEAD // 8 * lanes
                soon = seats, emissions, later, likelihoods, to, forward, to
                sum_over_sources(tiles, sources, weights, nodes, soon)
            else:
                add_start(seats, start, likelihoods, 0)
            if time == first:
                note_seams(seats, time * states, nodes, arriving, states, seams, 0)
            top, mass = full_lanes(nodes, -math.inf), zero
            for place in range(at, at + size, lanes):
                top = maximum(top, load_lanes(likelihoods, place))
            for place in range(0, size, lanes):
                likelihood = exp(load_lanes(likelihoods, at + place) - top)
                message = load_lanes(nodes, arriving + place) * (likelihood * factor)
                store(likelihoods, at + place, likelihood)
                store(nodes, place, message)
                store(forward, at + place, message)
                mass = mass + message
            factor, gain = one / mass, gain + top
            scale = where(sizes > time * states, scale * mass, scale)
            if time & between_logs == between_logs or time == steps - 1:
                # `scale * 0` hands on a NaN, which `log` would lose.
                gain, scale = gain + log(scale) + scale * 0, widen(one)
        score = score + if_kept(seats, first * states, gain, nodes)
    return score


@helper
def _add_pairs(left: Array, right: Array, count: int, states: int, pairs: Array) -> None:
    """The products of a block, in an order that keeps what is read again in the caches."""
    keep_loops_short()
    width, lanes = len(pairs), lanes_of(pairs)
    for panel in range(0, states, _PANEL):
        for source in range(0, states, PAIR_ROWS):
            for first in range(0, count, _STRETCH):
                steps = min(_STRETCH, count - first)
                for target in range(panel, min(panel + _PANEL, states), PAIR_COLUMNS):
                    for row in range(source, source + PAIR_ROWS):
                        for column in range(PAIR_COLUMNS):
                            prefetch(pairs, (row * width + target + column) * lanes)
                    add_pair_tile(left, right, source, target, first, steps, pairs, width)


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
            at, row = (first + step) * size, (step & RING - 1) * size
            continues = sizes > (first + step + 1) * states
            to = at - size - AHEAD // 8 * lanes
            soon = seats, posteriors, (at - size) // lanes - AHEAD, likelihoods, to, forward, to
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
            write_step(posteriors, seats, first + step, smoothed, row)
            share = where(continues, share * kept, zero)
            for state in range(states if counts.size else 0):
                earlier = load_lanes(forward, at + state * lanes) * share
                store(left, (state * PITCH + step) * lanes, earlier)
        note_seams(seats, first * states, nodes, arriving, states, seams, 1)
        if counts.size:
            _add_pairs(left, right, count, states, pairs)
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
    likelihoods: Array,  # [whole blocks or RING, state, lane], like the next
    forward: Array,
    smoothed: Array,  # [RING, state, lane]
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
