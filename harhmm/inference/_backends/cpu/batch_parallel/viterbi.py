"""Viterbi with a chunk in each lane. Ties go to the lowest state.

The forward pass stores each state's best score, delta, and no backpointers, which halves its work.
Backtracking recomputes the best predecessor, but only that of the state on the path.
"""

import math

from harhmm._jit.compile import helper, long_kernel
from harhmm._jit.simd import (
    Vec,
    any_lane,
    full_native,
    item,
    lanes_of,
    load_native,
    maximum,
    no_unrolling,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import (
    OFFSET,
    SIZE,
    VALID_FROM,
    VALID_TO,
    interleave,
)
from harhmm.inference._backends.cpu.batch_parallel.steps import (
    PREFETCH,
    add_initial,
    fill,
    if_valid,
    load_field,
    max_sum,
    read_step,
    row_maximum,
    subtract,
    write_boundaries,
    write_scores,
)
from harhmm.inference._backends.cpu.problem import MAX_DRIFT, TIME_BLOCK


@helper
def _forward(
    group: Array, emissions: Array, initial: Array, tiles: Array, sources: Array, weights: Array,
    boundaries: Array, nodes: Array, delta: Array,
) -> Vec:  # fmt: skip
    """Fill `delta`, each step less the maximum of the one before; return the paths' scores."""
    no_unrolling()
    states, lanes = len(initial), lanes_of(nodes)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, nodes)
    predicted = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    zero = peak = checksum = full_native(nodes, 0)
    score = widen(zero)
    fill(nodes, 0)
    add_initial(group, initial, nodes, predicted)
    for first in range(0, steps, TIME_BLOCK):
        count, block_score = min(TIME_BLOCK, steps - first), widen(zero)
        for time in range(first, first + count):
            read_step(emissions, group, time, delta, time * size)
            if time:
                later = (time + 1) * states + PREFETCH
                upcoming = group, emissions, later, delta, later * lanes, nodes, 0
                max_sum(tiles, sources, weights, nodes, upcoming)
            if time == first:
                write_boundaries(group, time * states, nodes, predicted, states, boundaries, 0)
            last_peak, peak = peak, full_native(nodes, -math.inf)
            shift = row_maximum(delta, time * size, states)
            for i in range(0, size, lanes):
                emission = load_native(delta, time * size + i)
                value = load_native(nodes, predicted + i) - last_peak + (emission - shift)
                store(nodes, i, value)
                store(delta, time * size + i, value)
                checksum, peak = checksum + emission, maximum(value, peak)
            block_score = block_score + where(
                sizes > time * states, widen(peak) + shift, widen(zero)
            )
            if any_lane(peak < -MAX_DRIFT):  # so large a score would round the transitions away
                subtract(nodes, 0, states, peak)
                subtract(delta, time * size, states, peak)
                peak = zero
        score = score + if_valid(group, first * states, block_score, nodes)
    return where(checksum < math.inf, score, score * math.nan)


@helper
def _backtrack(
    group: Array, incoming: Array, paths: Array, boundaries: Array, delta: Array, row_group: Array,
    column: Array, path: Array,
) -> None:  # fmt: skip
    no_unrolling()
    (states, width), lanes = incoming.shape, lanes_of(delta)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, delta)
    zero = state = full_native(delta, 0)
    store(row_group, SIZE * lanes, zero + width)
    for first in range((steps - 1) // TIME_BLOCK * TIME_BLOCK, -1, -TIME_BLOCK):
        count = min(TIME_BLOCK, steps - first)
        for time in range(first + count - 1, first - 1, -1):
            store(row_group, OFFSET * lanes, widen(state) * width)
            for offset in range(0, states, lanes):
                interleave(incoming, row_group, offset, column, offset * lanes)
            continues = sizes > (time + 1) * states
            peak, state, candidate = full_native(delta, -math.inf), zero, zero
            for i in range(0, size, lanes):
                transition = where(continues, load_native(column, i), zero)
                term = load_native(delta, time * size + i) + transition
                state, peak = where(term > peak, candidate, state), maximum(term, peak)
                candidate = candidate + 1
            store(path, (time - first) * lanes, state)
        write_boundaries(group, first * states, path, 0, 1, boundaries, 1)
        for lane in range(lanes):
            if group[VALID_FROM, lane] <= first * states:
                n_valid = min(count, group[VALID_TO, lane] // states - first)
                out = paths[group[OFFSET, lane] // states + first :]
                for step in range(n_valid):
                    out[step] = item(path, step * lanes + lane)


@long_kernel
def decode(
    groups: Array,  # [group, field, lane]: the lane schedule, longest chunk first
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [state], logs
    tiles: Array,  # this and the next two: a `SparsityPattern`, in logs
    sources: Array,
    weights: Array,
    incoming: Array,  # [to, from], logs, padded to whole vectors
    scores: Array,  # [chunk], float64
    paths: Array,  # [batch * time]
    boundaries: Array,  # [chunk, side, direction, state]: predicted scores and the path; or empty
    nodes: Array,  # scratch, like the rest: [node, lane]
    delta: Array,  # [whole blocks, state, lane]
    row_group: Array,  # [field, lane] integers: the row of `incoming` that each lane reads
    column: Array,  # [whole vectors of states, lane]
    path: Array,  # [TIME_BLOCK, lane]
    lane_scores: Array,  # [lane], float64
) -> None:
    """Write the best path and its score for each chunk."""
    no_unrolling()
    for group in groups:
        score = _forward(
            group, emissions, initial, tiles[0], sources, weights, boundaries, nodes, delta
        )
        write_scores(group, score, lane_scores, scores)
        _backtrack(group, incoming, paths, boundaries, delta, row_group, column, path)
