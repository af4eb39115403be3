"""Gather the results of the folds, and write the run's folder."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from harhmm._config.read_options import ReadOptions
from harhmm._config.targets import TARGET
from harhmm._io.files import refuse_overwriting, write_text
from harhmm._io.progress import print_table
from harhmm.data import input_files, natural_order, write_csv
from harhmm.evaluation import (
    RIVALS,
    Evaluation,
    RunFolder,
    Section,
    evaluation_sections,
    page,
    plots,
    write_predictions,
)
from harhmm.experiments._config import Config, Invocation, absolute_paths
from harhmm.experiments._testing import FoldResult
from harhmm.experiments._tracking import tracking
from harhmm.recipes import named_files
from harhmm.training import Runner

_FOREMOST = 15


@dataclass
class Outcome:
    """What a run or a study has to show, and the files of its stages' checkpoints."""

    metrics: dict[str, Any]
    summary: dict[str, str]
    sections: list[Section] = field(default_factory=list)
    checkpoints: list[Path] = field(default_factory=list)


@contextmanager
def writing(
    config: Config, runner: Runner, invocation: Invocation
) -> Iterator[Callable[[Outcome | None], dict[str, Any]]]:
    """Open the run's folder and its trackers, and yield what writes the outcome to them.

    That function returns the metrics. All processes but the first give it None.
    """
    out, values = (
        Path(config.out),
        asdict(replace(config, data=absolute_paths(config.data, Path.cwd()))),
    )
    folder, text = RunFolder(out), OmegaConf.to_yaml(values)
    about = {key: getattr(invocation, key) for key in ("command", "overrides", "choices")}

    def write(outcome: Outcome | None) -> dict[str, Any]:
        if outcome is None:
            return {}
        title = _title(config, invocation.choices)
        folder.drop_checkpoints_except(outcome.checkpoints)
        sections = [*outcome.sections, ("Configuration", "", text)]
        write_text(out / "report.html", page(title, sections))
        write_text(out / "metrics.json", json.dumps(outcome.metrics, indent=1, allow_nan=False))
        log_scores(outcome.metrics)
        print_table(title, outcome.summary)
        print(f"Results: {out} (open report.html)")
        return dict(outcome.metrics)

    with ExitStack() as stack:
        runner.group.broadcast(lambda: _refuse_overwriting(config, invocation))
        runner.group.broadcast(lambda: stack.enter_context(folder.claimed(about, text)))
        log_scores = stack.enter_context(tracking(runner, values))
        yield write


def _refuse_overwriting(config: Config, invocation: Invocation) -> None:
    """Refuse a run that would move its own data, encoder or configuration out of the way."""
    folder = RunFolder(Path(config.out))
    outputs, inputs = folder.training_files(), list(named_files(config.model))
    if invocation.config_file and not folder.holds_training:  # a run's own file resumes it
        inputs.append(Path(invocation.config_file))
    if (path := config.data.get("path")) and config.data.get(TARGET) == "harhmm.read_recordings":
        inputs += input_files([str(path)], ReadOptions(labels=config.data.get("labels")), outputs)
    refuse_overwriting(outputs, inputs)


def _title(config: Config, choices: dict[str, str]) -> str:
    model, data = (
        choices.get(group) or str(spec[TARGET]).rpartition(".")[2]
        for group, spec in (("model", config.model.emission), ("data", config.data))
    )
    if config.data[TARGET] == "harhmm.read_recordings":
        data = Path(str(config.data["path"])).resolve().name
    title = f"{model} on {data}, {config.study or config.protocol.name}"
    return title if config.adapt.method == "none" else f"{title}, adapt={config.adapt.method}"


def gathered(own: list[FoldResult], runner: Runner, out: Path, target: Any) -> Outcome | None:
    """Pool all processes' results. The first process alone gets an outcome."""
    results = list(chain(*runner.group.all_gather(own)))
    if runner.group.rank:
        return None
    order = natural_order(result.name for result in results)
    results.sort(key=lambda result: order.index(result.name))
    for result in results:
        if result.name not in {mine.name for mine in own}:  # its process has no trackers
            for stage, history in result.log["stages"].items():
                replace(runner, prefix=f"{result.name}/", stage_logs=()).log_history(stage, history)
    outcome = _outcome(results, out, target)
    _add_validation_error(outcome, [result.log for result in results])
    for result in results:
        folder = (out / result.name if len(order) > 1 else out) / "checkpoints"
        outcome.checkpoints += [folder / f"{stage}.ckpt" for stage in result.log["stages"]]
    return outcome


def _add_validation_error(outcome: Outcome, logs: list[dict[str, Any]]) -> None:
    """Pool, by time, the error that each fold's first pass had on its validation data."""
    validated = [log for log in logs if log["validation_windows"]]
    errors = [log["validation_error"] for log in validated]
    seconds = [log["validation_windows"] * log["hop_s"] for log in validated]
    outcome.metrics["validation_error"] = (
        float(np.average(errors, weights=seconds)) if errors else None
    )


def _outcome(results: list[FoldResult], out: Path, target: Any) -> Outcome:
    logs = {result.name: result.log for result in results}
    write_text(out / "training.json", json.dumps(logs, indent=1))
    choices = pd.DataFrame({name: log["chosen"] for name, log in logs.items()}).fillna("")
    about: list[Section] = [("Chosen in training", "", choices)]
    about += _model_sections(last := results[-1], " In the last fold." if len(logs) > 1 else "")
    about += _reliance_sections(results)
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
    windows, seconds = (pd.concat(part, ignore_index=True) for part in zip(*tables, strict=True))
    unanswered = (
        table.assign(answers=column)
        for result in results
        for table in result.unanswered
        for column in seconds["answers"].unique()
    )
    seconds = pd.concat([seconds, *unanswered], ignore_index=True)
    evaluation = Evaluation(windows, seconds, target=target)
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
    rows = {}
    for point, parts in errors.items():
        wrong = pd.concat(parts, ignore_index=True)
        hops = wrong.pop("hop_s")
        rows[point] = 100 * wrong.mul(hops, axis=0).sum() / hops.sum()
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


def _reliance_sections(results: list[FoldResult]) -> list[Section]:
    if not (tables := [result.reliance for result in results if result.reliance is not None]):
        return []
    means = pd.concat(tables).groupby(["kind", "name"]).mean()
    ranked = (
        means.sort_values(["kind", "log_odds"], ascending=False).groupby("kind").head(_FOREMOST)
    )
    titles = {"changed": "answers changed, %", "log_odds": "log odds moved"}
    text = (
        "Each sensor, and each feature, in turn took its values from another test window. The "
        "table gives the share of the answers that changed, and how far the log odds between the "
        "two likeliest activities moved, for the foremost of each kind."
    )
    return [("What the model relies on", text, ranked.rename(columns=titles))]


def _model_sections(result: FoldResult, note: str) -> list[Section]:
    sections: list[Section] = []
    if result.transition is not None:
        figure = plots.transitions(result.transition)
        sections.append(("Transitions", f"From one window to the next.{note}", figure))
    if history := result.log["stages"]:
        text = f"A first pass holds some training data out for validation; a second uses all.{note}"
        sections.append(("Training", text, plots.training(history)))
    return sections
