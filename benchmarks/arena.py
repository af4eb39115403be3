"""The default over three seeds, and against six other models: `python -m benchmarks.arena DATA`.

DATA holds a folder for each set but `watch`. Each run is stored by the code's digest, the set, the
model and the seed, and only those that are missing are made.
"""

import argparse
import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.publish import publish, table
from benchmarks.runs import Runs

WORK = Path("runs/arena")
SEEDS = (0, 1, 2)
_TABLE = "data=table data.path={data}/{name}"
SETS = {
    "watch": "data=watch",
    "hapt": "data=hapt data.path={data}/hapt",
    "chest": "data=chest data.path={data}/chest data.labels=[1,2,3,4,5,6,7]",
    **dict.fromkeys(("tug_phone", "tug_watch", "wisdm_watch", "daphnet", "motionsense"), _TABLE),
}
# The rivals get the default's windows, and a chain that is counted from the labels.
_RIVAL = "model=forest model.chain=true model.em.epochs=1 model.validation=0 features.copies=0"
_MINIROCKET = "benchmarks.rivals.MiniRocket"
ENTRANTS = {
    "`hmm_mmie`": "",
    "`hmm_conv`": "model=hmm_conv",
    "`hmm_paper`": "model=hmm_paper features=inertial",
    "`wohmm`": "model=wohmm",
    "`logistic`": "model=logistic",
    "forest": _RIVAL,
    "MiniRocket": f"{_RIVAL} features.bank=raw model.emission._target_={_MINIROCKET}",
}
# The same network, steps and windows in a batch. Validation weighs each side's members anew.
_NO_MMIE = "model.mmie.epochs=0 model.network.mmie_epochs=0 model.network.cross_entropy=1"
ABLATIONS = {"MMIE": "", "cross-entropy": f"{_NO_MMIE} model.network.piece_windows=1"}
_CHANNELS = {"chest": 3, "daphnet": 9}


def command(runs: Runs, name: str, overrides: str = "", seed: int = 0) -> str:
    """Write the overrides for three folds of subjects."""
    if "MiniRocket" in overrides:
        overrides += f" model.emission.channels={_CHANNELS.get(name, 6)}"
    data = SETS[name].format(data=shlex.quote(runs.data or ""), name=name)
    return f"{data} protocol=kfold protocol.folds=3 seed={seed} {overrides}".strip()


def require_sets(data: str, names: Iterable[str]) -> None:
    """End at once if the folder lacks a set, and not after the others have run."""
    needed = (name for name in names if name != "watch")
    if lacking := [name for name in needed if not (data and Path(data, name).is_dir())]:
        sys.exit(f"error: the data folder {data!r} lacks {', '.join(lacking)}; give DATA=folder")


def geometric_means(errors: Any) -> Any:
    """Average [set, ...] over the sets, so that each one's relative change counts alike."""
    return np.exp(np.log(errors).mean(0))


def spread(errors: Any) -> str:
    """Write the mean over the seeds, and their standard deviation."""
    return f"{np.mean(errors):.2f} ± {np.std(errors, ddof=1):.2f}"


def default(runs: Runs) -> None:
    """Publish the default's error by time over the seeds."""
    runs.start(*(command(runs, name, seed=seed) for seed in SEEDS for name in SETS))
    errors = {
        f"`{name}`": [runs.metrics(command(runs, name, seed=seed))["time_error"] for seed in SEEDS]
        for name in SETS
    }
    errors["geometric mean"] = geometric_means(list(errors.values()))
    rows = [[name, spread(own), *(f"{e:.1f}" for e in own)] for name, own in errors.items()]
    header = ["error by time, %", "`hmm_mmie`", *(f"seed {seed}" for seed in SEEDS)]
    publish("results.md", "default", table(header, rows))


def arena(runs: Runs) -> None:
    """Error by time, and macro F1."""
    runs.start(*(command(runs, name, own) for own in ENTRANTS.values() for name in SETS))
    rows = []
    for name in SETS:
        results = [runs.metrics(command(runs, name, own)) for own in ENTRANTS.values()]
        best = min(result["time_error"] for result in results)
        cells = [
            ("**{}**" if r["time_error"] == best else "{}").format(f"{r['time_error']:.1f}")
            + f" / {r['time_f1']:.0f}"
            for r in results
        ]
        rows.append([f"`{name}`", *cells])
    publish("results.md", "arena", table(["error by time / macro F1, %", *ENTRANTS], rows))


def ablation(runs: Runs) -> None:
    """What MMIE gives."""
    commands = [[command(runs, name, own) for own in ABLATIONS.values()] for name in SETS]
    runs.start(*(own for row in commands for own in row))
    errors = np.array([[runs.metrics(own)["time_error"] for own in row] for row in commands])
    ratios = errors[:, 0] / errors[:, 1]
    rows = [
        [f"`{name}`", *(f"{e:.1f}" for e in row), f"{100 * (ratio - 1):+.0f}%"]
        for name, row, ratio in zip(SETS, errors, ratios, strict=True)
    ]
    rows.append(["geometric mean", "", "", f"{100 * (geometric_means(ratios) - 1):+.0f}%"])
    publish("results.md", "ablation", table(["error by time, %", *ABLATIONS, "change"], rows))


if __name__ == "__main__":
    parts = {"default": default, "arena": arena, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(parts)}")
    parser.add_argument("--work", type=Path, default=WORK)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    require_sets(arguments.data, SETS)
    shared = Runs(arguments.data, arguments.work)
    for part in arguments.parts or parts:
        parts[part](shared)
