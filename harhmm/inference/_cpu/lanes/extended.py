"""Forward-backward for graphs with forbidden or very unlikely transitions.

There a path that has fallen any distance behind can still win. So each number is a pair of float64,
a mantissa near 1 and a whole power of two, which is -inf for 0. That has the range of logs, but a
sum needs no exponential and no logarithm. Rows are [state, (mantissa, power), lane].
"""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.elementary import exp_in_parts, log, parts, power_of_two
from harhmm._vectors.simd import (
    LANES,
    Vec,
    anywhere,
    full,
    item,
    keep_loops_short,
    load,
    maximum,
    minimum,
    store,
    where,
)
from harhmm.inference._cpu.lanes.steps import (
    add_start,
    field,
    fill,
    note_scores,
    read_block,
    write_block,
)
from harhmm.inference._cpu.lanes.tiles import PIECE, SIZE
from harhmm.inference._cpu.rows import BLOCK, Array

_PAIR = 2 * LANES


@helper
def _reach(tiles: Array, sources: Array, weights: Array, nodes: Array) -> None:
    """Sum over the edges into each node, in units of the largest term."""
    keep_loops_short()
    for at in range(0, tiles.size, 4):
        first, target = item(tiles, at), item(tiles, at + 2) * _PAIR
        if item(tiles, at + 1) == 2:  # as in a band
            one, other = item(sources, first) * _PAIR, item(sources, first + 1) * _PAIR
            power = load(nodes, one + LANES) + item(weights, 2 * first + 1)
            rival = load(nodes, other + LANES) + item(weights, 2 * first + 3)
            top = maximum(power, rival)
            total = load(nodes, one) * item(weights, 2 * first) * power_of_two(power - top)
            term = load(nodes, other) * item(weights, 2 * first + 2) * power_of_two(rival - top)
            store(nodes, target, total + term)
            store(nodes, target + LANES, top)
            continue
        edges = range(first, first + item(tiles, at + 1))
        top, total = full(nodes, -math.inf), full(nodes, 0)
        for edge in edges:
            power = load(nodes, item(sources, edge) * _PAIR + LANES) + item(weights, 2 * edge + 1)
            top = maximum(power, top)
        for edge in edges:
            source = item(sources, edge) * _PAIR
            power = load(nodes, source + LANES) + item(weights, 2 * edge + 1)
            term = load(nodes, source) * item(weights, 2 * edge)
            total = total + term * power_of_two(power - top)
        store(nodes, target, total)
        store(nodes, target + LANES, top)


@helper
def _emit(nodes: Array, arriving: int, block: Array, at: int, emissions: Array) -> Vec:
    """The first nodes become the arriving ones times `block[at:]`, less the power returned."""
    keep_loops_short()
    top, states = full(nodes, -math.inf), emissions.shape[2]
    for state in range(states):
        place = state * _PAIR
        mantissa, power = exp_in_parts(load(block, at + state * LANES), emissions)
        mantissa, carry = parts(mantissa * load(nodes, arriving + place))
        power = power + (load(nodes, arriving + place + LANES) + carry)
        store(nodes, place, mantissa)
        store(nodes, place + LANES, power)
        top = maximum(power, top)
    for place in range(LANES, states * _PAIR, _PAIR):
        store(nodes, place, load(nodes, place) - top)
    return top


@helper
def _ones_unless(continues: Vec, nodes: Array, at: int, states: int) -> None:
    keep_loops_short()
    for place in range(at, at + states * _PAIR, _PAIR):
        store(nodes, place, where(continues, load(nodes, place), full(nodes, 1)))
        store(nodes, place + LANES, where(continues, load(nodes, place + LANES), full(nodes, 0)))


@helper
def _forward(
    seats: Array, emissions: Array, start: Array, tiles: Array, sources: Array, weights: Array,
    nodes: Array, block: Array, forward: Array,
) -> Vec:  # fmt: skip
    """Fill `forward`, unless it is empty; returns the scores."""
    keep_loops_short()
    states, sizes = len(start), field(seats, SIZE, nodes)
    steps, arriving = seats[SIZE, 0] // states, (tiles[-1, 2] + 1 - states) * _PAIR
    zero = powers = last = seen = full(nodes, 0)
    _ones_unless(zero > 0, nodes, arriving, states)
    for first in range(0, steps, BLOCK):
        count = min(BLOCK, steps - first)
        read_block(emissions, seats, first, count, block, 0)
        for place in range(0, count * states * LANES, LANES):
            seen = where(load(block, place) < math.inf, seen, zero + 1)
        for time in range(first, first + count):
            if time:
                _reach(tiles, sources, weights, nodes)
            else:
                add_start(seats, start, block, 0)
            top = _emit(nodes, arriving, block, (time - first) * states * LANES, emissions)
            powers = powers + where(sizes > time * states, top, zero)
            for place in range(0, states * _PAIR if forward.size else 0, LANES):
                store(forward, time * states * _PAIR + place, load(nodes, place))
            ends = minimum(sizes - time * states, (zero + time + 2) * states - sizes) > 0
            if anywhere(ends):
                mass = zero
                for place in range(0, states * _PAIR, _PAIR):
                    mass = mass + load(nodes, place) * power_of_two(load(nodes, place + LANES))
                last = where(ends, log(mass), last)
    return where(seen > 0, math.nan, powers * math.log(2) + last)


