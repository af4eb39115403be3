"""Test a fold's model: decode its test subjects, before and after adapting to each."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from harhmm.adaptation import Adaptation, method_of
from harhmm.data import Windows, complete_windows, natural_order
from harhmm.evaluation import probability_column
from harhmm.experiments._config import Config
from harhmm.experiments._protocols import Fold
from harhmm.recognizer import Pipeline, Recognizer, reliance, save_pipeline
from harhmm.training import ProcessGroup, Runner

_RELIANCE_RECORDINGS = 30


class FoldResult(NamedTuple):
    """What one process has found in one fold."""

    name: str
    log: dict[str, Any]
    facts: dict[str, str]
    transition: pd.DataFrame | None
    tables: dict[str, list[pd.DataFrame]]  # of windows and of time, by subject
    errors: dict[tuple[str, float], list[pd.DataFrame]]  # by point of a curve
    unanswered: list[pd.DataFrame]  # the time of the recordings that have no window
    reliance: pd.DataFrame | None


def evaluate(
    pipeline: Pipeline, log: dict[str, Any], fold: Fold, config: Config, runner: Runner
) -> FoldResult:
    """Test this process's share of a fold's subjects, and save the models adapted to them."""
    pipeline = pipeline.answering(class_weights=None, probabilities=config.target is not None)
    hmm, method = pipeline.hmm, method_of(config.adapt)
    has_chain = getattr(hmm.transitions.over_states(), "chain", True)
    transition = Recognizer(pipeline).transition if has_chain else None
    test = [windows for windows in fold.test if len(windows)]
    relied_on = None
    if test and not runner.group.rank and len(pipeline.activities) > 1:
        relied_on = reliance(pipeline, [pipeline.encode(w) for w in test[:_RELIANCE_RECORDINGS]])
    about = fold.name, log, pipeline.facts(), transition
    result = FoldResult(*about, {}, defaultdict(list), [], relied_on)
    others = (
        list(map(pipeline.encode, complete_windows(fold.training)))
        if method.needs_community
        else None
    )
    adaptation = method(hmm, pipeline.activities, config.adapt, config.model, config.seed, others)
    for subject, adapted, *tables in _subject_results(pipeline, adaptation, test, runner):
        result.tables[subject] = tables
        if method.keys and runner.folder:
            save_pipeline(adapted, _adapted_file(runner.folder, subject))
    for windows in runner.group.share([windows for windows in fold.test if not len(windows)]):
        result.unanswered.append(pipeline.seconds_beside_truth(windows, pipeline.decode(windows)))
    for key, values in config.adapt.curves.items():
        for value in values:
            varied = adaptation.with_settings(**{key: value})
            for _, _, table, _ in _subject_results(pipeline, varied, test, runner):
                scored = table[table["truth"].notna()]
                wrong = scored.filter(regex="^predicted").ne(scored["truth"], axis=0)
                result.errors[key, value].append(wrong.assign(hop_s=scored["hop_s"]))
    return result


class _SubjectResult(NamedTuple):
    """A test subject's adapted pipeline, and the two tables that an `Evaluation` takes."""

    subject: str
    adapted: Pipeline
    windows: pd.DataFrame
    seconds: pd.DataFrame


def _adapted_file(folder: Path, subject: str) -> Path:
    """Return where a fold keeps a wearer's model."""
    return folder / "adapted" / (re.sub(r"[^\w-]", "_", subject) + ".safetensors")


def _subject_results(
    general: Pipeline, adaptation: Adaptation, test: list[Windows], runner: Runner
) -> Iterator[_SubjectResult]:
    """Test this process's share of the subjects."""
    for subject in runner.group.share(natural_order(windows.subject for windows in test)):
        corpus = [general.encode(windows) for windows in test if windows.subject == subject]
        folder = runner.folder and _adapted_file(runner.folder, subject).with_suffix("")
        prefix = f"{runner.prefix}{subject}/"
        alone = replace(runner, group=ProcessGroup(), folder=folder, prefix=prefix, show=False)
        seed = adaptation.seed + int.from_bytes(subject.encode()) % 2**31
        trial, tables, seconds = adaptation.test(corpus, seed, alone), {}, []
        for column, answers in trial.answers.items():
            pairs = [
                (w, general.calibrated(*a)) for w, a in zip(trial.scored, answers, strict=True)
            ]
            tables[column] = pd.concat((general.beside_truth(*p) for p in pairs), ignore_index=True)
            seconds += [general.seconds_beside_truth(*p).assign(answers=column) for p in pairs]
        windows = tables["predicted"].assign(**{k: t["predicted"] for k, t in tables.items()})
        if general.probabilities and "predicted_before" in tables:
            for name in general.activities:
                before = tables["predicted_before"][probability_column(name)]
                windows[probability_column(name, "predicted_before")] = before
        yield _SubjectResult(
            subject, replace(general, hmm=trial.adapted), windows, pd.concat(seconds)
        )
