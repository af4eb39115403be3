"""Posteriors, the log-likelihood with its gradient, and Viterbi, beside three other libraries."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from statistics import geometric_mean
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.cases import PUBLISHED_SEED, TUNING_SEED, case, shapes
from benchmarks.limits import limit
from benchmarks.peers import OPERATIONS, Case
from benchmarks.publish import DOCS, machine, publish, race, require, table
from harhmm._jit.simd import HAS_AVX512
from harhmm.transitions import ActivityGraph, Durations

PEERS = ("dynamax", "hmmlearn", "pomegranate")
# These hold every library to AVX2. XLA's YNNPACK picks AVX-512 by itself, so its products go to
# oneDNN, which is as fast at either width.
AVX2 = {
    "NUMBA_CPU_NAME": "x86-64-v3",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2 --xla_cpu_experimental_ynn_fusion_type=",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "AVX512F AVX512CD AVX512_SKX AVX512_CLX AVX512_CNL AVX512_ICL",
}


def agrees(way: Callable[[], Any], exact: list[Any], operation: str) -> bool:
    """Loosely, since the peers sum float32 logs: shares within 0.05, and 97% of a path."""
    try:
        result = way()
    except ValueError:  # hmmlearn's scaled recursion underflowed
        return False
    if isinstance(result, peers.Parts):
        result = [sequence for part in result for sequence in part]
    gaps = np.concatenate(
        [
            np.abs(np.asarray(own)[: len(truth)] - truth)
            for own, truth in zip(result, exact, strict=True)
        ]
    )
    return bool((gaps == 0).mean() > 0.97 if operation == "viterbi" else gaps.max() < 0.05)


def require_exact(own: Case, mixes: bool = False, device: str = "cpu") -> dict[str, Any]:
    """Exit unless our results are hmmlearn's in float64; returns those, by operation."""
    oracle, ours = peers.hmmlearn(own, log_only=not mixes), peers.harhmm(own, device)
    exact = {operation: oracle[operation][0]() for operation in ("posteriors", "viterbi")}
    exact["gradient"] = exact["posteriors"]
    for operation, truth in exact.items():
        for mine, theirs in zip(ours[operation][0]().cpu().numpy(), truth, strict=True):
            gaps = np.abs(mine[: len(theirs)] - theirs)
            # float32 may break a near tie between two paths the other way.
            wrong = (gaps > 0).mean() / 100 if operation == "viterbi" else gaps.max()
            require(wrong < 1e-4, f"harhmm's {operation} is off by {wrong}")
    ours_counted, theirs_counted = peers.transition_counts(own, mixes, device)
    close = np.allclose(ours_counted, theirs_counted, 1e-3, 1e-3)
    require(close, "harhmm's gradient for the transitions is not hmmlearn's counts")
    return exact


def measure(own: Case, sharp: bool) -> dict[str, dict[str, tuple[float, bool]]]:
    """For each operation and library the best seconds, and whether that answer is right."""
    exact = require_exact(own, mixes=not sharp)
    libraries = {
        "harhmm": peers.harhmm(own),
        "dynamax": peers.on_all_cores(peers.dynamax, own),
        "hmmlearn": peers.on_all_cores(partial(peers.hmmlearn, log_only=sharp), own),
        "pomegranate": peers.pomegranate(own),
    }
    if own.emissions.shape[1] > 10_000:  # its loop in Python needs most of a minute for each call
        del libraries["pomegranate"]
    results = {}
    for operation in OPERATIONS:
        truth = exact[operation]
        ways = {
            f"{name}#{n}": way
            for name, own_ways in libraries.items()
            for n, way in enumerate(own_ways[operation])
        }
        right = {key: agrees(way, truth, operation) for key, way in ways.items()}  # also warms up
        wrong = [key for key, own in right.items() if not (own or sharp)]
        require(not wrong, f"{', '.join(wrong)}: another {operation} than hmmlearn's in float64")
        seconds = race(ways, rounds=5, budget_s=0.4)
        results[operation] = {
            name: min((seconds[k], right[k]) for k in ways if k.startswith(f"{name}#"))
            for name in libraries
        }
    return results


def cells(seed: int = PUBLISHED_SEED) -> list[dict[str, Any]]:
    """One for each problem and operation, on the cores that this process may use."""
    cases = {str(shape)[1:-1]: (shape, "dense") for shape in shapes(seed)}
    cases["64, 1000, 32, ragged"] = (64, 1000, 32), "ragged"
    cases["32, 1000, 18, left to right"] = (32, 1000, 18), "sharp"
    found = []
    for title, (shape, kind) in cases.items():
        print(title, file=sys.stderr)
        own = case(*shape, kind)
        for operation, result in measure(own, kind == "sharp").items():
            peer = min((name for name in PEERS if name in result), key=result.__getitem__)
            found.append({
                "title": title, "operation": operation, "dense": kind == "dense",
                "seconds": result["harhmm"][0], "limit": limit(own, operation),
                "peer": peer + ("" if result[peer][1] else " (wrong)"),
                "lead": result[peer][0] / result["harhmm"][0],
            })  # fmt: skip
    return found


