"""Posteriors, the log-likelihood with its gradient, and Viterbi, beside three other libraries."""

import sys
from collections.abc import Callable
from importlib.metadata import version
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks import peers
from benchmarks.cases import NEARBY, SHAPES, case
from benchmarks.peers import OPERATIONS, Case
from benchmarks.publish import DOCS, machine, publish, race, table

PEERS = ("dynamax", "hmmlearn", "pomegranate")


def agrees(way: Callable[[], Any], exact: list[Any], operation: str) -> bool:
    """Loosely, since the peers sum float32 logs: shares within 0.05, and 97% of a path."""
    try:
        result = way()
    except ValueError:  # hmmlearn's scaled recursion underflowed
        return False
    result = result.cpu().numpy() if isinstance(result, torch.Tensor) else result
    gaps = np.concatenate(
        [
            np.abs(np.asarray(own)[: len(truth)] - truth)
            for own, truth in zip(result, exact, strict=True)
        ]
    )
    return bool((gaps == 0).mean() > 0.97 if operation == "viterbi" else gaps.max() < 0.05)


def measure(own: Case, sharp: bool) -> dict[str, dict[str, tuple[float, bool]]]:
    """For each operation and library the best seconds, and whether that answer is right."""
    oracle = peers.hmmlearn(own, log_only=True)
    exact = {"posteriors": oracle["posteriors"][0](), "viterbi": oracle["viterbi"][0]()}
    libraries = {
        "harhmm": peers.harhmm(own),
        "dynamax": peers.dynamax(own),
        "hmmlearn": peers.hmmlearn(own, sharp),
        "pomegranate": peers.pomegranate(own),
    }
    if own.emissions.shape[1] > 10_000:  # its loop in Python needs most of a minute for each call
        del libraries["pomegranate"]
    results = {}
    for operation in OPERATIONS:
        truth = exact["viterbi" if operation == "viterbi" else "posteriors"]
        ours = libraries["harhmm"][operation][0]().numpy()
        for mine, theirs in zip(ours, truth, strict=True):
            wrong = (
                (mine[: len(theirs)] != theirs).mean()
                if operation == "viterbi"
                else np.abs(mine[: len(theirs)] - theirs).max()
            )
            assert wrong < 1e-4, f"harhmm's {operation} is off by {wrong}"
        ways = {
            f"{name}#{n}": way
            for name, own_ways in libraries.items()
            for n, way in enumerate(own_ways[operation])
        }
        right = {key: agrees(way, truth, operation) for key, way in ways.items()}  # also warms up
        seconds = race(ways, rounds=5, budget_s=0.4)
        results[operation] = {
            name: min((seconds[k], right[k]) for k in ways if k.startswith(f"{name}#"))
            for name in libraries
        }
    return results


def compare(name: str, cases: dict[str, Case]) -> dict[str, dict[str, float]]:
    """Publish a table, and return harhmm's lead over the fastest peer, right or not."""
    rows, leads = [], {}
    for title, own in cases.items():
        print(title, file=sys.stderr)
        results = measure(own, "left to right" in title)
        leads[title] = {
            op: min(r[peer][0] for peer in PEERS if peer in r) / r["harhmm"][0]
            for op, r in results.items()
        }
        for operation, result in results.items():
            cells = [
                f"{1e3 * s:,.1f}" + ("" if right else " (wrong)") for s, right in result.values()
            ]
            cells[3:3] = [] if "pomegranate" in result else ["not timed"]
            rows.append([title, operation, *cells, f"**{leads[title][operation]:.1f}x**"])
    ratios = [ratio for lead in leads.values() for ratio in lead.values()]
    summary = f"Geometric mean **{geometric_mean(ratios):.1f}x**, least {min(ratios):.1f}x."
    libraries = ["harhmm", *PEERS]
    header = ["batch, time, states", "milliseconds for", *libraries, "lead"]
    publish("performance.md", name, f"{table(header, rows)}\n\n{summary}")
    return leads


def chart(leads: dict[str, dict[str, float]]) -> None:
    """Bars of the lead for each shape."""
    figure = Figure((8, 3), layout="constrained")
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
        axes.bar_label(bars, fmt="%.1f", size=8)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set_xticks(range(len(leads)), list(leads))
    axes.set(xlabel="batch, time, states", ylabel="times the fastest peer's speed")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=110)


def main() -> None:
    """Rewrite the tables and the chart in `docs/performance.md`."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "jax", *PEERS))
    publish("performance.md", "machine", f"Measured on: {machine()}; {versions}.")
    chart(compare("inference", {str(shape)[1:-1]: case(*shape) for shape in SHAPES}))
    compare("nearby", {str(shape)[1:-1]: case(*shape) for shape in NEARBY})
    compare(
        "special",
        {
            "64, 1000, 32, ragged": case(64, 1000, 32, "ragged"),
            "32, 1000, 18, left to right": case(32, 1000, 18, "sharp"),
        },
    )


if __name__ == "__main__":
    main()
