"""Kernels that sample or rank the state paths of one sequence.

Transitions are log probabilities [step or 1, from, to], for the transition into each step.
"""

import math

from harhmm._jit.compile import helper, kernel
from harhmm._types import Array


@kernel
def sample_chain(cumulative: Array, uniforms: Array, states: Array) -> None:
    """Sample a chain from cumulative rows [step or 1, state + 1, state], the initial one last."""
    row = cumulative.shape[1] - 1
    for step in range(len(uniforms)):
        state = 0
        while cumulative[step % len(cumulative), row, state] <= uniforms[step]:
            state += 1
        states[step] = row = state


@helper
def _normalise(rows: Array) -> float:
    """Subtract the maximum of a vector, so that a wild step leaves later ones their precision."""
    peak = -math.inf
    for value in rows:
        peak = max(peak, value)
    for index in range(len(rows) if peak > -math.inf else 0):
        rows[index] -= peak
    return peak


@helper
def _cumulate(before: Array, matrix: Array, target: int, sums: Array) -> float:
    """Fill `sums` with the cumulative mass that enters `target` (-1: the end); return its log."""
    top, total = -math.inf, 0.0
    for source in range(len(sums)):
        sums[source] = before[source] + (matrix[source, target] if target >= 0 else 0.0)
        top = max(top, sums[source])
    for source in range(len(sums)):
        total += math.exp(sums[source] - top) if top > -math.inf else 0.0
        sums[source] = total
    return top + math.log(total)


@kernel
def sample_backward(
    scores: Array,
    transitions: Array,
    initial: Array,
    uniforms: Array,  # [step, path]
    states: Array,  # [step, path]
    forward: Array,  # scratch: [step, state]
    sums: Array,  # scratch: [state]
) -> None:
    """Filter forward and sample backward, in log space, since a very unlikely state may yet win."""
    length = len(scores)
    for step in range(length):
        for state in range(len(initial)):
            matrix = transitions[step % len(transitions)]
            arriving = _cumulate(forward[step - 1], matrix, state, sums) if step else initial[state]
            forward[step, state] = arriving + scores[step, state]
        _normalise(forward[step])
    for step in range(length - 1, -1, -1):
        for path in range(states.shape[1]):
            after = states[step + 1, path] if step + 1 < length else -1
            _cumulate(forward[step], transitions[(step + 1) % len(transitions)], after, sums)
            state = 0
            while sums[state] <= uniforms[step, path] * sums[-1] and sums[state] < sums[-1]:
                state += 1
            states[step, path] = state


@helper
def _merge(
    before: Array, matrix: Array, target: int, taken: Array, out: Array, origins: Array
) -> None:
    """Merge the sorted lists `before` [state, path] into the best that enter `target` (-1: end)."""
    count = len(out)
    for source in range(len(taken)):
        taken[source] = 0
    for rank in range(count):
        best, winner = -math.inf, 0
        for source in range(len(taken)):
            score = before[source, taken[source]] + (matrix[source, target] if target >= 0 else 0.0)
            if score > best:
                best, winner = score, source
        out[rank], origins[rank] = best, winner * count + taken[winner]
        taken[winner] += 1


@kernel
def rank_paths(
    scores: Array,
    transitions: Array,
    initial: Array,
    totals: Array,  # [path]
    states: Array,  # [step, path]
    pointers: Array,  # scratch: [step, state, path]
    lists: Array,  # scratch: [2, state, path]
    taken: Array,  # scratch: [state]
) -> None:
    """Run the list Viterbi algorithm, which keeps a sorted list of paths at each state."""
    (length, count), offset = states.shape, 0.0
    for step in range(length):
        for state in range(len(initial)):
            ranked, matrix = lists[step % 2, state], transitions[step % len(transitions)]
            if step:
                _merge(lists[1 - step % 2], matrix, state, taken, ranked, pointers[step, state])
            for rank in range(count):
                before = ranked[rank] if step else initial[state] if rank == 0 else -math.inf
                ranked[rank] = before + scores[step, state]
        offset += _normalise(lists[step % 2].reshape(-1))
    ends = pointers[0, 0]  # the first step needs none
    _merge(lists[(length - 1) % 2], transitions[0], -1, taken, totals, ends)
    for path in range(count):
        place, totals[path] = ends[path], totals[path] + offset
        for step in range(length - 1, -1, -1):
            states[step, path] = place // count if totals[path] > -math.inf else -1
            place = pointers[step, place // count, place % count]
