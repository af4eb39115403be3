"""Viterbi. Ties go to the lowest state.

The forward pass keeps each state's best score and no pointers, which halves its work. The way back
finds the best predecessor again, of the one state on the path.
"""

import math

from harhmm._compile import helper, kernel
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
    AHEAD,
    add_start,
    best_over_sources,
    field,
    fill,
    if_kept,
    note_scores,
    note_seams,
    read_step,
)
from harhmm.inference._cpu.lanes.tiles import FIRST, KEPT_FROM, KEPT_TO, SIZE, interleave
from harhmm.inference._cpu.rows import BLOCK, Array


@helper
def _forward(
    seats: Array, emissions: Array, start: Array, tiles: Array, sources: Array, weights: Array,
    seams: Array, nodes: Array, best: Array,
) -> Vec:  # fmt: skip
    """Fill `best`, each step less the best score of the one before; returns the scores."""
    keep_loops_short()
    states, lanes = len(start), lanes_of(nodes)
    steps, size, sizes = seats[SIZE, 0] // states, states * lanes, field(seats, SIZE, nodes)
    arriving = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    zero = top = seen = full_lanes(nodes, 0)
    score = widen(zero)
    fill(nodes, 0)
    add_start(seats, start, nodes, arriving)
    for first in range(0, steps, BLOCK):
        count, gain = min(BLOCK, steps - first), widen(zero)
        for time in range(first, first + count):
            read_step(emissions, seats, time, best, time * size)
            if time:
                later = (time + 1) * states + AHEAD
                soon = seats, emissions, later, best, later * lanes, nodes, 0
                best_over_sources(tiles, sources, weights, nodes, soon)
            if time == first:
                note_seams(seats, time * states, nodes, arriving, states, seams, 0)
            dropped, top = top, full_lanes(nodes, -math.inf)
            for place in range(0, size, lanes):
                emission = load_lanes(best, time * size + place)
                own = load_lanes(nodes, arriving + place) - dropped + emission
                store(nodes, place, own)
                store(best, time * size + place, own)
                seen, top = seen + emission, maximum(own, top)
            gain = gain + where(sizes > time * states, top, zero)
        score = score + if_kept(seats, first * states, gain, nodes)
    return where(seen < math.inf, score, score * math.nan)


@helper
def _trace(
    seats: Array, incoming: Array, paths: Array, seams: Array, best: Array, chosen: Array,
    column: Array, path: Array,
) -> None:  # fmt: skip
    keep_loops_short()
    (states, width), lanes = incoming.shape, lanes_of(best)
    steps, size, sizes = seats[SIZE, 0] // states, states * lanes, field(seats, SIZE, best)
    zero = state = full_lanes(best, 0)
    store(chosen, SIZE * lanes, zero + width)
    for first in range((steps - 1) // BLOCK * BLOCK, -1, -BLOCK):
        count = min(BLOCK, steps - first)
        for time in range(first + count - 1, first - 1, -1):
            store(chosen, FIRST * lanes, widen(state) * width)
            for offset in range(0, states, lanes):
                interleave(incoming, chosen, offset, column, offset * lanes)
            continues = sizes > (time + 1) * states
            top, state, candidate = full_lanes(best, -math.inf), zero, zero
            for place in range(0, size, lanes):
                move = where(continues, load_lanes(column, place), zero)
                term = load_lanes(best, time * size + place) + move
                state, top = where(term > top, candidate, state), maximum(term, top)
                candidate = candidate + 1
            store(path, (time - first) * lanes, state)
        note_seams(seats, first * states, path, 0, 1, seams, 1)
        for lane in range(lanes):
            if seats[KEPT_FROM, lane] <= first * states:
                kept = min(count, seats[KEPT_TO, lane] // states - first)
                own = paths[seats[FIRST, lane] // states + first :]
                for step in range(kept):
                    own[step] = item(path, step * lanes + lane)


@kernel
def decode(
    groups: Array,  # [group, field, lane]: seats, the longest piece first
    emissions: Array,  # [batch, time, state], logs
    start: Array,  # [state], logs
    tiles: Array,  # this and the next two: a `wiring.Wiring`, in logs
    sources: Array,
    weights: Array,
    incoming: Array,  # [to, from], logs, padded to whole vectors
    scores: Array,  # [piece], float64
    paths: Array,  # [batch * time]
    seams: Array,  # [piece, side, direction, state]: the arriving scores, and the path; or empty
    nodes: Array,  # scratch, like the rest: [node, lane]
    best: Array,  # [whole blocks, state, lane]
    chosen: Array,  # [field, lane] integers: seats in `incoming`
    column: Array,  # [whole vectors of states, lane]
    path: Array,  # [BLOCK, lane]
    numbers: Array,  # [lane], float64
) -> None:
    """Write the best path and its score for each piece."""
    keep_loops_short()
    for seats in groups:
        score = _forward(seats, emissions, start, tiles[0], sources, weights, seams, nodes, best)
        note_scores(seats, score, numbers, scores)
        _trace(seats, incoming, paths, seams, best, chosen, column, path)