def tuning_cells() -> list[dict[str, Any]]:
    """The same on other shapes, to work with: `python -m benchmarks.inference tuning`."""
    return cells(TUNING_SEED)


def activity_graphs() -> list[list[str]]:
    """Chains of 108 states with a structure, beside a matrix that has none."""
    dense = case(32, 1000, 108)
    kinds = {"dense": dense}
    for title, chain in {
        "`ActivityGraph`, 18 of 6 states": ActivityGraph([6] * 18, bigram=True),
        "the same, `left_to_right`": ActivityGraph([6] * 18, "left_to_right", bigram=True),
        "`Durations`, 6 of 18 phases": Durations(6, least=16, stages=3),
    }.items():
        kinds[title] = dense._replace(transition=chain.log_transition().detach().numpy())
        require_exact(Case(dense.emissions[:8], *kinds[title][1:3], dense.lengths[:8]))
    ways = {name: peers.harhmm(own) for name, own in kinds.items()}
    seconds = [race({name: own[key][0] for name, own in ways.items()}) for key in OPERATIONS]
    return [
        [name, *(f"{1e3 * own[name]:.0f} ({own[name] / own['dense']:.2f})" for own in seconds)]
        for name in kinds
    ]


def _on(cores: list[int], function: Callable[[], list[Any]], **settings: str) -> list[Any]:
    """In a process that is pinned before any library counts its cores."""
    pinned, call = f"import os; os.sched_setaffinity(0, {cores})", f"own.{function.__name__}()"
    code = f"{pinned}; import json, benchmarks.inference as own; print(json.dumps({call}))"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(len(cores)))
    output = subprocess.check_output(
        [sys.executable, "-c", code], env=os.environ | threads | settings
    )
    return list(json.loads(output))


def chart(leads: dict[str, dict[str, float]]) -> None:
    """Bars of the lead for each shape."""
    figure = Figure((11, 3.2), layout="constrained")
    axes = figure.subplots()
    for number, (operation, colour) in enumerate(
        zip(OPERATIONS, ("#2b6cb0", "#63b3ed", "#ed8936"), strict=True)
    ):
        bars = axes.bar(
            np.arange(len(leads)) + 0.27 * (number - 1),
            [lead[operation] for lead in leads.values()],
            0.27,
            label=operation,
            color=colour,
        )
        axes.bar_label(bars, fmt="%.1f", size=7)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_xticks(range(len(leads)), list(leads), size=8)
    axes.set(xlabel="batch, time, states", ylabel="times the fastest peer's speed")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def main() -> None:
    """Rewrite the table and the chart in `docs/performance.md`. Pinning needs Linux."""
    cores = sorted(os.sched_getaffinity(0))
    if sys.argv[1:] == ["tuning"]:
        for cell in _on(cores[:1], tuning_cells):
            print("{title} {operation}: {seconds:.4f} s, {lead:.1f}x {peer}".format(**cell))
        return
    graphs = table(["ms (share of the dense time)", *OPERATIONS], _on(cores[:1], activity_graphs))
    publish("performance.md", "graphs", graphs)
    runs = {"one core": _on(cores[:1], cells), "all cores": _on(cores, cells)}
    if HAS_AVX512:
        runs["one core, AVX2"] = _on(cores[:1], cells, **AVX2)
    report(runs)


def report(runs: dict[str, list[dict[str, Any]]]) -> None:
    """Times and peers are those of the first run; the chart shows the lower run on one core."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "jax", *PEERS))
    publish("performance.md", "machine", f"Measured on: {machine()}; {versions}.")
    rows = [
        [
            one["title"], one["operation"], f"{1e3 * one['seconds']:.1f}",
            f"{1e3 * one['limit']:.1f}", one["peer"],
            *(f"{cell['lead']:.1f}x" for cell in (one, *others)),
        ]
        for one, *others in zip(*runs.values(), strict=True)
    ]  # fmt: skip
    dense = {name: [cell["lead"] for cell in run if cell["dense"]] for name, run in runs.items()}
    for title, summary in (("geometric mean", geometric_mean), ("least", min)):
        figures = (f"**{summary(own):.1f}x**" for own in dense.values())
        rows.append(["the ten random shapes", title, "", "", "", *figures])
    header = ["batch, time, states", "result", "ms", "limit", "fastest peer"]
    publish("performance.md", "inference", table([*header, *(f"lead, {n}" for n in runs)], rows))
    lower = min(runs.keys() - {"all cores"}, key=lambda name: geometric_mean(dense[name]))
    leads: dict[str, dict[str, float]] = {}
    for cell in (cell for cell in runs[lower] if cell["dense"]):
        leads.setdefault(cell["title"], {})[cell["operation"]] = cell["lead"]
    chart(leads)


if __name__ == "__main__":
    main()
