"""Recursions in float64 logs, for transitions that may differ by sequence and by step.

With w(i, j) = p(z_t-1 = i | z_t = j, x_1..t), the posteriors flow back through w alone. Second
derivatives are covariances with f, the sum of a direction's entries along the path: the forward
sweep carries E[f so far | z_t], and the backward sweep the change of each posterior. Both need only
[time, state] of memory, since w is computed again.

Arrays of matrices are [batch or 1, time - 1 or 1, from, to].
"""

import math
from typing import Any

from numpy.typing import NDArray

from harhmm._compile import helper, kernel

Array = NDArray[Any]


@helper
def _weights(before: Array, matrix: Array, target: int, out: Array) -> float:
    """Write w(., target), and return the log of what arrives there."""
    top = -math.inf
    for source in range(len(out)):
        out[source] = before[source] + matrix[source, target]
        top = max(top, out[source])
    total = 0.0
    for source in range(len(out)):
        out[source] = math.exp(out[source] - top) if out[source] > top - 745 else 0.0
        total += out[source]
    if total == 0:
        return -math.inf
    for source in range(len(out)):
        out[source] /= total
    return top + math.log(total)


@helper
def _normalise(row: Array) -> float:
    """Make logs sum to 1, and return the log of their sum before."""
    top, total = -math.inf, 0.0
    for value in row:
        top = max(top, value)
    if top == -math.inf:
        return top
    for value in row:
        total += math.exp(value - top)
    mass = top + math.log(total)
    for state in range(len(row)):
        row[state] -= mass
    return mass


@helper
def _into(matrices: Array, sequence: int, time: int) -> tuple[int, int]:
    """Where the matrix of the move into a step lies."""
    return sequence % matrices.shape[0], (time - 1) % matrices.shape[1]


@kernel
def sweep(
    sequences: Array,
    lengths: Array,
    emissions: Array,  # [batch, time, state]
    transitions: Array,
    initial: Array,
    along_emissions: Array,  # the direction; empty for plain posteriors
    along_transitions: Array,
    smooth: bool,  # if not, `out` gets the filtered posteriors
    scores: Array,  # [batch]
    out: Array,  # [batch, time, state]: the posteriors or their change; or empty
    counts: Array,  # matrices: the counts or their change; or empty
    forward: Array,  # scratch, like the next: [time, state]
    expected: Array,
    rows: Array,  # scratch: [5, state]
) -> None:
    """Forward-backward for each of `sequences`."""
    states, second = emissions.shape[2], along_emissions.size > 0
    weights, posterior, change, earlier, earlier_change = (
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
    )
    for sequence in sequences:
        length, score = lengths[sequence], 0.0
        for time in range(length):
            for state in range(states):
                arriving, gain = initial[state], 0.0
                if time:
                    matrix = transitions[_into(transitions, sequence, time)]
                    arriving = _weights(forward[time - 1], matrix, state, weights)
                if time and second:
                    along = along_transitions[_into(along_transitions, sequence, time)]
                    for source in range(states):
                        if weights[source] > 0:
                            gain += weights[source] * (
                                expected[time - 1, source] + along[source, state]
                            )
                if second:
                    expected[time, state] = gain + along_emissions[sequence, time, state]
                forward[time, state] = arriving + emissions[sequence, time, state]
                score = score if emissions[sequence, time, state] < math.inf else math.nan
            score += _normalise(forward[time])
            for state in range(states if out.size and not smooth else 0):
                out[sequence, time, state] = math.exp(forward[time, state])
        scores[sequence] = score
        if not (smooth and math.isfinite(score)):
            continue
        mean = 0.0
        for state in range(states):
            posterior[state] = math.exp(forward[length - 1, state])
            if second and posterior[state] > 0:
                mean += posterior[state] * expected[length - 1, state]
        for state in range(states):
            relevant = second and posterior[state] > 0
            change[state] = (
                posterior[state] * (expected[length - 1, state] - mean) if relevant else 0
            )
        for time in range(length - 1, -1, -1):
            for state in range(states):
                out[sequence, time, state] = change[state] if second else posterior[state]
                earlier[state] = earlier_change[state] = 0
            for state in range(states if time else 0):
                if posterior[state] == 0:
                    continue
                _weights(
                    forward[time - 1],
                    transitions[_into(transitions, sequence, time)],
                    state,
                    weights,
                )
                for source in range(states):
                    counted = pair = weights[source] * posterior[state]
                    earlier[source] += pair
                    if second and pair > 0:
                        gain = expected[time - 1, source] + along_emissions[sequence, time, state]
                        gain += along_transitions[_into(along_transitions, sequence, time)][
                            source, state
                        ]
                        counted = weights[source] * change[state] + pair * (
                            gain - expected[time, state]
                        )
                        earlier_change[source] += counted
                    if counts.size:
                        counts[_into(counts, sequence, time)][source, state] += counted
            for state in range(states):
                posterior[state], change[state] = earlier[state], earlier_change[state]


@kernel
def decode(
    sequences: Array,
    lengths: Array,
    emissions: Array,
    transitions: Array,
    initial: Array,
    paths: Array,  # [batch, time]
    scores: Array,
    pointers: Array,  # scratch: [time, state]
    rows: Array,  # scratch: [2, state]
) -> None:
    """Viterbi for each of `sequences`."""
    states = emissions.shape[2]
    for sequence in sequences:
        length, sound = lengths[sequence], True
        for time in range(length):
            for state in range(states):
                best, pointers[time, state] = -math.inf if time else initial[state], 0
                for source in range(states if time else 0):
                    score = (
                        rows[1 - time % 2, source]
                        + transitions[_into(transitions, sequence, time)][source, state]
                    )
                    if score > best:
                        best, pointers[time, state] = score, source
                rows[time % 2, state] = best + emissions[sequence, time, state]
                sound = sound and emissions[sequence, time, state] < math.inf
        last, state = rows[(length - 1) % 2], 0
        for other in range(states):
            state = other if last[other] > last[state] else state
        scores[sequence] = last[state] if sound else math.nan
        for time in range(length - 1, -1, -1):
            paths[sequence, time] = state
            state = pointers[time, state]
