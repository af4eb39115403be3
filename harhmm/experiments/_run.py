"""One run: load the data, train and test each fold, and write the results."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from harhmm._files import write_text
from harhmm._progress import print_table, progress
from harhmm.data._writing import write_csv
from harhmm.evaluation import Evaluation, plots
from harhmm.evaluation._metrics import RIVALS
from harhmm.evaluation._report import Section, evaluation_sections
from harhmm.experiments._config import Config
from harhmm.experiments._data import Data
from harhmm.experiments._protocols import Fold, folds
from harhmm.experiments._testing import Tester
from harhmm.features._extractor import Extractor
from harhmm.recognizer import Recognizer
from harhmm.recognizer._model_file import save
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training._fit import History, fit
from harhmm.training._runner import Runner, is_first_process

_COLUMNS = ["subject", "recording", "start", "end", "truth", "predicted", "confidence", *RIVALS]


@dataclass
class Outcome:
    """What a run or a study has to show."""

    metrics: dict[str, Any]
    summary: dict[str, str]
    sections: list[Section] = field(default_factory=list)


def _folds(config: Config, data: Data) -> tuple[int, Iterator[tuple[Extractor, Fold]]]:
    """How many there are, and each with windows that suit its own training subjects."""
    plan = partial(
        folds,
        protocol=config.protocol,
        published=config.data.get("test_subjects"),
        seed=config.seed,
    )
    outlines = plan(data.outline())

    def cut() -> Iterator[tuple[Extractor, Fold]]:
        for outline in outlines:
            extractor, corpus = data.windows({windows.subject for windows in outline.training})
            if (
                fold := next((f for f in plan(corpus) if f.name == outline.name), None)
            ) is not None:
                yield extractor, fold

    return len(outlines), cut()


def train_and_test(
    config: Config,
    data: Data,
    out: Path,
    trainer: dict[str, Any],
    processes: AbstractContextManager[None],
) -> Outcome | None:
    """All processes train; the first alone tests, writes, and returns an outcome."""
    count, planned = _folds(config, data)
    planned = chain([next(planned)], planned)  # its features are cached before others are started
    several = count > 1
    tables: list[tuple[pd.DataFrame, pd.DataFrame]] = []
    choices: dict[str, dict[str, str]] = {}
    errors: dict[tuple[str, float], list[pd.DataFrame]] = defaultdict(list)
    log: dict[str, Any] = {}
    with processes, progress("folds", count, several and is_first_process()) as advance:
        first = is_first_process()
        for extractor, fold in planned:
            folder = out / fold.name if several else out
            started = time.perf_counter()
            runner = Runner(trainer, folder, config.logger, show=not several, shared=True)
            model, activities, history = fit(fold.training, config.model, config.seed, runner)
            log[fold.name] = {"seconds": round(time.perf_counter() - started, 2), "stages": history}
            pipeline = Pipeline(extractor, model, activities, config.model)
            choices[fold.name] = log[fold.name]["chosen"] = pipeline.choices(history)
            if first:
                print_table(f"Chosen in training{f', {fold.name}' * several}", choices[fold.name])
                save(pipeline, folder / "model.safetensors")
                tables += _test(pipeline, fold, config, folder, errors)
            advance()
    if not first:
        return None
    write_text(out / "training.json", json.dumps(log, indent=1))
    about = _model_sections(pipeline, history, " In the last fold." * several)
    about.insert(0, ("Chosen in training", "", pd.DataFrame(choices).fillna("")))
    if not tables:
        for stale in ("predictions.csv", "curves.csv"):
            (out / stale).unlink(missing_ok=True)
        return Outcome(
            {"n_windows": 0},
            pipeline.facts(),
            [
                (
                    "Model",
                    "No data was held out for a test.",
                    pd.Series(pipeline.facts()).to_frame(""),
                ),
                *about,
            ],
        )
    evaluation = Evaluation(
        *(pd.concat(own, ignore_index=True) for own in zip(*tables, strict=True))
    )
    write_csv(evaluation.predictions.filter(_COLUMNS), out / "predictions.csv")
    outcome = Outcome(evaluation.metrics, evaluation.summary(), evaluation_sections(evaluation))
    if errors:
        _add_curves(outcome, errors, out)
    outcome.sections += about
    return outcome


def _test(
    pipeline: Pipeline,
    fold: Fold,
    config: Config,
    folder: Path,
    errors: dict[tuple[str, float], list[pd.DataFrame]],
) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    tester = Tester(pipeline, fold, config.adapt, config.seed)
    tables = []
    for subject, adapted, table, seconds in tester.wearers():
        tables.append((table, seconds))
        if config.adapt.method != "none":
            save(adapted, folder / "adapted" / (re.sub(r"[^\w-]", "_", subject) + ".safetensors"))
    for key, values in config.adapt.curves.items():
        for value in values:
            for _, _, table, _ in tester.wearers(**{key: value}):
                scored = table[table["truth"].notna()]
                errors[key, value].append(
                    scored.filter(regex="^predicted").ne(scored["truth"], axis=0)
                )
    return tables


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


def _model_sections(pipeline: Pipeline, history: History, note: str) -> list[Section]:
    sections: list[Section] = []
    if pipeline.model.graph.chain:
        figure = plots.transitions(Recognizer(pipeline).transition)
        sections.append(("Transitions", f"From one window to the next.{note}", figure))
    if history:
        text = f"A first pass holds some training data out for validation; a second uses all.{note}"
        sections.append(("Training", text, plots.training(history)))
    return sections