@helper
def _smooth(
    forward: Array, at: int, nodes: Array, arriving: int, states: int, out: Array, to: int
) -> tuple[Vec, Vec]:
    """Write a step's posteriors. Returns the factor and the power that normalised them."""
    keep_loops_short()
    top, total = full(nodes, -math.inf), full(nodes, 0)
    for place in range(LANES, states * _PAIR, _PAIR):
        top = maximum(load(forward, at + place) + load(nodes, arriving + place), top)
    for state in range(states):
        earlier, later = at + state * _PAIR, arriving + state * _PAIR
        power = load(forward, earlier + LANES) + load(nodes, later + LANES) - top
        joint = load(forward, earlier) * load(nodes, later) * _unless_negligible(power)
        store(out, to + state * LANES, joint)
        total = total + joint
    factor = full(nodes, 1) / total
    for place in range(to, to + states * LANES, LANES):
        share = load(out, place) * factor
        store(out, place, where(share < 1e-35, 0, share))  # no denormals in float32
    return factor, top


@helper
def _unless_negligible(power: Vec) -> Vec:
    """2^power for a share of 1, kept far from the denormals, which are slow."""
    return where(power < -600, 0, power_of_two(power))


@helper
def _count(
    moves: Array, powers: Array, forward: Array, at: int, nodes: Array, factor: Vec, top: Vec,
    pairs: Array,
) -> None:  # fmt: skip
    """Add a step's share of each allowed move to `pairs`, but for the mantissa of its weight."""
    keep_loops_short()
    for move in range(len(powers)):
        source, target = at + item(moves, 2 * move) * _PAIR, item(moves, 2 * move + 1) * _PAIR
        power = load(nodes, target + LANES) + item(powers, move) + load(forward, source + LANES)
        share = _unless_negligible(minimum(power - top, 64)) * factor
        share = share * (load(forward, source) * load(nodes, target))
        store(pairs, move * LANES, load(pairs, move * LANES) + share)


@helper
def _backward(
    seats: Array, emissions: Array, tiles: Array, sources: Array, weights: Array, moves: Array,
    powers: Array, posteriors: Array, nodes: Array, block: Array, forward: Array, smoothed: Array,
    pairs: Array,
) -> None:  # fmt: skip
    keep_loops_short()
    states, sizes = emissions.shape[2], field(seats, SIZE, nodes)
    steps, arriving = seats[SIZE, 0] // states, (tiles[-1, 2] + 1 - states) * _PAIR
    for first in range((steps - 1) // BLOCK * BLOCK, -1, -BLOCK):
        count = min(BLOCK, steps - first)
        read_block(emissions, seats, first, count, block, 0)
        for time in range(first + count - 1, first - 1, -1):
            at, row = time * states * _PAIR, (time - first) * states * LANES
            continues = sizes > (time + 1) * states
            _reach(tiles, sources, weights, nodes)
            if seats[SIZE, LANES - 1] <= (time + 1) * states:
                _ones_unless(continues, nodes, arriving, states)
            factor, top = _smooth(forward, at, nodes, arriving, states, smoothed, row)
            factor = where(continues, factor, full(nodes, 0))
            _count(moves, powers, forward, at, nodes, factor, top, pairs)
            _emit(nodes, arriving, block, row, emissions)
        write_block(posteriors, seats, first, count, smoothed)


@kernel
def sweep(
    groups: Array,  # [group, field, lane]: seats of whole sequences, the longest first
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [state], logs
    tiles: Array,  # this and the next two: a `wiring.Wiring` of single columns, in parts
    sources: Array,
    weights: Array,
    moves: Array,  # [move, (from, to)]: the allowed ones, if they are to be counted
    powers: Array,  # [move]: of their weights
    scores: Array,  # [batch]
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [batch, move], to be multiplied by the mantissas of the weights
    nodes: Array,  # scratch, like the rest: [node, 2, lane]
    block: Array,  # [BLOCK, state, lane], like the next
    smoothed: Array,
    forward: Array,  # [time, state, 2, lane]; empty without posteriors
    pairs: Array,  # [move, lane]
    numbers: Array,  # [lane]
) -> None:
    """Run forward, and backward if `posteriors` is not empty, over each group."""
    keep_loops_short()
    for seats in groups:
        score = _forward(seats, emissions, start, tiles[0], sources, weights, nodes, block, forward)
        note_scores(seats, score, numbers, scores)
        if posteriors.size:
            fill(pairs, 0)
            _backward(
                seats, emissions, tiles[1], sources, weights, moves, powers, posteriors, nodes,
                block, forward, smoothed, pairs,
            )  # fmt: skip
            for lane in range(LANES):
                for move in range(len(powers) if seats[PIECE, lane] >= 0 else 0):
                    counts[seats[PIECE, lane], move] = pairs[move, lane]
