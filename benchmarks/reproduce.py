"""Run every experiment behind `docs/results.md`, and rewrite its tables and figures.

A run that has finished in the work folder is not repeated, unless the code has changed.
"""

import argparse
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.in_use import no_harm, own_files
from benchmarks.publish import DOCS, publish, table
from benchmarks.runs import Runs
from harhmm.evaluation import plots
from harhmm.experiments._studies import w_trans_panels

SETS = {
    "UCI HAR, published split": "experiment=mmie_holdout",
    "UCI HAR, six folds": "experiment=mmie_kfold",
    "HAPT, published split": "experiment=mmie_hapt",
    "watch, subjects 3, 6 and 9": "data=watch features=inertial",
}
COMMUNITY = {"wisdm": "6.3", "chest": "22.4", "uci_har": "4.0"}
DSADS = {
    "**`model=ahn`**": "experiment=ahn_{}",
    "the printed algorithm, after PCA": "experiment=ahn_printed protocol={}",
    "`model=lda`": "data=dsads model=lda protocol={} model.validation=0",
    "`model=forest`": "data=dsads model=forest protocol={} model.validation=0",
}
# Ponce et al.'s table 4, AHN / k-means, in the order of the study's rows.
UNKNOWN = (
    "95.8 / 96.5", "91.7 / 89.6", "93.1 / 84.7", "60.4 / 94.4", "95.8 / 96.5",
    "16.7 / 95.8", "79.2 / 100", "2.1 / 15.3", "100 / 100",
)  # fmt: skip


def _save(name: str, panels: dict[str, pd.DataFrame]) -> None:
    plots.curves(panels).savefig(DOCS / "images" / name, dpi=100)


def activity_hmms(runs: Runs) -> None:
    """MMIE against MLE and the baseline."""
    models = ("hmm_paper", "hmm_mle", "logistic")
    runs.start(*(f"{command} model={model}" for command in SETS.values() for model in models))
    rows, details = [], []
    for (title, command), paper in zip(
        SETS.items(), ("3.1 / 3.2", "3.3 / 3.5", "", ""), strict=True
    ):
        best, *others = (runs.metrics(f"{command} model={model}") for model in models)
        rows.append(
            [
                title,
                f"{best['n_windows']:,}",
                f"**{best['arer']:.2f}**",
                *(f"{m['arer']:.2f}" for m in others),
                paper,
            ]
        )
        figures = (f"{best[key]:.1f}" for key in ("f1", "segment_f1", "calibration_error"))
        details.append([title, "{:.1f} to {:.1f}".format(*best["arer_interval"]), *figures])
    first = table(
        ["ARER, %", "windows", "`hmm_paper`", "`hmm_mle`", "`logistic`", "paper, MMIE / MLE"], rows
    )
    second = table(
        ["`hmm_paper`, %", "95% interval of ARER", "macro F1", "segment F1", "calibration error"],
        details,
    )
    publish("results.md", "activity hmms", f"{first}\n\n{second}")


def adaptation(runs: Runs) -> None:
    """On UCI HAR, in six folds."""
    commands = {
        "experiment=map": "3.3 to 2.1",
        "experiment=unsupervised": "",
        "experiment=online": "",
        "experiment=recursive": "",
        "experiment=recursive_printed": "",
    }
    runs.start(*commands)
    rows = []
    for command, paper in commands.items():
        before, after = (runs.metrics(command)[key] for key in ("arer_before", "arer"))
        rows.append(
            [
                f"`{command}`",
                f"{before:.2f}",
                f"**{after:.2f}**",
                f"{100 * (after / before - 1):+.0f}%",
                paper,
            ]
        )
    publish(
        "results.md", "adaptation", table(["ARER, %", "before", "after", "change", "paper"], rows)
    )
    curves = runs.curves("experiment=map").rename(
        columns={"arer": "adapted", "arer_before": "general"}
    )
    _save(
        "map.png",
        {
            f"ARER (%) by {key}": part.drop(columns="key").set_index("value").rename_axis(key)
            for key, part in curves.groupby("key")
        },
    )


def community(runs: Runs) -> None:
    """Trees, leaving one subject out."""
    self_training = {"wisdm": "3.7", "uci_har": "3.4"}
    others = [
        "data=wisdm model=tree protocol=loso adapt=community model.validation=0 "
        "adapt.drop_missing=true",
        "experiment=mmie_holdout adapt=community",
    ]
    runs.start(
        *(f"experiment=community_{name}" for name in reversed(COMMUNITY)),
        *(f"experiment=self_training_{name}" for name in self_training),
        *others,
    )
    names = {
        "arer_before": "general",
        "arer_user_dependent": "user-dependent",
        "arer": "personalised",
    }
    rows, panels = [], {}

    def row(title: str, errors: Any, tests: Any, paper: str = "") -> list[str]:
        accuracies = [f"{100 - errors[key]:.1f}" if key in errors else "" for key in names]
        chances = " / ".join(f"{own['t_test_p']:.1g}" for own in tests.values())
        return [
            title,
            *accuracies,
            f"**{errors['arer_before'] - errors['arer']:+.1f}**",
            paper,
            chances,
        ]

    for name, paper in COMMUNITY.items():
        curves = runs.curves(f"experiment=community_{name}")
        metrics = runs.metrics(f"experiment=community_{name}")
        rows += [
            row(f"`{name}`, mean over 1-30%", curves[list(names)].mean(), {}, paper),
            row(f"`{name}`, 10%", metrics, metrics["paired_tests"]),
        ]
        panels[f"{name}: accuracy (%)"] = 100 - curves.set_index("value").rename_axis(
            "labelled share"
        )[list(names)].rename(columns=names)
    for title, command in zip(
        ("`wisdm`, 10%, PM-2", "`uci_har`, 10%, `hmm_paper`, published split"), others, strict=True
    ):
        rows.append(row(title, runs.metrics(command), runs.metrics(command)["paired_tests"]))
    for name, paper in self_training.items():
        metrics = runs.metrics(f"experiment=self_training_{name}")
        rows.append(row(f"`{name}`, self-training", metrics, metrics["paired_tests"], paper))
    header = [
        "accuracy, %",
        *names.values(),
        "gain",
        "paper's gain",
        "p, against general / user-dependent",
    ]
    publish("results.md", "community", table(header, rows))
    _save("community.png", panels)


