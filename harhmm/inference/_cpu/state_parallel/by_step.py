"""Forward-backward in scaled probabilities, with a transition matrix for each step.

Each matrix must meet the mixing condition, so no predicted probability is zero. The smoother then
needs no beta: the posterior of a transition is alpha[t - 1] * W * posterior[t] / predicted[t].
The matrices are exponentiated in both passes, which is cheaper than storing them.
"""

import math

from harhmm._compile import helper, kernel
from harhmm._types import Array
from harhmm._vectors.elementary import exp
from harhmm._vectors.simd import (
    LANES,
    Vec,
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
from harhmm.inference._cpu.state_parallel.rows import StaticWidth, row_width, unpad
from harhmm.inference._cpu.state_parallel.scaled import exponentiate


@helper
def _extremes(matrices: Array, index: int) -> tuple[float, float]:
    """Return the lowest and the highest entry of a matrix."""
    size = matrices.shape[-1] ** 2
    low, high = full(matrices, math.inf), full(matrices, -math.inf)
    for lane in range(0, size, LANES):
        low = minimum(low, load_first(matrices, index * size + lane, size - lane, math.inf))
        high = maximum(high, load_first(matrices, index * size + lane, size - lane, -math.inf))
    return -reduce_max(low * -1), reduce_max(high)


@helper
def _weights(matrices: Array, index: int, source: int, lane: int, peak: float) -> Vec:
    states = matrices.shape[-1]
    offset = (index * states + source) * states + lane
    return exp(load_first(matrices, offset, states - lane, -math.inf) - peak)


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
    peaks: Array,  # scratch: [time]
    joint: Array,  # scratch: [state, width]
) -> bool:
    """Run each of `sequences`. Return False, and stop, at a matrix that does not mix."""
    no_unrolling()
    (steps, states), width = emissions.shape[1:], row_width(static, initial)
    for sequence in sequences:
        length, first = lengths[sequence], sequence * steps
        score = exponentiate(static, emissions, first, 1, length, initial, first, messages)
        scale = 1.0 * _normalise(messages, width, width)
        for time in range(1, length):
            index, row = first - sequence + time - 1, time * width
            lowest, peak = _extremes(matrices, index)
            if not lowest - peak >= mixing_bound:
                return False
            for lane in range(0, width, LANES):
                total = full(messages, 0)
                for source in range(states):
                    weights = _weights(matrices, index, source, lane, peak)
                    total = total + weights * item(messages, row + source)
                store(predicted, row + lane, total)
                store(messages, row + width + lane, total * load(messages, row + width + lane))
            peaks[time], score = peak, score + peak
            scale *= _normalise(messages, row + width, width)
            if not 1e-200 < scale < 1e200:
                score, scale = score + math.log(scale), 1.0
        scores[sequence] = score + math.log(scale)
        for time in range(length - 1 if smooth else 0, 0, -1):
            index, row = first - sequence + time - 1, time * width
            for state in range(states):
                predicted[time, state] = messages[time + 1, state] / predicted[time, state]
            for source in range(states):
                total = full(messages, 0)
                for lane in range(0, width, LANES):
                    weights = _weights(matrices, index, source, lane, peaks[time])
                    xi = weights * load(predicted, row + lane) * item(messages, row + source)
                    store(joint, source * width + lane, xi)
                    total = total + xi
                messages[time, source] = reduce_sum(total)
            _normalise(messages, row, width)
            if counts.size:
                unpad(static, joint, 0, states, 1, counts, index * states)
        if posteriors.size:
            unpad(static, messages, 1, length, 1, posteriors, first)
    return True
