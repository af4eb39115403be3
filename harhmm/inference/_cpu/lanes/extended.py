"""Forward-backward for graphs with forbidden or very unlikely transitions.

There a path that has fallen any distance behind can still win. So each number is a pair of floats,
a mantissa near 1 and a whole power of two, which is -inf for 0. That has the range of logs, but a
sum needs no exponential and no logarithm. Rows are [state, (mantissa, power), lane].

In float32 a power is exact only up to `EXACT_POWER`. The kernel says whether any went beyond.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._vectors.elementary import exp_in_parts, log, parts, power_of_two
from harhmm._vectors.simd import (
    Vec,
    anywhere,
    full_lanes,
    item,
    keep_loops_short,
    lane_max,
    lanes_of,
    load_lanes,
    maximum,
    minimum,
    prefetch,
    store,
    where,
    widen,
)
from harhmm.inference._cpu.lanes.steps import (
    RING,
    field,
    fill,
    note_scores,
    read_step,
    write_step,
)
from harhmm.inference._cpu.lanes.tiles import PIECE, SIZE
from harhmm.inference._cpu.rows import BLOCK, Array

EXACT_POWER = 2.0**16  # beyond it, an exponential would lose digits


@helper
def _reach(tiles: Array, sources: Array, weights: Array, nodes: Array) -> None:
    """Sum over the edges into each node, in units of the largest term."""
    keep_loops_short()
    lanes = lanes_of(nodes)
    for at in range(0, tiles.size, 4):
        first, target = item(tiles, at), item(tiles, at + 2) * 2 * lanes
        if item(tiles, at + 1) == 2:  # as in a band
            one, other = item(sources, first) * 2 * lanes, item(sources, first + 1) * 2 * lanes
            power = load_lanes(nodes, one + lanes) + item(weights, 2 * first + 1)
            rival = load_lanes(nodes, other + lanes) + item(weights, 2 * first + 3)
            top = maximum(power, rival)
            total = load_lanes(nodes, one) * item(weights, 2 * first) * power_of_two(power - top)
            term = load_lanes(nodes, other) * item(weights, 2 * first + 2)
            store(nodes, target, total + term * power_of_two(rival - top))
            store(nodes, target + lanes, top)
            continue
        edges = range(first, first + item(tiles, at + 1))
        top, total = full_lanes(nodes, -math.inf), full_lanes(nodes, 0)
        for edge in edges:
            source = item(sources, edge) * 2 * lanes
            top = maximum(load_lanes(nodes, source + lanes) + item(weights, 2 * edge + 1), top)
        for edge in edges:
            source = item(sources, edge) * 2 * lanes
            power = load_lanes(nodes, source + lanes) + item(weights, 2 * edge + 1)
            term = load_lanes(nodes, source) * item(weights, 2 * edge)
            total = total + term * power_of_two(power - top)
        store(nodes, target, total)
        store(nodes, target + lanes, top)


@helper
def _emit(nodes: Array, arriving: int, ring: Array, at: int, vastest: Vec) -> tuple[Vec, Vec]:
    """The first nodes become the arriving ones times `ring[at:]`, less the first power returned.

    The second is the greater of `vastest` and the size of any finite power on the way.
    """
    keep_loops_short()
    top, states, lanes = full_lanes(nodes, -math.inf), ring.shape[1], lanes_of(nodes)
    for place in range(0, 2 * states * lanes, 2 * lanes):
        mantissa, power = exp_in_parts(load_lanes(ring, at + place // 2))
        mantissa, carry = parts(mantissa * load_lanes(nodes, arriving + place))
        power = power + (load_lanes(nodes, arriving + place + lanes) + carry)
        store(nodes, place, mantissa)
        store(nodes, place + lanes, power)
        top = maximum(power, top)
        vastest = maximum(power * 0 - power, vastest)  # NaN if infinite, and so passed over
    for place in range(lanes, 2 * states * lanes, 2 * lanes):
        store(nodes, place, load_lanes(nodes, place) - top)
    return top, maximum(top, vastest)


@helper
def _ones_unless(continues: Vec, nodes: Array, at: int, states: int) -> None:
    keep_loops_short()
    lanes, zero = lanes_of(nodes), full_lanes(nodes, 0)
    for place in range(at, at + 2 * states * lanes, 2 * lanes):
        store(nodes, place, where(continues, load_lanes(nodes, place), zero + 1))
        store(nodes, place + lanes, where(continues, load_lanes(nodes, place + lanes), zero))


@helper
def _forward(
    seats: Array, emissions: Array, start: Array, tiles: Array, sources: Array, weights: Array,
    nodes: Array, ring: Array, forward: Array,
) -> tuple[Vec, Vec]:  # fmt: skip
    """Fill `forward`, unless it is empty; returns the scores and the vastest powers."""
    keep_loops_short()
    states, sizes, lanes = len(start), field(seats, SIZE, nodes), lanes_of(nodes)
    size, arriving = states * lanes, (tiles[-1, 2] + 1 - states) * 2 * lanes
    zero = seen = vastest = full_lanes(nodes, 0)
    powers = last = widen(zero)
    for part in range(start.size):
        store(nodes, arriving + part * lanes, zero + item(start, part))
    for time in range(seats[SIZE, 0] // states):
        row = (time & RING - 1) * size
        read_step(emissions, seats, time, ring, row)
        for place in range(0, size, lanes):
            emission = load_lanes(ring, row + place)
            seen = where(emission < math.inf, seen, zero + 1)
            vastest = maximum(emission * 0 - emission, vastest)
            prefetch(forward, 2 * (time * size + place))
            prefetch(forward, 2 * (time * size + place) + lanes)
        if time:
            _reach(tiles, sources, weights, nodes)
        top, vastest = _emit(nodes, arriving, ring, row, vastest)
        powers = powers + where(sizes > time * states, top, zero)
        for place in range(0, 2 * size if forward.size else 0, lanes):
            store(forward, 2 * time * size + place, load_lanes(nodes, place))
        ends = minimum(sizes - time * states, (widen(zero) + time + 2) * states - sizes) > 0
        if anywhere(ends):
            mass = zero
            for place in range(0, 2 * size, 2 * lanes):
                share = power_of_two(load_lanes(nodes, place + lanes))
                mass = mass + load_lanes(nodes, place) * share
            last = where(ends, log(widen(mass)), last)
    return where(seen > 0, math.nan, powers * math.log(2) + last), vastest


@helper
def _smooth(
    forward: Array, at: int, nodes: Array, arriving: int, out: Array, to: int
) -> tuple[Vec, Vec]:
    """Write a step's posteriors. Returns the factor and the power that normalised them."""
    keep_loops_short()
    top, total = full_lanes(nodes, -math.inf), full_lanes(nodes, 0)
    lanes, size = lanes_of(nodes), out.shape[1] * lanes_of(nodes)
    for place in range(lanes, 2 * size, 2 * lanes):
        top = maximum(load_lanes(forward, at + place) + load_lanes(nodes, arriving + place), top)
    for place in range(0, size, lanes):
        earlier, later = at + 2 * place, arriving + 2 * place
        prefetch(forward, earlier - 2 * size)
        prefetch(forward, earlier - 2 * size + lanes)
        power = load_lanes(forward, earlier + lanes) + load_lanes(nodes, later + lanes) - top
        joint = load_lanes(forward, earlier) * load_lanes(nodes, later) * power_of_two(power)
        store(out, to + place, joint)
        total = total + joint
    factor = full_lanes(nodes, 1) / total
    for place in range(to, to + size, lanes):
        share = load_lanes(out, place) * factor
        store(out, place, where(share < 1e-35, 0, share))  # no denormals in float32
    return factor, top


