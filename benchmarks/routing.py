"""Check the choice between the two families of CPU kernels: `python -m benchmarks.routing [SEED]`.

The state-parallel kernels hold one sequence's states in a vector, and the batch-parallel ones hold
one state of several sequences. This times both, and what the back end chooses, on one thread.
"""

import sys
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any
from unittest.mock import patch

import torch

from benchmarks import peers
from benchmarks.cases import PUBLISHED_SEED, case, shapes
from benchmarks.publish import publish, race, table

_BUDGET = "harhmm.inference._backends.cpu.batch_parallel.driver._cycle_budget"
_FAMILIES = {"state-parallel": 0.0, "batch-parallel": 1e15}


def _with_budget(cycles: float, way: Callable[[], Any]) -> None:
    with patch(_BUDGET, lambda *_, **__: cycles):
        way()


def smaller_batches() -> str:
    """Say how much slower a batch can be than a larger one, which it should not be at all."""
    ways = {str(n): peers.harhmm(case(n, 800, 100))["posteriors"][0] for n in range(1, 18)}
    seconds = list(race(ways, budget_s=0.3).values())
    worst = max(own / min(seconds[n:]) for n, own in enumerate(seconds))
    return (
        "Among the posteriors of 1 to 17 sequences of 800 steps and 100 states, a batch takes at "
        f"most {worst:.2f} times as long as any larger one."
    )


def main(seed: int = PUBLISHED_SEED) -> None:
    """Print every timing, and publish what the choices cost if the seed is the published one."""
    torch.set_num_threads(1)
    rows, losses = [], []
    for shape in shapes(seed, 20):
        for operation, (way,) in peers.harhmm(case(*shape)).items():
            ways = {name: partial(_with_budget, cycles, way) for name, cycles in _FAMILIES.items()}
            for warm_up in ways.values():
                warm_up()
            seconds = race(ways | {"chosen": way}, rounds=4, budget_s=0.02)
            losses.append(seconds["chosen"] / min(seconds.values()))
            rows.append([shape, operation, *(f"{1e3 * s:.2f}" for s in seconds.values())])
    print(table(["batch, time, states", "ms", *_FAMILIES, "chosen"], rows))
    text = (
        f"Over {len(losses)} random problems, the chosen kernels take {geometric_mean(losses):.2f} "
        f"times as long as the faster family in the geometric mean, and {max(losses):.2f} at worst."
        f"\n{smaller_batches()}"
    )
    if seed == PUBLISHED_SEED:
        publish("performance.md", "routing", text)
    else:
        print(text)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
