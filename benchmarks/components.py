"""EM, varying transitions, online updates, growth with size, and the first call, on one thread."""

import logging
import os
import subprocess
import sys
import tempfile
import threading
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks import peers
from benchmarks.cases import case
from benchmarks.publish import publish, race, require, table
from harhmm import HMM, FitWarning, Recognizer, datasets
from harhmm._config.settings import from_preset
from harhmm.adaptation import online_estimator
from harhmm.adaptation._settings import AdaptSettings
from harhmm.inference import forward_backward, viterbi
from harhmm.training import project_windows

FIRST_CALL = """
import time, torch
from harhmm.features._inertial import inertial
from harhmm.inference import forward_backward, viterbi
batch, chain = torch.zeros(16, 2000, 12), [torch.zeros(12, 12), torch.zeros(12)]
windows = torch.zeros(1, 3, 128).double().numpy()
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""


def em() -> None:
    """One iteration on 100 sequences of 1,000 steps, 30 features and 18 states, in float64."""
    from hmmlearn import hmm

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", FitWarning)  # a few iterations are all that is asked for
    random = np.random.default_rng(0)
    lengths = [1000] * 100
    rows = []
    path = (random.random(100_000) < 0.05).cumsum() * 7 % 18
    data = random.normal(size=(18, 30))[path] + random.normal(size=(100_000, 30))
    for title, covariance, components in (
        ("Gaussian, diagonal", "diag", 0),
        ("Gaussian, full", "full", 0),
        ("mixture of 3, diagonal", "diag", 3),
    ):
        mixed: dict[str, Any] = (
            {"emission": "mixture", "n_components": components} if components else {}
        )
        ours = HMM(18, n_init=1, covariance=covariance, **mixed).fit(data, lengths, max_iter=2)
        runners: dict[str, Any] = {"harhmm": partial(ours.fit, data, lengths, max_iter=4, tol=0)}
        for implementation in ("scaling", "log"):
            kind = partial(hmm.GMMHMM, n_mix=components) if components else hmm.GaussianHMM
            theirs = kind(
                18,
                covariance_type=covariance,
                n_iter=1,
                implementation=implementation,
                random_state=0,
            ).fit(data[:3000])

            # Its E and M steps alone: `fit` would cluster the data again.
            def iterate(model: Any = theirs) -> None:
                model._do_mstep(model._do_estep(data, lengths)[0])

            runners[implementation] = iterate
        seconds = race(runners, budget_s=2)
        seconds["harhmm"] /= 4
        best = min(seconds["scaling"], seconds["log"])
        rows.append(
            [
                title,
                f"{1e3 * seconds['harhmm']:,.0f}",
                f"{1e3 * best:,.0f}",
                f"**{best / seconds['harhmm']:.0f}x**",
            ]
        )
    publish("performance.md", "em", table(["emission", "harhmm, ms", "hmmlearn, ms", "lead"], rows))


def _inference_calls(scores: Tensor, transition: Tensor) -> dict[str, Callable[[], object]]:
    arrays = scores, transition, torch.zeros(scores.shape[2])
    return {
        "posteriors": partial(forward_backward, *arrays),
        "with counts": partial(forward_backward, *arrays, transition_counts=True),
        "viterbi": partial(viterbi, *arrays),
    }


def varying() -> None:
    """The same matrix, shared or repeated, for 32 sequences of 1,000 steps."""
    rows, random = [], torch.Generator().manual_seed(0)
    for title, states, axes in (("sequence", 20, (32,)), ("step", 6, (32, 999))):
        scores = torch.randn(32, 1000, states, generator=random)
        matrix = torch.randn(states, states, generator=random).log_softmax(1)
        shared, repeated = (
            _inference_calls(scores, m) for m in (matrix, matrix.repeat(*axes, 1, 1))
        )
        for warm_up in (*shared.values(), *repeated.values()):
            warm_up()
        results: Any = [calls["posteriors"]() for calls in (shared, repeated)]
        require((results[0].posteriors - results[1].posteriors).abs().max() < 1e-4, "they differ")
        times = [race({"shared": shared[name], "own": repeated[name]}) for name in shared]
        cells = (f"{1000 * t['own']:.1f} ({t['own'] / t['shared']:.1f}x)" for t in times)
        peer = peers.dynamax_varying(scores.numpy(), matrix.exp().repeat(*axes, 1, 1).numpy())
        require(np.allclose(peer(), results[0].posteriors, atol=1e-3), "dynamax differs")
        both = race({"peer": peer, "own": repeated["posteriors"]})
        lead = f"{both['peer'] / both['own']:.1f}x"
        rows.append([f"a matrix for each {title}, {states} states", *cells, lead])
    header = ["ms (against one matrix)", *shared, "lead over dynamax's posteriors"]
    publish("performance.md", "varying", table(header, rows))


def online() -> None:
    """Predicting and then learning one window."""
    recordings = list(datasets.watch())
    pipeline = Recognizer.fit(recordings[:-2], "hmm_recursive", windows_per_state=50)._pipeline
    windows = project_windows(pipeline.hmm, pipeline.corpus(recordings[-1:])[0]).repeat(20, 1)
    estimator = online_estimator(pipeline.hmm, from_preset(AdaptSettings, "adapt", "online"))
    estimator.run(windows, np.zeros(len(windows)))
    seconds = race(
        {
            "many": partial(estimator.run, windows, np.zeros(len(windows))),
            "one": partial(estimator.run, windows[:1], np.zeros(1)),
        }
    )
    size = f"{pipeline.hmm.n_states} states and {windows.shape[1]} features"
    publish(
        "performance.md",
        "online",
        f"With {size}, a window takes **{1e3 * seconds['many'] / len(windows):.3f} ms** in a run "
        f"of them, and {1e3 * seconds['one']:.2f} ms in a call of its own.",
    )


def growth() -> None:
    """Ten times the length, and ten times the batch. It runs by name only, and is just printed."""
    rows = []
    for title, shapes in (
        ("length", ((32, 10_000, 18), (32, 100_000, 18))),
        ("length, one sequence", ((1, 1_000_000, 6), (1, 10_000_000, 6))),
        ("batch", ((320, 1000, 18), (3200, 1000, 18))),
    ):
        small, large = (peers.harhmm(case(*shape)) for shape in shapes)
        cells = []
        for operation in peers.OPERATIONS:
            ways, peaks = {"small": small[operation][0], "large": large[operation][0]}, []
            seconds = race(ways, budget_s=1.5)
            for way in ways.values():
                with _without_kept_scratch():
                    tracemalloc.start()
                    way()
                    peaks.append(tracemalloc.get_traced_memory()[1])
                    tracemalloc.stop()
            cells.append(f"{seconds['large'] / seconds['small']:.1f}x, {peaks[1] / peaks[0]:.1f}x")
        rows.append([f"{title}, from {shapes[0]}", *cells])
    print(table(["ten times the", *(f"{op}: time, memory" for op in peers.OPERATIONS)], rows))


def _without_kept_scratch() -> Any:
    """So that the buffer which the kernels keep between calls is counted."""
    return patch("harhmm._jit.memory._local", threading.local())


def first_call() -> None:
    """In a new process, with an empty cache and with a filled one."""
    rows = []
    for title, call in (
        ("forward-backward, a batch", "forward_backward(batch, *chain)"),
        (
            "the same with forbidden transitions",
            "forward_backward(batch, torch.eye(12).log(), chain[1])",
        ),
        ("forward-backward, one short sequence", "forward_backward(batch[:1, :99], *chain)"),
        ("Viterbi, a batch", "viterbi(batch, *chain)"),
        ("`inertial` features", "inertial(windows, ['acc_x', 'acc_y', 'acc_z'], 50.0)"),
    ):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(call)]
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            rows.append(
                [
                    title,
                    *(
                        f"{float(subprocess.check_output(command, env=environment)):.1f} s"
                        for _ in range(2)
                    ),
                ]
            )
    publish(
        "performance.md",
        "first call",
        table(["first call of", "compiling", "from the cache"], rows),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (em, varying, online, growth, first_call)}
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])  # JAX has no other limit
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name in sys.argv[1:] or [name for name in parts if name != "growth"]:
            parts[name]()
