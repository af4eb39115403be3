"""Run a switching linear recurrence, step by step."""

from typing import Any

from numpy.typing import NDArray

from harhmm._compile import kernel

Array = NDArray[Any]


@kernel
def recur(coefficients: Array, states: Array, values: Array) -> None:
    """Add to each step of `values` what the steps before it predict, in place."""
    _, size, lags, _ = coefficients.shape
    for step in range(len(states)):
        for feature in range(size):
            for lag in range(min(lags, step)):
                for source in range(size):
                    weight = coefficients[states[step], feature, lag, source]
                    values[step, feature] += weight * values[step - 1 - lag, source]
