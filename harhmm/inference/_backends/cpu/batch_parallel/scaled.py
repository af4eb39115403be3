"""Forward-backward in scaled probabilities, exact for the reason in `state_parallel.scaled`.

A step's scaling factor comes from the step before, so that its division overlaps the product.
"""

import math

from harhmm._jit.compile import helper, long_kernel
from harhmm._jit.elementary import exp, log
from harhmm._jit.simd import (
    Vec,
    full_native,
    lanes_of,
    load_native,
    maximum,
    no_unrolling,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import PITCH, SIZE
from harhmm.inference._backends.cpu.batch_parallel.steps import (
    PREFETCH,
    RING,
    add_initial,
    add_xi,
    fill,
    if_valid,
    load_field,
    read_step,
    row_maximum,
    subtract,
    sum_product,
    write_boundaries,
    write_scores,
    write_step,
)
from harhmm.inference._backends.cpu.problem import TIME_BLOCK


@helper
def _forward(
    group: Array, emissions: Array, initial: Array, tiles: Array, sources: Array, weights: Array,
    boundaries: Array, nodes: Array, likelihoods: Array, alpha: Array,
) -> Vec:  # fmt: skip
    """Fill `likelihoods` and `alpha`, as ring buffers if short; return the log-likelihoods."""
    no_unrolling()
    states, lanes = len(initial), lanes_of(nodes)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, nodes)
    predicted = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    log_mask = 15 if nodes.itemsize == 4 else 3  # take a log before the scale can underflow
    one = factor = full_native(nodes, 1)
    zero = full_native(nodes, 0)
    score = widen(zero)
    fill(nodes, 1)
    for first in range(0, steps, TIME_BLOCK):
        block_score, scale = widen(zero), widen(one)
        for time in range(first, min(first + TIME_BLOCK, steps)):
            offset = time * size if len(alpha) > RING else (time & RING - 1) * size
            read_step(emissions, group, time, likelihoods, offset)
            if time:
                later, ahead = (time + 1) * states + PREFETCH, offset + size + PREFETCH // 8 * lanes
                upcoming = group, emissions, later, likelihoods, ahead, alpha, ahead
                sum_product(tiles, sources, weights, nodes, upcoming)
            else:  # added to large emissions, the initial scores would be rounded away
                shift = subtract(likelihoods, 0, states, row_maximum(likelihoods, 0, states))
                block_score = block_score + shift
                add_initial(group, initial, likelihoods, 0)
            if time == first:
                write_boundaries(group, time * states, nodes, predicted, states, boundaries, 0)
            peak, total = full_native(nodes, -math.inf), zero
            for i in range(offset, offset + size, lanes):
                peak = maximum(peak, load_native(likelihoods, i))
            for i in range(0, size, lanes):
                likelihood = exp(load_native(likelihoods, offset + i) - peak)
                message = load_native(nodes, predicted + i) * (likelihood * factor)
                store(likelihoods, offset + i, likelihood)
                store(nodes, i, message)
                store(alpha, offset + i, message)
                total = total + message
            factor, block_score = one / total, block_score + peak
            scale = where(sizes > time * states, scale * total, scale)
            if time & log_mask == log_mask or time == steps - 1:
                # `scale * 0` propagates a NaN, which `log` would lose.
                block_score, scale = block_score + log(scale) + scale * 0, widen(one)
        score = score + if_valid(group, first * states, block_score, nodes)
    return score


@helper
def _backward(
    group: Array, tiles: Array, sources: Array, weights: Array, posteriors: Array, counts: Array,
    boundaries: Array, nodes: Array, likelihoods: Array, alpha: Array, gamma: Array, xi_from: Array,
    xi_to: Array, xi_sums: Array,
) -> None:  # fmt: skip
    """Write the posteriors, and add xi without its transition weight to any `counts`."""
    no_unrolling()
    states, lanes = posteriors.shape[2], lanes_of(nodes)
    steps, size, sizes = group[SIZE, 0] // states, states * lanes, load_field(group, SIZE, nodes)
    predicted = (tiles[-1, 2] + tiles[-1, 3] - states) * lanes
    one = factor = full_native(nodes, 1)
    zero = full_native(nodes, 0)
    for first in range((steps - 1) // TIME_BLOCK * TIME_BLOCK, -1, -TIME_BLOCK):
        count, valid = min(TIME_BLOCK, steps - first), if_valid(group, first * states, one, nodes)
        for step in range(count - 1, -1, -1):
            offset, row = (first + step) * size, (step & RING - 1) * size
            continues = sizes > (first + step + 1) * states
            ahead = offset - size - PREFETCH // 8 * lanes
            element = (offset - size) // lanes - PREFETCH
            upcoming = group, posteriors, element, likelihoods, ahead, alpha, ahead
            sum_product(tiles, sources, weights, nodes, upcoming)
            for state in range(states if counts.size else 0):
                later = load_native(nodes, state * lanes) * factor
                store(xi_to, (state * PITCH + step) * lanes, later)
            evidence = total = zero
            for i in range(0, size, lanes):
                message = where(continues, load_native(nodes, predicted + i) * factor, one)
                joint = message * load_native(alpha, offset + i)
                message = message * load_native(likelihoods, offset + i)
                store(gamma, row + i, joint)
                store(nodes, i, message)
                evidence, total = evidence + joint, total + message
            normaliser, factor = one / evidence, one / total
            for i in range(row, row + size, lanes):
                store(gamma, i, load_native(gamma, i) * normaliser)
            write_step(posteriors, group, first + step, gamma, row)
            normaliser = where(continues, normaliser * valid, zero)
            for state in range(states if counts.size else 0):
                earlier = load_native(alpha, offset + state * lanes) * normaliser
                store(xi_from, (state * PITCH + step) * lanes, earlier)
        write_boundaries(group, first * states, nodes, predicted, states, boundaries, 1)
        add_xi(group, first, count, xi_from, xi_to, xi_sums, counts)


@long_kernel
def forward_backward(
    groups: Array,  # [group, field, lane]: the lane schedule, longest chunk first
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [state], logs
    tiles: Array,  # this and the next two: a `SparsityPattern`, in probabilities
    sources: Array,
    weights: Array,
    scores: Array,  # [chunk], float64
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [chunk, state, state], added to, and to be multiplied by the weights; or empty
    boundaries: Array,  # [chunk, side, direction, state]: the predicted messages; or empty
    nodes: Array,  # scratch, like the rest: [node, lane]
    likelihoods: Array,  # [whole blocks or RING, state, lane], like the next
    alpha: Array,
    gamma: Array,  # [RING, state, lane]
    xi_from: Array,  # [width, PITCH, lane], like the next; the width is 0 without counts
    xi_to: Array,
    xi_sums: Array,  # [width, width, lane]
    lane_scores: Array,  # [lane], float64
) -> None:
    """Run the forward recursion on each group, and the backward one if posteriors are wanted."""
    no_unrolling()
    for array in (xi_from, xi_to, xi_sums):
        fill(array, 0)
    for group in groups:
        score = _forward(
            group, emissions, initial, tiles[0], sources, weights, boundaries, nodes, likelihoods,
            alpha,
        )  # fmt: skip
        write_scores(group, score, lane_scores, scores)
        if posteriors.size:
            _backward(
                group, tiles[1], sources, weights, posteriors, counts, boundaries, nodes,
                likelihoods, alpha, gamma, xi_from, xi_to, xi_sums,
            )  # fmt: skip
