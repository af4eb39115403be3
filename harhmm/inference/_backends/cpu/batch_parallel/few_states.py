"""The recursions of `scaled` and `viterbi` for a few states, whose messages stay in registers.

With so little arithmetic in a step, loops over the states would cost more than their bodies.
`initial` is a tuple, and Numba compiles once for each length of it. `scaled.forward_backward` and
`viterbi.decode` explain the other arguments.
"""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._jit.elementary import log
from harhmm._jit.simd import (
    Vec,
    full_native,
    item,
    lanes_of,
    no_unrolling,
    prefetch,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.messages import (
    POINTER_BITS,
    choose,
    exp_each,
    highest,
    load_message,
    max_sum,
    store_message,
    sum_product,
    total,
)
from harhmm.inference._backends.cpu.batch_parallel.microkernels import (
    CHUNK,
    OFFSET,
    PITCH,
    SIZE,
    VALID_FROM,
    VALID_TO,
    deinterleave,
    interleave,
)
from harhmm.inference._backends.cpu.batch_parallel.steps import (
    add_initial,
    add_xi,
    fill,
    if_valid,
    load_field,
    row_maximum,
    subtract,
    write_boundaries,
    write_scores,
)
from harhmm.inference._backends.cpu.schedule import TIME_BLOCK

_Initial = tuple[float, ...]


@helper
def _read_block(
    group: Array, emissions: Array, initial: _Initial, first: int, count: int, block: Array
) -> Vec:
    """Transpose `count` steps into `block`, and return what was subtracted from them.

    At step 0 that is the best emission, which could round away the initial scores that are added.
    """
    no_unrolling()
    states, lanes = len(initial), lanes_of(block)
    for element in range(0, count * states, lanes):
        interleave(emissions, group, first * states + element, block, element * lanes)
    shift = full_native(block, 0)
    if not first:
        shift = subtract(block, 0, states, row_maximum(block, 0, states))
        add_initial(group, initial, block, 0)
    return widen(shift)


@helper
def _prefetch(batch: Array, group: Array, first: int, step: int, states: int, like: Array) -> None:
    """Over the steps of one time block, prefetch each lane's block that begins at `first`."""
    lanes = lanes_of(like)
    lane = step & lanes - 1
    start = item(group, OFFSET * lanes + lane) + (first + step - lane) * states
    for element in range(0, lanes * states, 64 // batch.itemsize):
        prefetch(batch, start + element)


@helper
def _forward(
    group: Array, emissions: Array, initial: _Initial, matrix: Array, boundaries: Array,
    carry: Array, likelihoods: Array, alpha: Array, block: Array,
) -> Vec:  # fmt: skip
    no_unrolling()
    states, lanes = len(initial), lanes_of(carry)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, carry)
    log_mask = 15 if carry.itemsize == 4 else 3  # take a log before the scale can underflow
    one = factor = full_native(carry, 1)
    score = widen(full_native(carry, 0))
    fill(carry, 1)
    for first in range(0, steps, TIME_BLOCK):
        count, scale = min(TIME_BLOCK, steps - first), widen(one)
        block_score = _read_block(group, emissions, initial, first, count, block)
        write_boundaries(group, first * states, carry, 0, states, boundaries, 0)
        predicted = load_message(carry, 0, initial)
        for step in range(count):
            _prefetch(emissions, group, first + TIME_BLOCK, step, states, carry)
            scores = load_message(block, step * size, initial)
            peak = highest(scores)
            likelihood = exp_each(scores - peak)
            message = predicted * (likelihood * factor)
            if len(alpha):
                store_message(likelihoods, (first + step) * size, lanes, likelihood)
                store_message(alpha, (first + step) * size, lanes, message)
            predicted, evidence = sum_product(message, matrix), total(message)
            factor, block_score = one / evidence, block_score + peak
            scale = where(sizes > (first + step) * states, scale * evidence, scale)
            if step & log_mask == log_mask or step == count - 1:
                # `scale * 0` propagates a NaN, which `log` would lose.
                block_score, scale = block_score + log(scale) + scale * 0, widen(one)
        store_message(carry, 0, lanes, predicted)
        score = score + if_valid(group, first * states, block_score, carry)
    return score


@helper
def _backward(
    group: Array, initial: _Initial, matrix: Array, posteriors: Array, counts: Array,
    boundaries: Array, carry: Array, likelihoods: Array, alpha: Array, block: Array, xi_from: Array,
    xi_to: Array, xi_sums: Array,
) -> None:  # fmt: skip
    no_unrolling()
    states, lanes = len(initial), lanes_of(carry)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, carry)
    one = factor = full_native(carry, 1)
    fill(carry, 1)
    ones = message = beta = load_message(carry, 0, initial)
    for first in range((steps - 1) // TIME_BLOCK * TIME_BLOCK, -1, -TIME_BLOCK):
        count, valid = min(TIME_BLOCK, steps - first), if_valid(group, first * states, one, carry)
        for step in range(count - 1, -1, -1):
            _prefetch(posteriors, group, first, step, states, carry)
            offset, continues = (first + step) * size, sizes > (first + step + 1) * states
            beta = choose(continues, sum_product(message, matrix) * factor, ones)
            earlier = load_message(alpha, offset, initial)
            joint = earlier * beta
            normaliser = one / total(joint)
            store_message(block, step * size, lanes, joint * normaliser)
            if counts.size:
                weight = where(continues, normaliser * valid, full_native(carry, 0))
                store_message(xi_from, step * lanes, PITCH * lanes, earlier * weight)
                store_message(xi_to, step * lanes, PITCH * lanes, message * factor)
            message = beta * load_message(likelihoods, offset, initial)
            factor = one / total(message)
        for element in range(0, count * states, lanes):
            deinterleave(posteriors, group, first * states + element, block, element * lanes)
        store_message(carry, 0, lanes, beta)
        write_boundaries(group, first * states, carry, 0, states, boundaries, 1)
        add_xi(group, first, count, xi_from, xi_to, xi_sums, counts)


@kernel
def forward_backward(
    groups: Array,
    emissions: Array,
    initial: _Initial,
    matrices: Array,  # [2, state, state]: the transition probabilities, and their transpose
    scores: Array,
    posteriors: Array,
    counts: Array,
    boundaries: Array,
    carry: Array,  # [state, lane]: a message between two blocks
    likelihoods: Array,  # empty without posteriors, like the next
    alpha: Array,
    block: Array,  # [TIME_BLOCK, state, lane]
    xi_from: Array,
    xi_to: Array,
    xi_sums: Array,
    lane_scores: Array,
) -> None:
    """Run the forward recursion on each group, and the backward one if posteriors are wanted."""
    no_unrolling()
    for array in (xi_from, xi_to, xi_sums):
        fill(array, 0)
    for group in groups:
        score = _forward(
            group, emissions, initial, matrices[0], boundaries, carry, likelihoods, alpha, block
        )
        write_scores(group, score, lane_scores, scores)
        if posteriors.size:
            _backward(
                group, initial, matrices[1], posteriors, counts, boundaries, carry, likelihoods,
                alpha, block, xi_from, xi_to, xi_sums,
            )  # fmt: skip


@helper
def _best_scores(
    group: Array, emissions: Array, initial: _Initial, matrix: Array, boundaries: Array,
    carry: Array, block: Array, pointers: Array,
) -> Vec:  # fmt: skip
    """Fill `pointers` [step, lane], leave the last delta in `carry`, and return the scores."""
    no_unrolling()
    states, lanes = len(initial), lanes_of(carry)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, carry)
    zero = checksum = full_native(carry, 0)  # the checksum is NaN or +inf if an emission is
    score = widen(zero)
    fill(carry, 0)
    predicted = delta = load_message(carry, 0, initial)
    for first in range(0, steps, TIME_BLOCK):
        count = min(TIME_BLOCK, steps - first)
        block_score = _read_block(group, emissions, initial, first, count, block)
        store_message(carry, 0, lanes, predicted)
        write_boundaries(group, first * states, carry, 0, states, boundaries, 0)
        for step in range(count):
            _prefetch(emissions, group, first + TIME_BLOCK, step, states, carry)
            scores = load_message(block, step * size, initial)
            shift, running = highest(scores), sizes > (first + step) * states
            arrived = predicted + (scores - shift)
            peak, checksum = highest(arrived), checksum + total(scores)
            delta = choose(running, arrived - peak, delta)
            block_score = block_score + widen(where(running, peak, zero)) + shift
            predicted, packed = max_sum(delta, matrix)
            store(pointers, (first + step) * lanes, packed)
        score = score + if_valid(group, first * states, block_score, carry)
    store_message(carry, 0, lanes, delta)
    return where(checksum < math.inf, score, score * math.nan)


