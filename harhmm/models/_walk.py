"""Kernels that draw or rank the paths of one sequence.

Transitions are logs [step or 1, from, to], for the move into each step.
"""

import math

from harhmm._compile import helper, kernel
from harhmm.data._recording import Array


@kernel
def walk(cumulative: Array, draws: Array, states: Array) -> None:
    """`cumulative` [state + 1, state] sums each row's probabilities; the last row is the start."""
    row = len(cumulative) - 1
    for step in range(len(draws)):
        state = 0
        while cumulative[row, state] <= draws[step]:
            state += 1
        states[step] = row = state


@helper
def _cumulate(before: Array, matrix: Array, target: int, sums: Array) -> float:
    """The running sums of what arrives at `target`, or at the end if that is -1; and their log."""
    top, total = -math.inf, 0.0
    for source in range(len(sums)):
        sums[source] = before[source] + (matrix[source, target] if target >= 0 else 0.0)
        top = max(top, sums[source])
    for source in range(len(sums)):
        total += math.exp(sums[source] - top) if top > -math.inf else 0.0
        sums[source] = total
    return top + math.log(total)


@kernel
def walk_back(
    scores: Array,
    transitions: Array,
    initial: Array,
    draws: Array,  # [step, path], uniform
    states: Array,  # [step, path]
    forward: Array,  # scratch: [step, state]
    sums: Array,  # scratch: [state]
) -> None:
    """Draw paths from the posterior. In logs, since a state that is all but lost may yet win."""
    length = len(scores)
    for step in range(length):
        for state in range(len(initial)):
            matrix = transitions[step % len(transitions)]
            arriving = _cumulate(forward[step - 1], matrix, state, sums) if step else initial[state]
            forward[step, state] = arriving + scores[step, state]
    for step in range(length - 1, -1, -1):
        for path in range(states.shape[1]):
            after = states[step + 1, path] if step + 1 < length else -1
            _cumulate(forward[step], transitions[(step + 1) % len(transitions)], after, sums)
            state = 0
            while sums[state] <= draws[step, path] * sums[-1] and sums[state] < sums[-1]:
                state += 1
            states[step, path] = state


@helper
def _merge(
    before: Array, matrix: Array, target: int, taken: Array, out: Array, origins: Array
) -> None:
    """The best few of the sorted lists `before` [state, path], on their way to `target` or -1."""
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
    """Viterbi with a sorted list of paths at each state."""
    length, count = states.shape
    for step in range(length):
        for state in range(len(initial)):
            own, matrix = lists[step % 2, state], transitions[step % len(transitions)]
            if step:
                _merge(lists[1 - step % 2], matrix, state, taken, own, pointers[step, state])
            for rank in range(count):
                before = own[rank] if step else initial[state] if rank == 0 else -math.inf
                own[rank] = before + scores[step, state]
    ends = pointers[0, 0]  # the first step needs none
    _merge(lists[(length - 1) % 2], transitions[0], -1, taken, totals, ends)
    for path in range(count):
        place = ends[path]
        for step in range(length - 1, -1, -1):
            states[step, path] = place // count if totals[path] > -math.inf else -1
            place = pointers[step, place // count, place % count]