@helper
def _count(
    moves: Array, powers: Array, forward: Array, at: int, nodes: Array, factor: Vec, top: Vec,
    pairs: Array,
) -> None:  # fmt: skip
    """Add a step's share of each allowed move to `pairs`, but for the mantissa of its weight."""
    keep_loops_short()
    lanes = lanes_of(nodes)
    for move in range(len(powers)):
        source = at + item(moves, 2 * move) * 2 * lanes
        target = item(moves, 2 * move + 1) * 2 * lanes
        power = load_lanes(nodes, target + lanes) + load_lanes(forward, source + lanes)
        share = power_of_two(minimum(power + item(powers, move) - top, 64)) * factor
        share = share * (load_lanes(forward, source) * load_lanes(nodes, target))
        store(pairs, move * lanes, load_lanes(pairs, move * lanes) + share)


@helper
def _backward(
    seats: Array, emissions: Array, tiles: Array, sources: Array, weights: Array, moves: Array,
    powers: Array, posteriors: Array, counts: Array, nodes: Array, ring: Array, forward: Array,
    smoothed: Array, pairs: Array,
) -> Vec:  # fmt: skip
    """Write the posteriors, and add to the counts; returns the vastest powers."""
    keep_loops_short()
    states, sizes, lanes = emissions.shape[2], field(seats, SIZE, nodes), lanes_of(nodes)
    steps, arriving = seats[SIZE, 0] // states, (tiles[-1, 2] + 1 - states) * 2 * lanes
    zero = vastest = full_lanes(nodes, 0)
    size = states * lanes
    for time in range(steps - 1, -1, -1):
        step = time & RING - 1
        for earlier in range(step + 1 if step == RING - 1 or time == steps - 1 else 0):
            read_step(emissions, seats, time - step + earlier, ring, earlier * size)
        continues = sizes > (time + 1) * states
        _reach(tiles, sources, weights, nodes)
        if seats[SIZE, lanes - 1] <= (time + 1) * states:
            _ones_unless(continues, nodes, arriving, states)
        factor, top = _smooth(forward, 2 * time * size, nodes, arriving, smoothed, step * size)
        write_step(posteriors, seats, time, smoothed, step * size)
        factor = where(continues, factor, zero)
        _count(moves, powers, forward, 2 * time * size, nodes, factor, top, pairs)
        vastest = _emit(nodes, arriving, ring, step * size, vastest)[1]
        if len(powers) and time & 4 * BLOCK - 1 == 0:  # sums of sums keep float32 precise
            for lane in range(lanes):
                for move in range(len(powers) if seats[PIECE, lane] >= 0 else 0):
                    counts[seats[PIECE, lane], move] += item(pairs, move * lanes + lane)
            fill(pairs, 0)
    return vastest