@helper
def _backtrack(
    group: Array, lane: int, states: int, carry: Array, pointers: Array, paths: Array,
    boundaries: Array,
) -> None:  # fmt: skip
    """Follow one lane's pointers, first through its overlap and then through its valid range.

    The path's state at each boundary is recorded, since neighbouring chunks must agree on it.
    """
    no_unrolling()
    lanes, state, mask = lanes_of(carry), 0, (1 << POINTER_BITS) - 1
    for other in range(states):
        if item(carry, other * lanes + lane) > item(carry, state * lanes + lane):
            state = other
    time, out = group[SIZE, lane] // states - 1, paths[group[OFFSET, lane] // states :]
    begin, end = group[VALID_FROM, lane] // states, group[VALID_TO, lane] // states
    while time >= end:
        if time == end:
            boundaries[group[CHUNK, lane], 1, 1, 0] = state
        time -= 1
        state = item(pointers, time * lanes + lane) >> POINTER_BITS * state & mask
    out[time] = state
    while time > begin:
        time -= 1
        out[time] = state = item(pointers, time * lanes + lane) >> POINTER_BITS * state & mask
    if boundaries.size:
        boundaries[group[CHUNK, lane], 0, 1, 0] = state


@kernel
def decode(
    groups: Array,
    emissions: Array,
    initial: _Initial,
    matrix: Array,  # [from, to], logs
    scores: Array,
    paths: Array,
    boundaries: Array,
    carry: Array,  # [state, lane]: a message between two blocks
    block: Array,  # [TIME_BLOCK, state, lane]
    pointers: Array,  # [step, lane] integers: from the next step back to this one
    lane_scores: Array,
) -> None:
    """Write the best path and its score for each chunk."""
    no_unrolling()
    for group in groups:
        score = _best_scores(group, emissions, initial, matrix, boundaries, carry, block, pointers)
        write_scores(group, score, lane_scores, scores)
        for lane in range(group.shape[1]):
            if group[CHUNK, lane] >= 0:
                _backtrack(group, lane, len(initial), carry, pointers, paths, boundaries)
