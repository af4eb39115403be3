"""Draw a path through a Markov chain."""

from harhmm._compile import kernel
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
