"""Forward-backward in scaled probabilities, with a transition matrix for each step.

Each matrix must meet the mixing condition, so no predicted probability is zero. The smoother then
needs no beta: the posterior of a transition is alpha[t - 1] * W * posterior[t] / predicted[t].
A sequence's matrices are exponentiated first, unpadded. So a row's last vector reaches into the
next row, and meets the zeros in the padding of a message. The smoother divides by those lanes, so
a vector of ones follows the last matrix.
"""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._jit.elementary import exp
from harhmm._jit.simd import (
    LANES,
    full,
    item,
    load,
    load_first,
    maximum,
    minimum,
    no_unrolling,
    reduce_max,
    reduce_sum,
    store,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.state_parallel.rows import StaticWidth, row_width, unpad
from harhmm.inference._backends.cpu.state_parallel.scaled import exponentiate


@helper
def _exponentiate_matrices(
    matrices: Array, first: int, count: int, mixing_bound: float, weights: Array
) -> float:
    """Scale each matrix to a maximum of 1. Return the sum of the log scales; NaN unless all mix."""
    size, total = matrices.shape[-1] ** 2, 0.0
    whole = size - size % LANES
    for index in range(count):
        start = (first + index) * size
        rest = load_first(matrices, start + whole, size - whole, item(matrices, start))
        low = high = rest
        for lane in range(start, start + whole, LANES):
            low, high = minimum(low, load(matrices, lane)), maximum(high, load(matrices, lane))
        peak = reduce_max(high)
        if not -reduce_max(low * -1) - peak >= mixing_bound:
            return math.nan
        for lane in range(0, whole, LANES):
            store(weights, index * size + lane, exp(load(matrices, start + lane) - peak))
        store(weights, index * size + whole, exp(rest - peak))
        total += peak
    store(weights, count * size, full(weights, 1))
    return total


@helper
def _normalise(rows: Array, offset: int, width: int) -> float:
    """Scale a row to a sum of 1, and return its former sum."""
    sums = full(rows, 0)
    for lane in range(offset, offset + width, LANES):
        sums = sums + load(rows, lane)
    total: float = reduce_sum(sums)
    for lane in range(offset, offset + width, LANES):
        store(rows, lane, load(rows, lane) * (rows.dtype.type(1) / total))
    return total


@kernel
def forward_backward(
    static: StaticWidth,
    sequences: Array,
    lengths: Array,
    emissions: Array,  # [batch, time, state], logs
    matrices: Array,  # [batch, time - 1, from, to], logs
    initial: Array,  # [width], logs
    mixing_bound: float,
    smooth: bool,  # if not, `posteriors` gets the filtered ones
    scores: Array,  # [batch]
    posteriors: Array,  # [batch, time, state]; or empty
    counts: Array,  # like `matrices`; or empty
    messages: Array,  # scratch: [1 + time, width], with step t in row 1 + t
    predicted: Array,  # scratch: [time, width]
    weights: Array,  # scratch: the matrices of one sequence, and one more vector
    joint: Array,  # scratch: [state, width]
) -> bool:
    """Run each of `sequences`. Return False, and stop, at a matrix that does not mix."""
    no_unrolling()
    (steps, states), width = emissions.shape[1:], row_width(static, initial)
    for sequence in sequences:
        length, first = lengths[sequence], sequence * steps
        score = _exponentiate_matrices(
            matrices, first - sequence, length - 1, mixing_bound, weights
        )
        if math.isnan(score):
            return False
        score += exponentiate(static, emissions, first, 1, length, initial, first, messages)
        scale = 1.0 * _normalise(messages, width, width)
        for time in range(1, length):
            matrix, row = (time - 1) * states * states, time * width
            for lane in range(0, width, LANES):
                total = full(messages, 0)
                for source in range(states):
                    own = load(weights, matrix + source * states + lane)
                    total = total + own * item(messages, row + source)
                store(predicted, row + lane, total)
                store(messages, row + width + lane, total * load(messages, row + width + lane))
            scale *= _normalise(messages, row + width, width)
            if not 1e-200 < scale < 1e200:
                score, scale = score + math.log(scale), 1.0
        scores[sequence] = score + math.log(scale)
        for time in range(length - 1 if smooth else 0, 0, -1):
            matrix, row = (time - 1) * states * states, time * width
            for lane in range(row, row + width, LANES):
                store(predicted, lane, load(messages, width + lane) / load(predicted, lane))
            for source in range(states):
                total = full(messages, 0)
                for lane in range(0, width, LANES):
                    own = load(weights, matrix + source * states + lane) * item(
                        messages, row + source
                    )
                    xi = own * load(predicted, row + lane)
                    store(joint, source * width + lane, xi)
                    total = total + xi
                messages[time, source] = reduce_sum(total)
            _normalise(messages, row, width)
            if counts.size:
                unpad(static, joint, 0, states, 1, counts, (first - sequence + time - 1) * states)
        if posteriors.size:
            unpad(static, messages, 1, length, 1, posteriors, first)
    return True
