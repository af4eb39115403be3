"""Inference and training on a GPU: `python -m benchmarks.gpu [DATA]`, with HAPT in DATA."""

import os
import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from benchmarks import peers, training
from benchmarks.cases import case
from benchmarks.inference import agrees, require_exact
from benchmarks.peers import OPERATIONS, Case, Ways
from benchmarks.publish import machine, publish, race, require, table

# A training batch, a large batch, one long sequence and many states. They are few because XLA
# takes more than a minute to compile dynamax for each.
SHAPES = ((32, 1000, 16), (1024, 1000, 16), (1, 10_000, 8), (32, 500, 128))


def dynamax_ways(own: Case) -> Ways:
    """Its usual ways, and its smoother that is parallel in time, which pays only on a GPU."""
    from dynamax.hidden_markov_model.parallel_inference import hmm_smoother

    return peers.dynamax(own, hmm_smoother)


def on_host(way: Callable[[], Any]) -> Callable[[], Any]:
    """The result as one NumPy array, since JAX would compile a program to split it into rows."""
    return lambda: np.asarray(way())


def inference_row(shape: tuple[int, int, int]) -> list[str]:
    """harhmm's milliseconds and its lead for each operation. The answers are checked first."""
    own, row = case(*shape), [str(shape)[1:-1]]
    ours, theirs = peers.harhmm(own, "cuda", "triton"), dynamax_ways(own)
    exact = require_exact(own, mixes=True, device="cuda")
    for name in OPERATIONS:
        right = [way for way in theirs[name] if agrees(on_host(way), exact[name], name)]
        require(right, f"dynamax: another {name} than hmmlearn's in float64")
        runners = {str(number): way for number, way in enumerate([*ours[name], *right])}
        seconds, *others = race(runners, rounds=5, budget_s=0.4).values()
        print(shape, name, seconds, others, file=sys.stderr, flush=True)
        row.append(f"{1e3 * seconds:.2f} ({min(others) / seconds:.1f}x)")
    return row


def training_table(data: str) -> str:
    """Whole runs on the GPU and on the same machine's CPU, after a run that compiles kernels."""
    columns = {}
    for device, trainer in {"GPU": "trainer=gpu", "CPU": "trainer=default"}.items():
        training.profile("hmm_mmie", data, trainer, "trainer.max_epochs=1", "model.refit=false")
        for model in training.MODELS:
            columns[f"`{model}`, {device}"] = training.profile(model, data, trainer)
    return training.parts_table("seconds", columns)


def main() -> None:
    """Rewrite the tables of the GPU in `docs/performance.md`."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if not torch.cuda.is_available() or jax.default_backend() != "gpu":
        sys.exit("This benchmark needs a CUDA device, and builds of torch and JAX for it.")
    versions = ", ".join(f"{n} {version(n)}" for n in ("torch", "triton", "jax", "dynamax"))
    about = f"Measured on: {torch.cuda.get_device_name()}, beside {machine()}; {versions}."
    times = table(["batch, time, states", *OPERATIONS], [inference_row(own) for own in SHAPES])
    publish("performance.md", "gpu inference", f"{times}\n\n{about}")
    if sys.argv[1:]:
        publish("performance.md", "gpu training", training_table(sys.argv[1]))


if __name__ == "__main__":
    main()