def w_trans(runs: Runs) -> None:
    """Against Baum-Welch, on rebuilt sequences."""
    curves = runs.curves("experiment=w_trans")
    final = curves[(curves["iteration"] == 10) & (curves["run"] >= 3)].set_index(
        ["method", "classifier", "run"]
    )
    ours, theirs = final.loc["W-Trans"], final.loc["Baum-Welch"]
    formats = {"cosine": "{:.4f}", "distance": "{:.3f}", "accuracy": "{:.1f}"}
    rows = [
        [f"{name}, bouts of {run}", f"{ours.loc[(name, run), 'unsmoothed']:.1f}"]
        + [
            " / ".join(form.format(side.loc[(name, run), key]) for side in (ours, theirs))
            for key, form in formats.items()
        ]
        for name, run in ours.index
        if run in (3, 5, 10, 15)
    ]
    wins = (
        (ours["cosine"] > theirs["cosine"]).sum(),
        (ours["distance"] < theirs["distance"]).sum(),
        (ours["accuracy"] >= theirs["accuracy"]).sum(),
    )
    verdict = (
        f"Of the {len(ours)} pairs of a classifier and a bout length from 3 to 15, W-Trans is "
        f"nearer by cosine in {wins[0]} and by distance in {wins[1]}, and smooths at least as "
        f"well in {wins[2]}."
    )
    header = ["W-Trans / Baum-Welch", "classifier alone, %", "cosine", "distance", "smoothed, %"]
    publish("results.md", "w-trans", f"{table(header, rows)}\n\n{verdict}")
    _save("w_trans.png", w_trans_panels(curves))


def hydrocarbons(runs: Runs) -> None:
    """On DSADS."""
    protocols = ("pooled", "loso", "within")
    runs.start(*(command.format(protocol) for command in DSADS.values() for protocol in protocols))
    rows = [["paper", "98.76", "93.23", "99.49", "1,709 s"]]
    for title, command in DSADS.items():
        accuracies = (runs.metrics(command.format(protocol))["accuracy"] for protocol in protocols)
        log = json.loads((runs.folder(command.format("pooled")) / "training.json").read_text())
        rows.append([title, *map("{:.2f}".format, accuracies), f"{log['pooled']['seconds']:.0f} s"])
    publish("results.md", "ahn", table(["accuracy, %", *protocols, "fit, pooled"], rows))

    found = runs.metrics("experiment=unknown_activities")["rows"]
    rows = [
        [row["activity"], row["target"], f"{row['AHN']:.1f}", f"{row['k-means']:.1f}", paper]
        for row, paper in zip(found, UNKNOWN, strict=True)
    ]
    header = ["judged rightly, %", "is", "AHN centres", "k-means", "paper, AHN / k-means"]
    publish("results.md", "unknown", table(header, rows))


def other_emissions(runs: Runs) -> None:
    """Networks and classifiers in the chain."""
    kinds = ("hmm_paper", "hmm_neural", "hmm_neural model.chain=false", "wohmm", "ahn")
    models = [f"model={kind}" for kind in kinds]
    sets = {"HAPT": "experiment=mmie_hapt", "watch": "data=watch features=inertial"}
    runs.start(*(f"{data} {model}" for data in sets.values() for model in models))
    rows = [
        [
            f"`{model}`",
            *(f"{runs.metrics(f'{data} {model}')['arer']:.2f}" for data in sets.values()),
        ]
        for model in models
    ]
    publish("results.md", "emissions", table(["ARER, %", *sets], rows))


def in_use(runs: Runs) -> None:
    """Harm from adaptation, a user's files, and streaming."""
    folders = {
        "hapt": runs.folder("experiment=mmie_hapt model=hmm_paper"),
        "watch": runs.folder("data=watch features=inertial model=hmm_paper"),
    }
    no_harm(folders, runs.data)
    own_files(folders["hapt"], runs.data, runs.work)


PARTS: dict[str, Callable[[Runs], None]] = {
    part.__name__: part
    for part in (
        activity_hmms,
        adaptation,
        community,
        w_trans,
        hydrocarbons,
        other_emissions,
        in_use,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(PARTS)}")
    parser.add_argument("--data", help="holds a folder for each data set")
    parser.add_argument("--work", type=Path, default=Path("runs/reproduce"))
    arguments = parser.parse_args()
    shared = Runs(arguments.data, arguments.work)
    with ThreadPoolExecutor(len(PARTS)) as waiting:  # so that no core idles between two parts
        for part in [waiting.submit(PARTS[name], shared) for name in arguments.parts or PARTS]:
            part.result()
