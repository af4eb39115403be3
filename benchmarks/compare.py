"""Compare two versions of the default model: `python -m benchmarks.compare DATA`.

Each version is a git revision or the working tree, with any overrides. Both run on the sets of the
arena with three seeds, and share its stored runs.
"""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import wilcoxon

from benchmarks.arena import SEEDS, SETS, WORK, command, geometric_means, require_sets, spread
from benchmarks.publish import table
from benchmarks.runs import Runs

QUICK_SETS = ("daphnet", "watch", "tug_watch")
Results = Mapping[str, Sequence[Mapping[str, Any]]]  # by set, the metrics of each seed


def _by_subject(seeds: Sequence[Mapping[str, Any]]) -> pd.Series:
    """Average each subject's error by time over the seeds."""
    errors = [{name: own["time_error"] for name, own in m["per_subject"].items()} for m in seeds]
    return pd.DataFrame(errors).mean()


def _row(title: str, old: Any, new: Any, change: float, differences: pd.Series) -> list[str]:
    p = f"{wilcoxon(differences).pvalue:.2g}" if differences.any() else "1"
    counts = f"{(differences < 0).sum()} / {(differences > 0).sum()}"
    return [title, spread(old), spread(new), f"{100 * (change - 1):+.1f}%", counts, p]


def comparison(old: Results, new: Results) -> str:
    """Tabulate the errors by time, with Wilcoxon's signed-rank test over the subjects."""
    before, after = (
        np.array([[seed["time_error"] for seed in version[name]] for name in old])
        for version in (old, new)
    )
    changes = after.mean(1) / before.mean(1)
    differences = [_by_subject(new[name]) - _by_subject(old[name]) for name in old]
    rows = list(map(_row, old, before, after, changes, differences))
    means = map(geometric_means, (before, after, changes))
    rows.append(_row("geometric mean", *means, pd.concat(differences)))  # type: ignore[call-arg]
    return table(["error by time, %", "old", "new", "change", "subjects better / worse", "p"], rows)


def main(given: list[str] | None = None) -> None:
    """Run what is missing, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder with the arena's data sets")
    parser.add_argument("--old", default="HEAD", help="a git revision; by default HEAD")
    parser.add_argument("--new", help="a git revision; by default the working tree")
    for side in ("old", "new"):
        parser.add_argument(f"--{side}-overrides", default="", help='as in "model.states=3"')
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument(
        "--sets", nargs="+", choices=SETS, default=list(SETS), help="by default all"
    )
    chosen.add_argument("--quick", action="store_true", help=f"only {', '.join(QUICK_SETS)}")
    parser.add_argument("--work", type=Path, default=WORK, help=f"for the runs; by default {WORK}")
    arguments = parser.parse_args(given)
    names = QUICK_SETS if arguments.quick else arguments.sets
    require_sets(arguments.data, names)
    versions = [
        (Runs(arguments.data, arguments.work, arguments.old), arguments.old_overrides),
        (Runs(arguments.data, arguments.work, arguments.new), arguments.new_overrides),
    ]
    if len({(runs.work, overrides) for runs, overrides in versions}) == 1:
        parser.error("the two versions are the same; give --old, or --new-overrides")
    for runs, overrides in versions:  # so that a version that cannot run fails early
        runs.start(command(runs, names[0], overrides))
    for seed in SEEDS:
        for runs, overrides in versions:
            runs.start(*(command(runs, name, overrides, seed) for name in names))
    old, new = (
        {name: [runs.metrics(command(runs, name, own, seed)) for seed in SEEDS] for name in names}
        for runs, own in versions
    )
    for side, (runs, overrides) in zip(("old", "new"), versions, strict=True):
        revision = getattr(arguments, side) or "the working tree"
        print(f"{side}: {revision} ({runs.work.name}) {overrides}")
    print(comparison(old, new))


if __name__ == "__main__":
    main()
