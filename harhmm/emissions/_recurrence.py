"""Run a switching linear recurrence, step by step."""

from harhmm._compile import kernel
from harhmm._types import Array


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
