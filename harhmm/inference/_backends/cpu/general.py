"""Recursions in float64 log space, for transitions that may differ by sequence and by step.

The smoother needs no beta: with w(i, j) = p(z_t-1 = i | z_t = j, x_1..t), the posteriors satisfy
gamma_t-1 = w gamma_t. A Hessian-vector product is a covariance with f, the sum of the vector's
entries along the path: the forward pass carries E[f so far | z_t], and the backward pass the
derivative of each posterior. Both take only [time, state] of memory, since w is recomputed.

Arrays of matrices are [batch or 1, time - 1 or 1, from, to].
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from harhmm._jit.compile import helper, kernel
from harhmm._jit.threads import run_all
from harhmm._types import Array
from harhmm.inference._backends.cpu.problem import distribute, longest_first, thread_count
from harhmm.inference._backends.problem import Marginals, Outputs, Problem, per_step


@helper
def _backward_weights(log_alpha: Array, matrix: Array, target: int, out: Array) -> float:
    """Write w(., target), and return the log of the predicted probability of `target`."""
    peak = -math.inf
    for source in range(len(out)):
        out[source] = log_alpha[source] + matrix[source, target]
        peak = max(peak, out[source])
    total = 0.0
    for source in range(len(out)):
        out[source] = math.exp(out[source] - peak) if out[source] > peak - 745 else 0.0
        total += out[source]
    if total == 0:
        return -math.inf
    for source in range(len(out)):
        out[source] /= total
    return peak + math.log(total)


@helper
def _maximum(row: Array) -> float:
    """Return a row's maximum, or 0 if all of it is -inf."""
    peak = -math.inf
    for value in row:
        peak = max(peak, value)
    return peak if peak > -math.inf else 0.0


@helper
def _normalise(row: Array) -> float:
    """Normalise log probabilities in place, and return the log of their former sum."""
    peak, total = -math.inf, 0.0
    for value in row:
        peak = max(peak, value)
    if peak == -math.inf:
        return peak
    for value in row:
        total += math.exp(value - peak)
    log_total = peak + math.log(total)
    for state in range(len(row)):
        row[state] -= log_total
    return log_total


@helper
def _matrix_index(matrices: Array, sequence: int, time: int) -> tuple[int, int]:
    """Return the index of the matrix of the transition into step `time`."""
    return sequence % matrices.shape[0], (time - 1) % matrices.shape[1]


@kernel
def _recursions(
    sequences: Array,
    lengths: Array,
    emissions: Array,  # [batch, time, state]
    transitions: Array,
    initial: Array,
    d_emissions: Array,  # with the next, the vector of a Hessian-vector product; or empty
    d_transitions: Array,
    smooth: bool,  # if not, `out` gets the filtered posteriors
    scores: Array,  # [batch]
    out: Array,  # [batch, time, state]: the posteriors or their derivatives; or empty
    counts: Array,  # matrices: the counts or their derivatives; or empty
    log_alpha: Array,  # scratch, like the next: [time, state]
    expected: Array,
    rows: Array,  # scratch: [5, state]
) -> None:
    """Run forward-backward, or a Hessian-vector product, on each of `sequences`."""
    states, hessian = emissions.shape[2], d_emissions.size > 0
    weights, gamma, d_gamma, previous, d_previous = rows[0], rows[1], rows[2], rows[3], rows[4]
    for sequence in sequences:
        length, score = lengths[sequence], 0.0
        for time in range(length):
            peak = _maximum(emissions[sequence, time])
            for state in range(states):
                predicted, path_sum = initial[state], 0.0
                if time:
                    matrix = transitions[_matrix_index(transitions, sequence, time)]
                    predicted = _backward_weights(log_alpha[time - 1], matrix, state, weights)
                if time and hessian:
                    d_matrix = d_transitions[_matrix_index(d_transitions, sequence, time)]
                    for source in range(states):
                        if weights[source] > 0:
                            path_sum += weights[source] * (
                                expected[time - 1, source] + d_matrix[source, state]
                            )
                if hessian:
                    expected[time, state] = path_sum + d_emissions[sequence, time, state]
                log_alpha[time, state] = predicted + (emissions[sequence, time, state] - peak)
                score = score if emissions[sequence, time, state] < math.inf else math.nan
            score += peak + _normalise(log_alpha[time])
            for state in range(states if out.size and not smooth else 0):
                out[sequence, time, state] = math.exp(log_alpha[time, state])
        scores[sequence] = score
        if not (smooth and math.isfinite(score)):
            continue
        mean = 0.0
        for state in range(states):
            gamma[state] = math.exp(log_alpha[length - 1, state])
            if hessian and gamma[state] > 0:
                mean += gamma[state] * expected[length - 1, state]
        for state in range(states):
            relevant = hessian and gamma[state] > 0
            d_gamma[state] = gamma[state] * (expected[length - 1, state] - mean) if relevant else 0
        for time in range(length - 1, -1, -1):
            for state in range(states):
                out[sequence, time, state] = d_gamma[state] if hessian else gamma[state]
                previous[state] = d_previous[state] = 0
            for state in range(states if time else 0):
                if gamma[state] == 0:
                    continue
                matrix = transitions[_matrix_index(transitions, sequence, time)]
                _backward_weights(log_alpha[time - 1], matrix, state, weights)
                for source in range(states):
                    increment = xi = weights[source] * gamma[state]
                    previous[source] += xi
                    if hessian and xi > 0:
                        path_sum = expected[time - 1, source] + d_emissions[sequence, time, state]
                        d_matrix = d_transitions[_matrix_index(d_transitions, sequence, time)]
                        deviation = path_sum + d_matrix[source, state] - expected[time, state]
                        increment = weights[source] * d_gamma[state] + xi * deviation
                        d_previous[source] += increment
                    if counts.size:
                        counts[_matrix_index(counts, sequence, time)][source, state] += increment
            for state in range(states):
                gamma[state], d_gamma[state] = previous[state], d_previous[state]