@kernel
def sweep(
    groups: Array,  # [group, field, lane]: seats of whole sequences, the longest first
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [state, (mantissa, power)]
    tiles: Array,  # this and the next two: a `wiring.Wiring` of single columns, in parts
    sources: Array,
    weights: Array,
    moves: Array,  # [move, (from, to)]: the allowed ones, if they are to be counted
    powers: Array,  # [move]: of their weights
    scores: Array,  # [batch]
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [batch, move], added to, and to be multiplied by the mantissas of the weights
    nodes: Array,  # scratch, like the rest: [node, 2, lane]
    ring: Array,  # [RING, state, lane], like the next
    smoothed: Array,
    forward: Array,  # [time, state, 2, lane]; empty without posteriors
    pairs: Array,  # [move, lane]
    numbers: Array,  # [lane], float64
) -> bool:
    """Run forward, and backward if `posteriors` is not empty; returns whether all was exact."""
    keep_loops_short()
    fill(pairs, 0)
    for seats in groups:
        score, vastest = _forward(
            seats, emissions, start, tiles[0], sources, weights, nodes, ring, forward
        )
        note_scores(seats, score, numbers, scores)
        if posteriors.size:
            behind = _backward(
                seats, emissions, tiles[1], sources, weights, moves, powers, posteriors, counts,
                nodes, ring, forward, smoothed, pairs,
            )  # fmt: skip
            vastest = maximum(behind, vastest)
        if nodes.itemsize == 4 and lane_max(vastest) > EXACT_POWER:
            return False
    return True
