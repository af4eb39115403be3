"""Forward-backward in extended-range arithmetic, for forbidden or very unlikely transitions.

With those, a path that has fallen any distance behind can still win. So each number is a pair of
floats: a mantissa near 1, and an integer base-2 exponent, which is -inf for 0. That has the range
of logs, but a sum needs no exp and no log. Rows are [state, (mantissa, exponent), lane].

In float32 that is exact only up to `MAX_EXACT_EXPONENT`. So the kernel tracks `extreme`, the
largest magnitude of a finite exponent, and reports whether it stayed within the limit.
"""

import math

from harhmm._jit.compile import helper, long_kernel
from harhmm._jit.elementary import log, power_of_two, split_exp, split_float
from harhmm._jit.simd import (
    Vec,
    any_lane,
    full_native,
    item,
    lanes_of,
    load_native,
    maximum,
    minimum,
    no_unrolling,
    prefetch,
    reduce_max,
    store,
    where,
    widen,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.batch_parallel.microkernels import SIZE
from harhmm.inference._backends.cpu.batch_parallel.steps import (
    RING,
    fill,
    flush_counts,
    load_field,
    read_step,
    row_maximum,
    subtract,
    write_scores,
    write_step,
)
from harhmm.inference._backends.cpu.problem import TIME_BLOCK

MAX_EXACT_EXPONENT = 2.0**16  # beyond it, an exponential would lose digits
_FLUSH_STEPS = 4 * TIME_BLOCK  # summing the counts in two levels keeps float32 precise


@helper
def _predict(tiles: Array, sources: Array, weights: Array, nodes: Array) -> None:
    """Sum over the edges into each node, aligning the terms to the largest exponent."""
    no_unrolling()
    lanes = lanes_of(nodes)
    for offset in range(0, tiles.size, 4):
        first, target = item(tiles, offset), item(tiles, offset + 2) * 2 * lanes
        if item(tiles, offset + 1) == 2:  # two predecessors, as in a left-to-right model
            one, other = item(sources, first) * 2 * lanes, item(sources, first + 1) * 2 * lanes
            exponent = load_native(nodes, one + lanes) + item(weights, 2 * first + 1)
            exponent2 = load_native(nodes, other + lanes) + item(weights, 2 * first + 3)
            peak = maximum(exponent, exponent2)
            total = load_native(nodes, one) * item(weights, 2 * first)
            total = total * power_of_two(exponent - peak)
            term = load_native(nodes, other) * item(weights, 2 * first + 2)
            store(nodes, target, total + term * power_of_two(exponent2 - peak))
            store(nodes, target + lanes, peak)
            continue
        edges = range(first, first + item(tiles, offset + 1))
        peak, total = full_native(nodes, -math.inf), full_native(nodes, 0)
        for edge in edges:
            source = item(sources, edge) * 2 * lanes
            peak = maximum(load_native(nodes, source + lanes) + item(weights, 2 * edge + 1), peak)
        for edge in edges:
            source = item(sources, edge) * 2 * lanes
            exponent = load_native(nodes, source + lanes) + item(weights, 2 * edge + 1)
            term = load_native(nodes, source) * item(weights, 2 * edge)
            total = total + term * power_of_two(exponent - peak)
        store(nodes, target, total)
        store(nodes, target + lanes, peak)


@helper
def _centre(ring: Array, offset: int) -> Vec:
    """Subtract a step's best emission, and return it. In float32 that would round."""
    if ring.itemsize == 4:
        return full_native(ring, 0)
    return subtract(ring, offset, ring.shape[1], row_maximum(ring, offset, ring.shape[1]))


@helper
def _apply_emissions(
    nodes: Array, predicted: int, ring: Array, offset: int, extreme: Vec
) -> tuple[Vec, Vec]:
    """Set the first nodes to the `predicted` ones times the emissions `ring[offset:]`.

    Returns the exponent by which they were rescaled, and the updated `extreme`.
    """
    no_unrolling()
    peak, states, lanes = full_native(nodes, -math.inf), ring.shape[1], lanes_of(nodes)
    for i in range(0, 2 * states * lanes, 2 * lanes):
        mantissa, exponent = split_exp(load_native(ring, offset + i // 2))
        mantissa, carry = split_float(mantissa * load_native(nodes, predicted + i))
        exponent = exponent + (load_native(nodes, predicted + i + lanes) + carry)
        store(nodes, i, mantissa)
        store(nodes, i + lanes, exponent)
        peak = maximum(exponent, peak)
        # For an infinite exponent this is NaN, which `maximum` ignores.
        extreme = maximum(exponent * 0 - exponent, extreme)
    for i in range(lanes, 2 * states * lanes, 2 * lanes):
        store(nodes, i, load_native(nodes, i) - peak)
    return peak, maximum(peak, extreme)


@helper
def _reset_ended(continues: Vec, nodes: Array, offset: int, states: int) -> None:
    no_unrolling()
    lanes, zero = lanes_of(nodes), full_native(nodes, 0)
    for i in range(offset, offset + 2 * states * lanes, 2 * lanes):
        store(nodes, i, where(continues, load_native(nodes, i), zero + 1))
        store(nodes, i + lanes, where(continues, load_native(nodes, i + lanes), zero))


@helper
def _forward(
    group: Array, emissions: Array, initial: Array, tiles: Array, sources: Array, weights: Array,
    nodes: Array, ring: Array, alpha: Array,
) -> tuple[Vec, Vec]:  # fmt: skip
    """Fill `alpha`, unless it is empty; return the log-likelihoods and the extreme exponents."""
    no_unrolling()
    states, sizes, lanes = len(initial), load_field(group, SIZE, nodes), lanes_of(nodes)
    size, predicted = states * lanes, (tiles[-1, 2] + 1 - states) * 2 * lanes
    zero = invalid = extreme = full_native(nodes, 0)
    exponents = last = shifts = widen(zero)
    for part in range(initial.size):
        store(nodes, predicted + part * lanes, zero + item(initial, part))
    for time in range(group[SIZE, 0] // states):
        row = (time & RING - 1) * size
        read_step(emissions, group, time, ring, row)
        for i in range(0, size, lanes):
            emission = load_native(ring, row + i)
            invalid = where(emission < math.inf, invalid, zero + 1)
            extreme = maximum(emission * 0 - emission, extreme)
            prefetch(alpha, 2 * (time * size + i))
            prefetch(alpha, 2 * (time * size + i) + lanes)
        if time:
            _predict(tiles, sources, weights, nodes)
        shifts = shifts + where(sizes > time * states, _centre(ring, row), zero)
        peak, extreme = _apply_emissions(nodes, predicted, ring, row, extreme)
        exponents = exponents + where(sizes > time * states, peak, zero)
        for i in range(0, 2 * size if alpha.size else 0, lanes):
            store(alpha, 2 * time * size + i, load_native(nodes, i))
        ends = minimum(sizes - time * states, (widen(zero) + time + 2) * states - sizes) > 0
        if any_lane(ends):
            total = zero
            for i in range(0, 2 * size, 2 * lanes):
                scale = power_of_two(load_native(nodes, i + lanes))
                total = total + load_native(nodes, i) * scale
            last = where(ends, log(widen(total)), last)
    return where(invalid > 0, math.nan, exponents * math.log(2) + last + shifts), extreme


@helper
def _smooth(
    alpha: Array, offset: int, nodes: Array, predicted: int, out: Array, out_offset: int
) -> tuple[Vec, Vec]:
    """Write a step's posteriors; return the factor and the exponent that normalised them."""
    no_unrolling()
    peak, total = full_native(nodes, -math.inf), full_native(nodes, 0)
    lanes, size = lanes_of(nodes), out.shape[1] * lanes_of(nodes)
    for i in range(lanes, 2 * size, 2 * lanes):
        peak = maximum(load_native(alpha, offset + i) + load_native(nodes, predicted + i), peak)
    for i in range(0, size, lanes):
        a, b = offset + 2 * i, predicted + 2 * i
        prefetch(alpha, a - 2 * size)
        prefetch(alpha, a - 2 * size + lanes)
        exponent = load_native(alpha, a + lanes) + load_native(nodes, b + lanes) - peak
        joint = load_native(alpha, a) * load_native(nodes, b) * power_of_two(exponent)
        store(out, out_offset + i, joint)
        total = total + joint
    factor = full_native(nodes, 1) / total
    for i in range(out_offset, out_offset + size, lanes):
        gamma = load_native(out, i) * factor
        store(out, i, where(gamma < 1e-35, 0, gamma))  # no denormals in float32
    return factor, peak


@helper
def _add_xi(
    edges: Array, exponents: Array, alpha: Array, offset: int, nodes: Array, factor: Vec, peak: Vec,
    xi_sums: Array,
) -> None:  # fmt: skip
    """Add a step's xi for each allowed edge to `xi_sums`, without its weight's mantissa."""
    no_unrolling()
    lanes = lanes_of(nodes)
    for edge in range(len(exponents)):
        source = offset + item(edges, 2 * edge) * 2 * lanes
        target = item(edges, 2 * edge + 1) * 2 * lanes
        exponent = load_native(nodes, target + lanes) + load_native(alpha, source + lanes)
        xi = power_of_two(minimum(exponent + item(exponents, edge) - peak, 64)) * factor
        xi = xi * (load_native(alpha, source) * load_native(nodes, target))
        store(xi_sums, edge * lanes, load_native(xi_sums, edge * lanes) + xi)


@helper
def _backward(
    group: Array, emissions: Array, tiles: Array, sources: Array, weights: Array, edges: Array,
    exponents: Array, posteriors: Array, counts: Array, nodes: Array, ring: Array, alpha: Array,
    gamma: Array, xi_sums: Array,
) -> Vec:  # fmt: skip
    """Write the posteriors and add to the counts; return the extreme exponents."""
    no_unrolling()
    states, sizes, lanes = emissions.shape[2], load_field(group, SIZE, nodes), lanes_of(nodes)
    steps, predicted = group[SIZE, 0] // states, (tiles[-1, 2] + 1 - states) * 2 * lanes
    zero = extreme = full_native(nodes, 0)
    size = states * lanes
    for time in range(steps - 1, -1, -1):
        step = time & RING - 1
        for earlier in range(step + 1 if step == RING - 1 or time == steps - 1 else 0):
            read_step(emissions, group, time - step + earlier, ring, earlier * size)
        continues = sizes > (time + 1) * states
        _predict(tiles, sources, weights, nodes)
        if group[SIZE, lanes - 1] <= (time + 1) * states:
            _reset_ended(continues, nodes, predicted, states)
        factor, peak = _smooth(alpha, 2 * time * size, nodes, predicted, gamma, step * size)
        write_step(posteriors, group, time, gamma, step * size)
        factor = where(continues, factor, zero)
        _add_xi(edges, exponents, alpha, 2 * time * size, nodes, factor, peak, xi_sums)
        _centre(ring, step * size)
        extreme = _apply_emissions(nodes, predicted, ring, step * size, extreme)[1]
        if len(exponents) and time & _FLUSH_STEPS - 1 == 0:
            flush_counts(group, xi_sums, counts)
    return extreme


@long_kernel
def forward_backward(
    groups: Array,  # [group, field, lane]: a lane schedule of whole sequences, longest first
    emissions: Array,  # [batch, time, state], logs
    initial: Array,  # [state, (mantissa, exponent)]
    tiles: Array,  # this and the next two: a `SparsityPattern` of single columns, split likewise
    sources: Array,
    weights: Array,
    edges: Array,  # [edge, (from, to)]: the allowed transitions, if they are to be counted
    exponents: Array,  # [edge]: of their weights
    scores: Array,  # [batch]
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # [batch, 1, edge], added to, and to be multiplied by the weights' mantissas
    nodes: Array,  # scratch, like the rest: [node, 2, lane]
    ring: Array,  # [RING, state, lane], like the next
    gamma: Array,
    alpha: Array,  # [time, state, 2, lane]; empty without posteriors
    xi_sums: Array,  # [1, edge, lane]
    lane_scores: Array,  # [lane], float64
) -> bool:
    """Run forward, and backward if posteriors are wanted; return whether the result is exact."""
    no_unrolling()
    fill(xi_sums, 0)
    for group in groups:
        score, extreme = _forward(
            group, emissions, initial, tiles[0], sources, weights, nodes, ring, alpha
        )
        write_scores(group, score, lane_scores, scores)
        if posteriors.size:
            backward_extreme = _backward(
                group, emissions, tiles[1], sources, weights, edges, exponents, posteriors, counts,
                nodes, ring, alpha, gamma, xi_sums,
            )  # fmt: skip
            extreme = maximum(backward_extreme, extreme)
        if nodes.itemsize == 4 and reduce_max(extreme) > MAX_EXACT_EXPONENT:
            return False
    return True
