"""One run: load the data, train and test each fold, and write the results."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from harhmm._errors import InputError
from harhmm._files import write_text
from harhmm._progress import print_table, progress
from harhmm.data._recording import Recording
from harhmm.data._subjects import Subjects
from harhmm.data._windows import Windows, natural_order
from harhmm.data._writing import write_csv
from harhmm.evaluation import Evaluation, plots
from harhmm.evaluation._metrics import RIVALS
from harhmm.evaluation._report import Section, evaluation_sections
from harhmm.experiments._config import Config
from harhmm.experiments._protocols import Fold, folds, matching
from harhmm.experiments._testing import Tester
from harhmm.features._extractor import Extractor, training_corpus
from harhmm.models._spec import TARGET, check_options, imported
from harhmm.recognizer import Recognizer
from harhmm.recognizer._model_file import save
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training._fit import History, fit
from harhmm.training._runner import Runner, is_first_process

_COLUMNS = ["subject", "recording", "start", "end", "truth", "predicted", "confidence", *RIVALS]
_ABOUT_SUBJECTS = ("subjects", "test_subjects")


@dataclass
class Outcome:
    """What a run or a study has to show."""

    metrics: dict[str, Any]
    summary: dict[str, str]
    sections: list[Section] = field(default_factory=list)


def load(config: Config, show: bool) -> tuple[Extractor, list[Windows]]:
    """The windows of the configured data set, a recording at a time."""
    reader = imported(config.data.get(TARGET))
    options = {
        key: value for key, value in config.data.items() if key not in (TARGET, *_ABOUT_SUBJECTS)
    }
    check_options(reader, options, "data")
    options["path"] = None if options.get("path") is None else str(options["path"])
    subjects, skip = Subjects(), bool(options.get("skip_unreadable"))
    with progress("recordings", None, show) as advance:

        def counted() -> Iterator[Recording]:
            for recording in subjects.watch(reader(**options)):
                yield recording
                advance()

        extractor, corpus = training_corpus(counted(), config.features, config.cache, skip)
    if show:
        print_table("Subjects (recordings)", subjects.facts())
    if not corpus:
        raise InputError(f"every recording is shorter than a window of {extractor.window_s:g} s")
    if (wanted := config.data.get("subjects")) is not None:
        chosen = matching(
            wanted, natural_order(windows.subject for windows in corpus), "data.subjects"
        )
        corpus = [windows for windows in corpus if windows.subject in chosen]
    return extractor, corpus


def train_and_test(
    config: Config,
    extractor: Extractor,
    corpus: list[Windows],
    out: Path,
    trainer: dict[str, Any],
    processes: AbstractContextManager[None],
) -> Outcome | None:
    """All processes train; the first alone tests, writes, and returns an outcome."""
    planned = folds(corpus, config.protocol, config.data.get("test_subjects"), config.seed)
    several = len(planned) > 1
    tables: list[pd.DataFrame] = []
    errors: dict[tuple[str, float], list[pd.DataFrame]] = defaultdict(list)
    log: dict[str, Any] = {}
    with processes, progress("folds", len(planned), several and is_first_process()) as advance:
        first = is_first_process()
        for fold in planned:
            folder = out / fold.name if several else out
            started = time.perf_counter()
            runner = Runner(trainer, folder, config.logger, show=not several, shared=True)
            model, activities, history = fit(fold.training, config.model, config.seed, runner)
            log[fold.name] = {"seconds": round(time.perf_counter() - started, 2), "stages": history}
            pipeline = Pipeline(extractor, model, activities, config.model)
            if first:
                save(pipeline, folder / "model.safetensors")
                tables += _test(pipeline, fold, config, folder, errors)
            advance()
    if not first:
        return None
    write_text(out / "training.json", json.dumps(log, indent=1))
    about = _model_sections(pipeline, history, " In the last fold." * several)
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
    evaluation = Evaluation(pd.concat(tables, ignore_index=True))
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
) -> list[pd.DataFrame]:
    tester = Tester(pipeline, fold, config.adapt, config.seed)
    tables = []
    for subject, adapted, table in tester.wearers():
        tables.append(table)
        if config.adapt.method != "none":
            save(adapted, folder / "adapted" / (re.sub(r"[^\w-]", "_", subject) + ".safetensors"))
    for key, values in config.adapt.curves.items():
        for value in values:
            for _, _, table in tester.wearers(**{key: value}):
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
