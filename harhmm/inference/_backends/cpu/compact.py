"""Small problems in one compiled call, which checks the values too.

There is one kernel for the sums and one for Viterbi. Both work in float64 for any number of
states, so each compiles once, and quickly. They return False for anything unusual, such as a NaN
or an impossible sequence, which the general path then handles.

The sums are in scaled probabilities. Those are exact if no transition is far below the largest
(see `state_parallel.scaled`), so `_FLOOR` is added to each. That adds paths, and the backward pass
gives their posterior weight. The result stands only if that weight is negligible.

Each kernel keeps its rows, padded to whole vectors, at offsets within one scratch array.
"""

import math

import numpy as np
import torch
from torch import Tensor

from harhmm._jit.compile import kernel
from harhmm._jit.elementary import exp
from harhmm._jit.simd import (
    LANES,
    first_aligned,
    full,
    item,
    load,
    load_first,
    maximum,
    no_unrolling,
    put,
    reduce_max,
    reduce_sum,
    store,
    where,
)
from harhmm._types import Array
from harhmm.inference._backends.cpu.problem import MAX_DRIFT
from harhmm.inference._backends.cpu.state_parallel.microkernels import add_outer_tile
from harhmm.inference._backends.problem import Marginals, Outputs

_FLOOR, _MAX_ADDED_WEIGHT = 1e-80, 1e-18
_NEGLIGIBLE = 1e-35  # a smaller posterior becomes 0, since float32 would make it denormal
_NO_LENGTHS, _NOTHING = np.empty(0, np.int64), np.empty(0)


@kernel
def _forward_backward(
    emissions: Array,  # [batch, time, state], logs
    transition: Array,  # [from, to], logs
    initial: Array,  # [state], logs
    lengths: Array,  # [batch]; or empty
    scores: Array,  # [batch]
    posteriors: Array,  # zeros, flat, with a spare vector at the end; or empty
    counts: Array,  # [batch * from * to]; or empty
    scratch: Array,
) -> bool:
    no_unrolling()
    batch, steps, states = emissions.shape
    width = (states + LANES - 1) & -LANES
    matrix = first_aligned(scratch)  # [from, to]
    transposed = matrix + width * width  # [to, from]
    xi = transposed + width * width  # [from, to]: the counts without the transition's weight
    later = xi + width * width  # [time]: the scaled likelihoods, and then those times beta
    alpha = later + steps * width  # [time]
    gamma = alpha + steps * width  # [time]
    totals = gamma + steps * width  # the sum of each row of alpha
    zeros, highest = full(scratch, 0), -math.inf

    for index in range(states * states):
        if not item(transition, index) + item(initial, index % states) < math.inf:
            return False
        highest = item(transition, index) if item(transition, index) > highest else highest
    for source in range(width):
        for lane in range(0, width, LANES):
            count = states - lane if source < states else 0
            logs = load_first(transition, source * states + lane, count, -math.inf)
            store(scratch, matrix + source * width + lane, exp(logs - highest) + _FLOOR)
        for target in range(states):
            weight = item(scratch, matrix + source * width + target)
            put(scratch, transposed + target * width + source, weight)

    for sequence in range(batch):
        length = item(lengths, sequence) if lengths.size else steps
        if length < 0 or length > steps:
            return False
        first, score, scale, total = sequence * steps * states, 0.0, 1.0, 1.0
        for time in range(length):
            row, best = time * width, zeros - math.inf
            for lane in range(0, width, LANES):
                logs = load_first(emissions, first + time * states + lane, states - lane, -math.inf)
                store(scratch, later + row + lane, logs)
                best = maximum(best, logs)
            peak = reduce_max(best)
            if time == 0:  # added to large emissions, the initial scores would be rounded away
                best = zeros - math.inf
                for lane in range(0, width, LANES):
                    logs = load(scratch, later + lane) - peak
                    logs = logs + load_first(initial, lane, states - lane, 0)
                    store(scratch, later + lane, logs)
                    best = maximum(best, logs)
                score, peak = peak + (length - 1) * highest, reduce_max(best)
            # The scaling factor comes from the previous step, so its division overlaps the product.
            factor, sums = 1 / total, zeros
            for lane in range(0, width, LANES):
                predicted = zeros + (time == 0)
                for source in range(states if time else 0):
                    weights = load(scratch, matrix + source * width + lane)
                    predicted = predicted + weights * item(scratch, alpha + row - width + source)
                likelihood = exp(load(scratch, later + row + lane) - peak) * factor
                message = predicted * likelihood
                store(scratch, later + row + lane, likelihood)
                store(scratch, alpha + row + lane, message)
                sums = sums + message
            total = reduce_sum(sums)
            put(scratch, totals + time, total)
            score, scale = score + peak, scale * total
            if time == length - 1 or not 1e-200 < scale < 1e200:
                score, scale = score + math.log(scale), 1.0
        put(scores, sequence, score)

        added = zeros
        for time in range(length - 1, -1, -1):
            row, is_last = time * width, time == length - 1
            for lane in range(0, width, LANES):
                beta = zeros + is_last / total
                for target in range(0 if is_last else states):
                    weights = load(scratch, transposed + target * width + lane)
                    beta = beta + weights * item(scratch, later + row + width + target)
                message = beta * load(scratch, later + row + lane)
                store(scratch, later + row + lane, message)
                store(scratch, gamma + row + lane, beta * load(scratch, alpha + row + lane))
                added = added + message * (item(scratch, totals + time - 1) if time else 0.0)
        if not (_FLOOR * reduce_sum(added) < _MAX_ADDED_WEIGHT and abs(score) < math.inf):
            return False

        # In rising order, each row overwrites the padding of the one before.
        for time in range(length if posteriors.size else 0):
            for lane in range(0, width, LANES):
                shares = load(scratch, gamma + time * width + lane)
                store(
                    posteriors, first + time * states + lane, where(shares < _NEGLIGIBLE, 0, shares)
                )
        if counts.size:
            for index in range(0, width * width, LANES):
                store(scratch, xi + index, zeros)
            for source in range(0, width, LANES):
                for lane in range(0, width, LANES):
                    add_outer_tile(
                        scratch, alpha + source, scratch, later + width + lane, width, length - 1,
                        scratch, xi + source * width + lane,
                    )  # fmt: skip
            for source in range(states):
                for target in range(states):
                    weight = item(scratch, matrix + source * width + target) - _FLOOR
                    count = weight * item(scratch, xi + source * width + target)
                    put(counts, (sequence * states + source) * states + target, count)
    return True


