"""The problems on which inference is timed."""

from typing import Any

import numpy as np

from benchmarks.peers import Case

TUNING_SEED, PUBLISHED_SEED = 1, 2
# The ranges of the batch, the states and the number of scores, and the fewest steps.
_LARGE = ((1, 512), (2, 128), (200_000, 4_000_000)), 100
_SMALL = ((1, 32), (2, 32), (400, 20_000)), 10


def shapes(seed: int, count: int = 10, limits: Any = _LARGE) -> list[tuple[int, int, int]]:
    """Draw (batch, time, states) log-uniformly, as a Latin hypercube, which covers each range."""
    random, (ranges, fewest_steps) = np.random.default_rng(seed), limits
    batches, states, scores = (
        low * (high / low) ** ((random.permutation(count) + random.random(count)) / count)
        for low, high in ranges
    )
    drawn = [
        (round(batch), max(fewest_steps, round(size / batch / n)), round(n))
        for batch, n, size in zip(batches, states, scores, strict=True)
    ]
    return sorted(drawn, key=lambda shape: shape[2])


def small_shapes(seed: int) -> list[tuple[int, int, int]]:
    """Draw the shapes of small calls likewise."""
    return shapes(seed, 10, _SMALL)


def case(batch: int, steps: int, states: int, kind: str = "dense") -> Case:
    """Random scores; "ragged" has uneven lengths, and "sharp" follows a left-to-right chain."""
    random = np.random.default_rng(0)
    emissions = 2 * random.normal(size=(batch, steps, states))
    transition = random.dirichlet(np.ones(states), states)
    lengths = (
        random.integers(steps // 10, steps + 1, batch)
        if kind == "ragged"
        else np.full(batch, steps)
    )
    initial = np.full(states, 1 / states)
    if kind == "sharp":
        transition = 0.95 * np.eye(states) + 0.05 * np.roll(np.eye(states), 1, 1)
        means = 2 * random.normal(size=(states, 30))
        path = (random.random((batch, steps)) < 0.05).cumsum(1) % states
        # Unit Gaussians in 30 dimensions, on a wearer whose features scatter more than they expect.
        features = means[path] + 4 * random.normal(size=(batch, steps, 30))
        emissions = features @ means.T - 0.5 * (means**2).sum(1)
        emissions -= emissions.max(2, keepdims=True)
    emissions[np.arange(steps) >= lengths[:, None]] = 0
    with np.errstate(divide="ignore"):
        return Case(
            emissions.astype("f"),
            np.log(transition).astype("f"),
            np.log(initial).astype("f"),
            lengths,
        )