def _array(tensor: Tensor, like: Tensor) -> Array:
    return np.ascontiguousarray(tensor.cpu().to(like.dtype).numpy())


def _inputs(problem: Problem) -> tuple[Array, Array, Array, Array]:
    emissions, transition, initial, lengths = problem
    like = transition if transition.dtype == torch.float64 else emissions
    start = initial.cpu().double().contiguous().numpy()
    return lengths.cpu().numpy(), _array(emissions, like), _array(per_step(transition), like), start


def _run_on_threads(task: Callable[[Array], None], lengths: Array, states: int) -> None:
    threads = thread_count(8 * int(lengths.sum()), states)
    run_all(task, distribute(longest_first(lengths), threads))


def _forward_backward(
    problem: Problem, outputs: Outputs, tangents: tuple[Tensor, Tensor] | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    inputs = lengths, emissions, *_ = _inputs(problem)
    (batch, steps, states), time_varying = emissions.shape, problem.log_transition.ndim == 4
    direction = np.empty((0, 0, 0), emissions.dtype), np.empty((0, 0, 0, 0), emissions.dtype)
    if tangents is not None:
        like = torch.from_numpy(emissions)
        direction = _array(tangents[0], like), _array(per_step(tangents[1]), like)
    scores = np.zeros(batch)
    out = np.zeros((batch if outputs > Outputs.LIKELIHOOD else 0, steps, states), emissions.dtype)
    matrices = max(steps - 1, 0) if time_varying else 1
    counts = np.zeros((batch if outputs == Outputs.COUNTS else 0, matrices, states, states))

    def run(sequences: Array) -> None:
        length = lengths[sequences[0]]
        scratch = (np.empty((n, states)) for n in (length, 0 if tangents is None else length, 5))
        results = outputs > Outputs.FILTERED, scores, out, counts
        _recursions(sequences, *inputs, *direction, *results, *scratch)

    _run_on_threads(run, lengths, states)
    totals = torch.from_numpy(counts if time_varying else counts[:, 0])
    return torch.from_numpy(scores), torch.from_numpy(out), totals


def marginals(problem: Problem, outputs: Outputs) -> Marginals:
    """Run forward-backward on each sequence."""
    total, posteriors, counts = _forward_backward(problem, outputs)
    return Marginals(total, posteriors, counts if outputs == Outputs.COUNTS else None)


def hessian_product(problem: Problem, emissions: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return the directional derivatives of the posteriors and of the transition counts."""
    return _forward_backward(problem, Outputs.COUNTS, (emissions, counts))[1:]
