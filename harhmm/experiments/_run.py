"""Train and test each fold of a run, and gather what there is to show."""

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
from harhmm.adaptation import method_of
from harhmm.data import natural_order, write_csv
from harhmm.evaluation import (
    RIVALS,
    Evaluation,
    Section,
    evaluation_sections,
    plots,
    write_predictions,
)
from harhmm.experiments._config import Config
from harhmm.experiments._data import Data
from harhmm.experiments._protocols import Fold, folds
from harhmm.experiments._testing import adapted_file, subject_results
from harhmm.features import FeatureExtractor
from harhmm.models import ActivityParts
from harhmm.recognizer import Recognizer, save_pipeline, train_pipeline
from harhmm.training import ProcessGroup, Runner


@dataclass
class Outcome:
    """What a run or a study has to show, and the files of its stages' checkpoints."""

    metrics: dict[str, Any]
    summary: dict[str, str]
    sections: list[Section] = field(default_factory=list)
    checkpoints: list[Path] = field(default_factory=list)


class _Result(NamedTuple):
    """What one process has found in one fold."""

    name: str
    log: dict[str, Any]
    facts: dict[str, str]
    transition: pd.DataFrame | None
    tables: dict[str, list[pd.DataFrame]]  # of windows and of time, by subject
    errors: dict[tuple[str, float], list[pd.DataFrame]]  # by point of a curve


def train_and_test(config: Config, data: Data, out: Path, runner: Runner) -> Outcome | None:
    """Run the folds. Each process takes whole ones, and all share those that are left over.

    The first process alone writes the results, and returns an outcome.
    """
    published, group = config.data.get("test_subjects"), runner.group
    plan = partial(folds, protocol=config.protocol, published=published, seed=config.seed)
    outlines = plan(data.outline())
    several, whole = len(outlines) > 1, len(outlines) - len(outlines) % group.size
    rounds = [outlines[at : at + group.size] for at in range(0, whole, group.size)]
    rounds += [[outline] for outline in outlines[whole:]]
    results = []
    with progress("folds", len(outlines), several and not group.rank) as advance:
        for together in rounds:
            # Windows suit a fold's own training subjects, and all processes help to make them.
            cut = [data.windows({w.subject for w in outline.training}) for outline in together]
            place = group.rank % len(together)
            name, (extractor, corpus) = together[place].name, cut[place]
            fold_runner = replace(
                runner,
                folder=out / name if several else out,
                group=group if len(together) == 1 else ProcessGroup(),
                prefix=f"{name}/" * several,
                show=not several,
            )
            results += [
                _run(config, extractor, f, fold_runner) for f in plan(corpus) if f.name == name
            ]
            for _ in together:
                advance()
    order = [outline.name for outline in outlines]
    results = sorted(chain(*group.all_gather(results)), key=lambda result: order.index(result.name))
    if group.rank:
        return None
    for name in (outline.name for together in rounds for outline in together[1:]):
        stages = next(result.log["stages"] for result in results if result.name == name)
        for stage, history in stages.items():  # of another process, which has no trackers
            replace(runner, prefix=f"{name}/", stage_logs=()).log_history(stage, history)
    outcome = _outcome(results, out)
    _add_validation_error(outcome, [result.log for result in results])
    for result in results:
        folder = (out / result.name if several else out) / "checkpoints"
        outcome.checkpoints += [folder / f"{stage}.ckpt" for stage in result.log["stages"]]
    return outcome


def try_out(config: Config, data: Data, runner: Runner) -> dict[str, Any]:
    """Train the first fold and decode one test recording, without writing anything."""
    published = config.data.get("test_subjects")
    plan = partial(folds, protocol=config.protocol, published=published, seed=config.seed)
    extractor, corpus = data.windows({w.subject for w in plan(data.outline())[0].training})
    fold, unsaved = plan(corpus)[0], replace(runner, folder=None, trackers=[], show=True)
    result = _run(config, extractor, fold._replace(test=fold.test[:1]), unsaved)
    if not runner.group.rank:
        print("fast_dev_run: every stage has run, and nothing was written")
    return {"validation_error": result.log["validation_error"]}


def _add_validation_error(outcome: Outcome, logs: list[dict[str, Any]]) -> None:
    """Pool the share of wrong windows that each fold's first pass had on its validation data."""
    counts = {
        n: log["validation_windows"] for n, log in enumerate(logs) if log["validation_windows"]
    }
    wrong = sum(logs[n]["validation_error"] * count for n, count in counts.items())
    outcome.metrics["validation_error"] = wrong / sum(counts.values()) if counts else None


def _run(config: Config, extractor: FeatureExtractor, fold: Fold, runner: Runner) -> _Result:
    started, method = time.perf_counter(), method_of(config.adapt)
    check = partial(method.check, config.adapt)
    pipeline, log = train_pipeline(
        extractor, fold.training, config.model, config.seed, runner, check
    )
    log = {"seconds": round(time.perf_counter() - started, 2)} | log
    if not runner.group.rank:
        print_table("Chosen in training" + f", {fold.name}" * (not runner.show), log["chosen"])
    if runner.folder and not runner.group.rank:
        save_pipeline(pipeline, runner.folder / "model.safetensors")
    parts = ActivityParts.of(pipeline.hmm)
    transition = Recognizer(pipeline).transition if getattr(parts.graph, "chain", True) else None
    result = _Result(fold.name, log, pipeline.facts(), transition, {}, defaultdict(list))
    fold = fold._replace(test=list(map(pipeline.encode, fold.test)))
    others = list(map(pipeline.encode, fold.training)) if method.needs_community else None
    adaptation = method(parts, pipeline.activities, config.adapt, config.model, config.seed, others)
    for subject, adapted, *tables in subject_results(pipeline, adaptation, fold.test, runner):
        result.tables[subject] = tables
        if method.keys and runner.folder:
            save_pipeline(adapted, adapted_file(runner.folder, subject))
    for key, values in config.adapt.curves.items():
        for value in values:
            varied = adaptation.with_settings(**{key: value})
            for _, _, table, _ in subject_results(pipeline, varied, fold.test, runner):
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
        found = {
            s: t for result in results if result.name == name for s, t in result.tables.items()
        }
        tables += [found[subject] for subject in natural_order(found)]
    for point, parts in chain(*(result.errors.items() for result in results)):
        errors[point] += parts
    if not tables:
        model = ("Model", "No data was held out for a test.", pd.Series(last.facts).to_frame(""))
        return Outcome({"n_windows": 0}, last.facts, [model, *about])
    evaluation = Evaluation(
        *(pd.concat(part, ignore_index=True) for part in zip(*tables, strict=True))
    )
    write_predictions(evaluation, out / "predictions.csv")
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
