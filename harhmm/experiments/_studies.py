"""Published experiments that are not a plain train-and-test run. `study=NAME` calls one."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from harhmm._config.targets import TARGET
from harhmm._errors import InputError, require_choice
from harhmm._io.progress import progress
from harhmm._types import Array
from harhmm.data import Windows, activities_in, write_csv
from harhmm.emissions import ExtremeLearningMachine, SupportVectors, WeightedObservation
from harhmm.evaluation import plots
from harhmm.experiments._config import Config
from harhmm.experiments._protocols import Protocol, folds
from harhmm.experiments._results import Outcome
from harhmm.models import WOHMM, emission_of, projection_of
from harhmm.recipes import initialize
from harhmm.recognizer import fit_novelty
from harhmm.training import sample_windows

_CLASSIFIERS = {"SVM": SupportVectors, "ELM": ExtremeLearningMachine}
_METHODS = {"baum_welch": "Baum-Welch", "w_trans": "W-Trans"}
_RUN_LENGTHS, _DEFAULT_RUN = range(2, 16), 5
_ITERATIONS, _DEFAULT_ITERATIONS = 15, 10
_REBUILT_WINDOWS = 30_000
_KNOWN = ("sitting", "lying on back", "ascending stairs", "walking in parking lot", "stepper")
_UNKNOWN = ("cycling horizontal", "jumping", "treadmill flat", "lying on right side")


def rebuilt(labels: Array, run: int, size: int, random: np.random.Generator) -> Array:
    """Draw windows so that each activity lasts `run` of them and any other follows."""
    pools = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    order = np.repeat(random.integers(1, len(pools), size // run).cumsum() % len(pools), run)
    chosen = np.empty(len(order), int)
    for number, pool in enumerate(pools):
        chosen[order == number] = random.choice(pool, (order == number).sum())
    return chosen


def w_trans_panels(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Make the paper's curves, from the table that `w_trans` writes."""
    views = {
        "iteration": table[table["run"] == _DEFAULT_RUN],
        "run": table[table["iteration"] == _DEFAULT_ITERATIONS],
    }
    return {
        f"{measure} by {key}": view.assign(line=view["classifier"] + ", " + view["method"]).pivot(
            index=key, columns="line", values=measure
        )
        for key, view in views.items()
        for measure in ("cosine", "distance", "accuracy")
    }


def _percent(right: torch.Tensor) -> float:
    return 100 * float(right.double().mean())


def _compared(
    emission: WeightedObservation, scores: torch.Tensor, truth: torch.Tensor, run: int
) -> Iterator[dict[str, Any]]:
    """Yield a row for each method and iteration, on a sequence with bouts of `run` windows."""
    count = emission.n_states
    actual = torch.full((count, count), 1 / (run * (count - 1))).fill_diagonal_(1 - 1 / run)
    for method, title in _METHODS.items():
        smoother = WOHMM.from_emission(emission, method=method).fit(scores, max_iter=_ITERATIONS)
        for iteration, learned in enumerate(smoother.history, 1):
            smoother.transition_logits.copy_(learned.log())
            yield {
                "method": title,
                "run": run,
                "iteration": iteration,
                "cosine": float(torch.cosine_similarity(learned.flatten(), actual.flatten(), 0)),
                "distance": float((learned - actual).norm()),
                "unsmoothed": _percent(scores.argmax(1) == truth),
                "accuracy": _percent(smoother.decode(scores, decoder="viterbi")[0] == truth),
            }


@torch.no_grad()
def w_trans(config: Config, corpus: list[Windows], out: Path) -> Outcome:
    """Repeat Wang et al.'s comparison with Baum-Welch, on sequences rebuilt from test windows."""
    fold = folds(corpus, config.protocol, config.data.get("test_subjects"), config.seed)[0]
    activities, rows = activities_in(fold.training), []
    training, test = (
        [w.relabelled(activities) for w in part] for part in (fold.training, fold.test)
    )
    if not test or len(activities_in(test)) < len(activities):
        raise InputError("study=w_trans needs test windows of every activity")
    examples = sample_windows(test, config.model.sample_windows, config.seed)[0]
    with progress("run lengths", len(_CLASSIFIERS) * len(_RUN_LENGTHS)) as advance:
        for name, classifier in _CLASSIFIERS.items():
            spec = {TARGET: WeightedObservation, "classifier": {TARGET: classifier}}
            model = initialize(
                training, replace(config.model, emission=spec, states=1), config.seed
            )
            emission = emission_of(model)
            assert isinstance(emission, WeightedObservation)
            scores = emission.classifier(projection_of(model)(examples.features))
            for run in _RUN_LENGTHS:
                random = np.random.default_rng([config.seed, run])
                chosen = rebuilt(examples.states.numpy(), run, _REBUILT_WINDOWS, random)
                compared = _compared(emission, scores[chosen], examples.states[chosen], run)
                rows += [{"classifier": name} | row for row in compared]
                advance()
    table = pd.DataFrame(rows)
    write_csv(table, out / "curves.csv")
    final = table[table["iteration"] == _DEFAULT_ITERATIONS]
    headline = (
        final[final["run"] == _DEFAULT_RUN]
        .set_index(["classifier", "method"])
        .drop(columns=["run", "iteration"])
    )
    line = "distance {distance:.3f}, accuracy {unsmoothed:.1f}% to {accuracy:.1f}%"
    summary = {", ".join(key): line.format(**row) for key, row in headline.iterrows()}
    text = f"Runs of {_DEFAULT_RUN} windows and {_DEFAULT_ITERATIONS} iterations, unless varied."
    return Outcome(
        {"rows": final.to_dict("records")},
        summary,
        [("Results", text, headline), ("Curves", text, plots.curves(w_trans_panels(table)))],
    )


@torch.no_grad()
def unknown_activities(config: Config, corpus: list[Windows], out: Path) -> Outcome:
    """Repeat Ponce et al.'s table 4: train on five of DSADS's activities, and meet four others."""
    everything = activities_in(corpus)
    for name in (*_KNOWN, *_UNKNOWN):
        require_choice("activity", name, everything)
    fold = folds(corpus, Protocol("pooled"), None, config.seed)[0]
    training = [
        w for w in (windows.relabelled(_KNOWN) for windows in fold.training) if w.labelled.any()
    ]
    model = initialize(training, config.model, config.seed)
    columns = {}
    for centres, title in (("emission", "AHN"), ("kmeans", "k-means")):
        recipe = replace(config.model, unknown_centres=centres)
        detector = fit_novelty(model, training, recipe, config.seed)
        shares = {}
        for name in (*_KNOWN, *_UNKNOWN):
            tested = [
                windows.relabelled([name]) for windows in (fold.test if name in _KNOWN else corpus)
            ]
            examples = sample_windows(tested, config.model.sample_windows, config.seed)[0]
            novel = detector(projection_of(model)(examples.features))
            shares[name] = _percent(novel == (name in _UNKNOWN))
        columns[title] = shares
    table = pd.DataFrame(columns).rename_axis("activity")
    table.insert(0, "target", ["known"] * len(_KNOWN) + ["unknown"] * len(_UNKNOWN))
    summary = {
        f"{name} ({row['target']})": f"AHN {row['AHN']:.1f}%, k-means {row['k-means']:.1f}%"
        for name, row in table.iterrows()
    }
    return Outcome(
        {"rows": table.reset_index().to_dict("records")},
        summary,
        [("Results", "The share of windows that are judged rightly, in percent.", table)],
    )
