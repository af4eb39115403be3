"""Decode a fold's test subjects, before and after adapting to each."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from harhmm.adaptation import Adaptation
from harhmm.data import Windows, natural_order
from harhmm.recognizer import Pipeline
from harhmm.training import ProcessGroup, Runner


class SubjectResult(NamedTuple):
    """A test subject's adapted pipeline, and the two tables that an `Evaluation` takes."""

    subject: str
    adapted: Pipeline
    windows: pd.DataFrame
    seconds: pd.DataFrame


def adapted_file(folder: Path, subject: str) -> Path:
    """Return where a fold keeps a wearer's model."""
    return folder / "adapted" / (re.sub(r"[^\w-]", "_", subject) + ".safetensors")


def subject_results(
    general: Pipeline, adaptation: Adaptation, test: list[Windows], runner: Runner
) -> Iterator[SubjectResult]:
    """Test this process's share of the subjects."""
    for subject in runner.group.share(natural_order(windows.subject for windows in test)):
        corpus = [windows for windows in test if windows.subject == subject]
        folder = runner.folder and adapted_file(runner.folder, subject).with_suffix("")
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
        yield SubjectResult(subject, general.with_parts(trial.adapted), windows, pd.concat(seconds))
