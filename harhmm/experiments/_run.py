"""A run: read the data, train and test each fold, and write the results."""

import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from harhmm._io.progress import print_table, progress
from harhmm.adaptation import method_of
from harhmm.data import Windows, complete_windows
from harhmm.experiments import _studies
from harhmm.experiments._config import Config, Invocation
from harhmm.experiments._data import Data
from harhmm.experiments._protocols import Fold, folds
from harhmm.experiments._results import gathered, writing
from harhmm.experiments._testing import evaluate
from harhmm.features import FeatureExtractor
from harhmm.recognizer import Pipeline, save_pipeline, train_pipeline
from harhmm.training import ProcessGroup, Runner


def run_job(config: Config, runner: Runner, invocation: Invocation) -> dict[str, Any]:
    """Run a checked configuration in this process. The first process returns the metrics."""
    data, out = Data(config, runner.group, runner.home), Path(config.out)
    if runner.trainer.get("fast_dev_run"):
        return _try_out(config, data, runner)
    with writing(config, runner, invocation) as write:
        if config.study:
            return write(
                getattr(_studies, config.study)(config, complete_windows(data.windows()[1]), out)
            )
        results = []
        with closing(_own_folds(config, data, runner)) as own_folds:
            for fold, extractor, fold_runner in own_folds:
                pipeline, log = _fit(fold, extractor, config, fold_runner)
                results.append(evaluate(pipeline, log, fold, config, fold_runner))
        return write(gathered(results, runner, out, config.target))


def _fit(
    fold: Fold, extractor: FeatureExtractor, config: Config, runner: Runner
) -> tuple[Pipeline, dict[str, Any]]:
    """Train as `Recognizer.fit` does, show the choices, and save the model."""
    started, check = time.perf_counter(), partial(method_of(config.adapt).check, config.adapt)
    pipeline, log = train_pipeline(
        extractor, fold.training, config.model, config.seed, runner, check
    )
    log = {"seconds": round(time.perf_counter() - started, 2)} | log
    if not runner.group.rank:
        print_table("Chosen in training" + ("" if runner.show else f", {fold.name}"), log["chosen"])
        if runner.folder:
            save_pipeline(pipeline, runner.folder / "model.safetensors")
    return pipeline, log


def _plan(config: Config, corpus: list[Windows]) -> list[Fold]:
    return folds(corpus, config.protocol, config.data.get("test_subjects"), config.seed)


def _own_folds(
    config: Config, data: Data, runner: Runner
) -> Generator[tuple[Fold, FeatureExtractor, Runner], None, None]:
    """Yield the folds that this process works on, each with its extractor and its runner.

    Each process takes whole folds, and all share those that are left over.
    """
    group, out, outlines = runner.group, Path(config.out), _plan(config, data.outline())
    several, whole = len(outlines) > 1, len(outlines) - len(outlines) % group.size
    rounds = [outlines[at : at + group.size] for at in range(0, whole, group.size)]
    rounds += [[outline] for outline in outlines[whole:]]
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
                prefix=f"{name}/" if several else "",
                show=not several,
            )
            for fold in _plan(config, corpus):
                if fold.name == name:
                    yield fold, extractor, fold_runner
            for _ in together:
                advance()


def _try_out(config: Config, data: Data, runner: Runner) -> dict[str, Any]:
    """Train the first fold and decode one test recording, without writing anything."""
    outline = _plan(config, data.outline())[0]
    extractor, corpus = data.windows({windows.subject for windows in outline.training})
    fold, unsaved = _plan(config, corpus)[0], replace(runner, folder=None, trackers=[], show=True)
    pipeline, log = _fit(fold, extractor, config, unsaved)
    evaluate(pipeline, log, fold._replace(test=fold.test[:1]), config, unsaved)
    if not runner.group.rank:
        print("fast_dev_run: every stage has run, and nothing was written")
    return {"validation_error": log["validation_error"]}
