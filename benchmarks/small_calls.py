"""Small calls and the first answer: `python -m benchmarks.small_calls [SEED]`. It needs Linux."""

import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from typing import Any

from benchmarks import peers
from benchmarks.cases import PUBLISHED_SEED, case, small_shapes
from benchmarks.inference import agrees, require_exact
from benchmarks.publish import publish, race, require, table

_REPEATS = 20  # calls in one timing
_PROGRAM = """
from time import perf_counter
started = perf_counter()
{imports}
import numpy as np
random = np.random.default_rng(0)
states = (random.random(5000) < 0.05).cumsum() % 3
x = random.normal(size=(5000, 2)) + 2 * states[:, None]
{first}
answered = perf_counter()
for n in range(2, 6):
    {choose}
print(answered - started, perf_counter() - answered)
"""
_DYNAMAX = """
def fit(n):
    model, data = DiagonalGaussianHMM(n, 2), jax.numpy.asarray(x)
    start = model.initialize(jax.random.PRNGKey(0), method="kmeans", emissions=data)
    return model, model.fit_em(*start, data, verbose=False)[0], data
model, fitted, data = fit(3)
model.most_likely_states(fitted, data).block_until_ready()"""
_PROGRAMS = {
    "`import torch` alone": ("import torch", "", "pass"),
    "harhmm": ("from harhmm import HMM", "HMM(3).fit(x).predict(x)", "HMM(n).fit(x).bic(x)"),
    "hmmlearn": (
        "from hmmlearn.hmm import GaussianHMM\n"
        "options = dict(n_iter=100, implementation='scaling')",
        "GaussianHMM(3, random_state=0, **options).fit(x).predict(x)",
        "GaussianHMM(n, random_state=0, **options).fit(x).bic(x)",
    ),
    "dynamax": (
        "import jax\nfrom dynamax.hidden_markov_model import DiagonalGaussianHMM",
        _DYNAMAX,
        "model, fitted, data = fit(n); float(model.marginal_log_prob(fitted, data))",
    ),
}


def _seconds_of_a_call(own: peers.Case, operation: str, truth: Any) -> dict[str, float]:
    libraries: dict[str, Callable[..., peers.Ways]] = {
        "harhmm": peers.harhmm,
        "dynamax": peers.dynamax,
        "hmmlearn": peers.hmmlearn,
    }
    ways = {}
    for name, library in libraries.items():
        for number, way in enumerate(library(own)[operation]):
            require(agrees(way, truth, operation), f"{name} has another {operation}")
            ways[f"{name}#{number}"] = partial(timeit.timeit, way, number=_REPEATS)
    seconds = race(ways, rounds=4)
    return {n: min(s for k, s in seconds.items() if k.startswith(n)) / _REPEATS for n in libraries}


def small_calls(seed: int) -> str:
    """Tabulate harhmm's time, and its lead over the faster of dynamax and hmmlearn."""
    rows, leads = [], {operation: list[float]() for operation in peers.OPERATIONS}
    for shape in small_shapes(seed):
        exact, cells = require_exact(own := case(*shape), mixes=True), []
        for operation in peers.OPERATIONS:
            seconds = _seconds_of_a_call(own, operation, exact[operation])
            ours, peer = seconds.pop("harhmm"), min(seconds, key=seconds.__getitem__)
            leads[operation].append(lead := seconds[peer] / ours)
            cells.append(f"{1e6 * ours:.0f} µs, {lead:.2f}x {peer}")
        rows.append([str(shape)[1:-1], *cells])
    every = [lead for own_leads in leads.values() for lead in own_leads]
    for title, summary in (("geometric mean", geometric_mean), ("least", min)):
        figures = (f"{summary(own_leads):.2f}x" for own_leads in leads.values())
        rows.append([f"{title}: **{summary(every):.2f}x**", *figures])
    return table(["batch, time, states", *peers.OPERATIONS], rows)


def _run(parts: tuple[str, str, str], cache: str) -> list[float]:
    program = _PROGRAM.format(imports=parts[0], first=parts[1], choose=parts[2])
    environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment)
    return list(map(float, output.split()))


def first_answer() -> str:
    """Tabulate the median of three new processes for each library, imports included."""
    runs: dict[str, list[list[float]]] = {name: [] for name in _PROGRAMS}
    runs["harhmm, kernels cached"] = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            for name, own in runs.items():
                own.append(_run(_PROGRAMS[name.partition(",")[0]], cache))
    medians = {name: list(map(median, zip(*own, strict=True))) for name, own in runs.items()}
    torch_s = medians["`import torch` alone"][0]
    rows = [
        [name, f"{first:.1f} s", f"{first / torch_s:.1f}", f"{then:.1f} s" if then > 0.01 else ""]
        for name, (first, then) in medians.items()
    ]
    return table(["", "fit and decode", "times torch's import", "then 2 to 5 states"], rows)


if __name__ == "__main__":
    import torch

    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # before JAX counts the cores
    torch.set_num_threads(1)
    if sys.argv[1:]:
        print(small_calls(int(sys.argv[1])))
    else:
        publish("performance.md", "small calls", small_calls(PUBLISHED_SEED))
        publish("performance.md", "first answer", first_answer())
