"""One run: load the data, train and test each fold, and write the results."""

import json
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from harhmm._files import write_text
from harhmm._progress import print_table, progress
from harhmm.data._windows import natural_order
from harhmm.data._writing import write_csv
from harhmm.evaluation import Evaluation, plots
from harhmm.evaluation._metrics import RIVALS
from harhmm.evaluation._report import Section, evaluation_sections
from harhmm.experiments._config import Config
from harhmm.experiments._data import Data
from harhmm.experiments._protocols import Fold, folds
from harhmm.experiments._testing import Tester, adapted_file
from harhmm.features._extractor import Extractor
from harhmm.recognizer import Recognizer
from harhmm.recognizer._model_file import save
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training._fit import fit
from harhmm.training._processes import ProcessGroup
from harhmm.training._runner import Runner

_COLUMNS = ["subject", "recording", "start", "end", "truth", "predicted", "confidence", *RIVALS]


@dataclass
class Outcome:
    """What a run or a study has to show."""

    metrics: dict[str, Any]
    summary: dict[str, str]
    sections: list[Section] = field(default_factory=list)


class _Result(NamedTuple):
    """What one process has found in one fold."""

    name: str
    log: dict[str, Any]
    facts: dict[str, str]
    transition: pd.DataFrame | None
    tables: dict[str, tuple[pd.DataFrame, pd.DataFrame]]  # of windows and of time, by subject
    errors: dict[tuple[str, float], list[pd.DataFrame]]  # by point of a curve


def train_and_test(config: Config, data: Data, out: Path, runner: Runner) -> Outcome | None:
    """Each process takes whole folds, and all share those that are left over.

    The first process alone writes the results, and returns an outcome.
    """
    published, team = config.data.get("test_subjects"), runner.team
    plan = partial(folds, protocol=config.protocol, published=published, seed=config.seed)
    outlines = plan(data.outline())
    several, whole = len(outlines) > 1, len(outlines) - len(outlines) % team.size
    rounds = [outlines[at : at + team.size] for at in range(0, whole, team.size)]
    rounds += [[outline] for outline in outlines[whole:]]
    results = []
    with progress("folds", len(outlines), several and not team.rank) as advance:
        for together in rounds:
            # Windows suit a fold's own training subjects, and all processes help to make them.
            cut = [data.windows({w.subject for w in outline.training}) for outline in together]
            place = team.rank % len(together)
            name, (extractor, corpus) = together[place].name, cut[place]
            own = replace(
                runner,
                folder=out / name if several else out,
                team=team if len(together) == 1 else ProcessGroup(),
                show=not several,
            )
            results += [_run(config, extractor, f, own) for f in plan(corpus) if f.name == name]
            for _ in together:
                advance()
    order = [outline.name for outline in outlines]
    results = sorted(chain(*team.all_gather(results)), key=lambda result: order.index(result.name))
    return None if team.rank else _outcome(results, out)


def _run(config: Config, extractor: Extractor, fold: Fold, runner: Runner) -> _Result:
    assert runner.folder is not None
    started = time.perf_counter()
    model, activities, history = fit(fold.training, config.model, config.seed, runner)
    pipeline = Pipeline(extractor, model, activities, config.model)
    seconds, chosen = round(time.perf_counter() - started, 2), pipeline.choices(history)
    if not runner.team.rank:
        print_table("Chosen in training" + f", {fold.name}" * (not runner.show), chosen)
        save(pipeline, runner.folder / "model.safetensors")
    log = {"seconds": seconds, "stages": history, "chosen": chosen}
    transition = Recognizer(pipeline).transition if model.graph.chain else None
    result = _Result(fold.name, log, pipeline.facts(), transition, {}, defaultdict(list))
    tester = Tester(pipeline, fold, config.adapt, config.seed, runner)
    for subject, adapted, table, by_time in tester.wearers():
        result.tables[subject] = table, by_time
        if config.adapt.method != "none":
            save(adapted, adapted_file(runner.folder, subject))
    for key, values in config.adapt.curves.items():
        for value in values:
            for _, _, table, _ in tester.wearers(**{key: value}):
                scored = table[table["truth"].notna()]
                result.errors[key, value].append(
                    scored.filter(regex="^predicted").ne(scored["truth"], axis=0)
                )
    return result


def _outcome(results: list[_Result], out: Path) -> Outcome:
    logs = {result.name: result.log for result in results}
    write_text(out / "training.json", json.dumps(logs, indent=1))
    choices = pd.DataFrame({name: log["chosen"] for name, log in logs.items()}).fillna("")
    about: list[Section] = [("Chosen in training", "", choices)]
    about += _model_sections(last := results[-1], " In the last fold." * (len(logs) > 1))
    tables = []
    errors: dict[tuple[str, float], list[pd.DataFrame]] = defaultdict(list)
    for name in logs:
        own = {s: t for result in results if result.name == name for s, t in result.tables.items()}
        tables += [own[subject] for subject in natural_order(own)]
    for point, parts in chain(*(result.errors.items() for result in results)):
        errors[point] += parts
    if not tables:
        for stale in ("predictions.csv", "curves.csv"):
            (out / stale).unlink(missing_ok=True)
        model = ("Model", "No data was held out for a test.", pd.Series(last.facts).to_frame(""))
        return Outcome({"n_windows": 0}, last.facts, [model, *about])
    evaluation = Evaluation(
        *(pd.concat(own, ignore_index=True) for own in zip(*tables, strict=True))
    )
    write_csv(evaluation.predictions.filter(_COLUMNS), out / "predictions.csv")
    outcome = Outcome(evaluation.metrics, evaluation.summary(), evaluation_sections(evaluation))
    if errors:
        _add_curves(outcome, errors, out)
    outcome.sections += about
    return outcome


def _add_curves(
    outcome: Outcome, errors: dict[tuple[str, float], list[pd.DataFrame]], out: Path
) -> None:
    names = {"predicted": "arer"} | {column: f"arer_{name}" for column, name in RIVALS.items()}
    rows = {point: 100 * pd.concat(parts).mean() for point, parts in errors.items()}
    table = pd.DataFrame(rows).T.rename(columns=names).rename_axis(["key", "value"]).reset_index()
    write_csv(table, out / "curves.csv")
    titles = {
        "arer": "adapted",
        "arer_before": "general",
        "arer_user_dependent": "wearer's data alone",
    }
    panels = {
        f"error (%) by {key}": part.drop(columns="key")
        .set_index("value")
        .rename_axis(key)
        .rename(columns=titles)
        for key, part in table.groupby("key")
    }
    outcome.sections.append(("Adaptation curves", "", plots.curves(panels)))


def _model_sections(result: _Result, note: str) -> list[Section]:
    sections: list[Section] = []
    if result.transition is not None:
        figure = plots.transitions(result.transition)
        sections.append(("Transitions", f"From one window to the next.{note}", figure))
    if history := result.log["stages"]:
        text = f"A first pass holds some training data out for validation; a second uses all.{note}"
        sections.append(("Training", text, plots.training(history)))
    return sections
