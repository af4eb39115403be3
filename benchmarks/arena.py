"""The default against six other models: `python -m benchmarks.arena DATA`.

DATA holds a folder for each set but `watch`. A run that has finished in the work folder is not
repeated; delete the folder to start afresh.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.publish import publish, table
from benchmarks.runs import Runs

SETS = {
    "watch": "data=watch",
    "hapt": "data=hapt",
    "chest": "data=chest data.labels=[1,2,3,4,5,6,7]",
    **{
        name: f"data=table data.path={{}}/{name}"
        for name in ("tug_phone", "tug_watch", "wisdm_watch", "daphnet")
    },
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


def command(runs: Runs, name: str, overrides: str) -> str:
    """Three folds of subjects."""
    if "MiniRocket" in overrides:
        overrides += f" model.emission.channels={_CHANNELS.get(name, 6)}"
    return f"{SETS[name].format(runs.data)} protocol=kfold protocol.folds=3 {overrides}".strip()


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
    rows.append(["geometric mean", "", "", f"{100 * np.expm1(np.log(ratios).mean()):+.0f}%"])
    publish("results.md", "ablation", table(["error by time, %", *ABLATIONS, "change"], rows))


if __name__ == "__main__":
    parts = {"arena": arena, "ablation": ablation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(parts)}")
    parser.add_argument("--work", type=Path, default=Path("runs/arena"))
    arguments = parser.parse_args()
    shared = Runs(arguments.data, arguments.work)
    for part in arguments.parts or parts:
        parts[part](shared)
