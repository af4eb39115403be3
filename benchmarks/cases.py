"""The problems on which inference is timed."""

import numpy as np

from benchmarks.peers import Case

SHAPES = [(32, 400, 18), (256, 1000, 8), (64, 1000, 32), (1, 500_000, 6), (16, 1000, 128)]
NEARBY = [(27, 450, 21), (300, 900, 5), (50, 1200, 37), (2, 200_000, 9), (12, 800, 100)]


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