@kernel
def _viterbi(
    emissions: Array,  # [batch, time, state], logs
    transition: Array,  # [from, to], logs
    initial: Array,  # [state], logs
    lengths: Array,  # [batch]; or empty
    scores: Array,  # [batch]
    paths: Array,  # [batch, time]
    scratch: Array,
) -> bool:
    """Ties go to the lowest state. Backtracking finds each predecessor again from `delta`."""
    no_unrolling()
    batch, steps, states = emissions.shape
    width = (states + LANES - 1) & -LANES
    matrix = first_aligned(scratch)  # [from, to]
    delta = matrix + states * width  # [time]
    lowest = checksum = full(scratch, -math.inf)  # the sum of all inputs reveals NaN and +inf
    for source in range(states):
        for lane in range(0, width, LANES):
            logs = load_first(transition, source * states + lane, states - lane, -math.inf)
            store(scratch, matrix + source * width + lane, logs)
            checksum = checksum + logs + item(initial, source)

    for sequence in range(batch):
        length = item(lengths, sequence) if lengths.size else steps
        if length < 0 or length > steps:
            return False
        first, score = sequence * steps, 0.0
        for time in range(length):
            row, best, top = delta + time * width, lowest, lowest
            for lane in range(0, width, LANES):
                logs = load_first(
                    emissions, (first + time) * states + lane, states - lane, -math.inf
                )
                store(scratch, row + lane, logs)
                best, checksum = maximum(best, logs), checksum + logs
            peak = reduce_max(best)  # less this, even a wild step rounds no score away
            for lane in range(0, width, LANES):
                best = lowest if time else load_first(initial, lane, states - lane, -math.inf)
                for source in range(states if time else 0):
                    logs = load(scratch, matrix + source * width + lane)
                    best = maximum(logs + item(scratch, row - width + source), best)
                best = best + (load(scratch, row + lane) - peak)
                store(scratch, row + lane, best)
                top = maximum(best, top)
            score, drift = score + peak, reduce_max(top)
            if time == length - 1 or abs(drift) > MAX_DRIFT:
                score += drift
                for lane in range(0, width, LANES):
                    store(scratch, row + lane, load(scratch, row + lane) - drift)
        if not abs(score) < math.inf:
            return False
        put(scores, sequence, score)

        state = 0
        for time in range(steps - 1, -1, -1):
            column, highest = matrix + state, -math.inf
            for source in range(states if time < length else 0):
                step = item(scratch, column + source * width) if time < length - 1 else 0.0
                total = item(scratch, delta + time * width + source) + step
                state = source if total > highest else state
                highest = total if total > highest else highest
            put(paths, first + time, state if time < length else -1)
    return bool(reduce_sum(checksum) < math.inf)


def _float64(tensor: Tensor) -> Array:
    tensor = tensor.float() if tensor.dtype is torch.bfloat16 else tensor  # which NumPy lacks
    return tensor.numpy(force=True).astype(np.float64, "C", copy=False)


def _as_arrays(
    emissions: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor | None
) -> tuple[Array, Array, Array, Array]:
    sizes = _NO_LENGTHS if lengths is None else lengths.numpy(force=True).astype(np.int64, "C")
    return _float64(emissions), _float64(transition), _float64(initial), sizes


def marginals(
    emissions: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor | None, outputs: Outputs
) -> Marginals | None:
    """Run forward-backward, or return None for the general path."""
    arrays = _as_arrays(emissions, transition, initial, lengths)
    batch, steps, states = shape = arrays[0].shape
    width, size = states + -states % LANES, arrays[0].size
    scores = np.empty(batch)
    posteriors = np.zeros(size + LANES) if outputs else _NOTHING
    counts = np.empty(batch * states * states) if outputs is Outputs.COUNTS else _NOTHING
    scratch = np.empty(3 * width * (width + steps) + steps + LANES)
    if not _forward_backward(*arrays, scores, posteriors, counts, scratch):
        return None
    if emissions.dtype is not torch.float64:
        scores, posteriors = scores.astype(np.float32), posteriors.astype(np.float32)
        counts = counts.astype(np.float32) if counts.size else counts
    return Marginals(
        torch.from_numpy(scores),
        torch.from_numpy(posteriors[:size].reshape(shape) if outputs else posteriors),
        torch.from_numpy(counts.reshape(batch, states, states)) if counts.size else None,
    )


def best_paths(
    emissions: Tensor, transition: Tensor, initial: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """Run Viterbi, or return None for the general path."""
    arrays = _as_arrays(emissions, transition, initial, lengths)
    batch, steps, states = arrays[0].shape
    scores, paths = np.empty(batch), np.empty((batch, steps), np.int64)
    scratch = np.empty((states + LANES) * (states + steps + 1))
    if not _viterbi(*arrays, scores, paths, scratch):
        return None
    if emissions.dtype is not torch.float64:
        scores = scores.astype(np.float32)
    return torch.from_numpy(paths), torch.from_numpy(scores)
