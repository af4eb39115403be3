"""Decode a fold's test subjects, before and after adapting to each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from harhmm.adaptation import _methods
from harhmm.adaptation._community import Community
from harhmm.adaptation._online import online
from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._recording import Array
from harhmm.data._windows import Windows, natural_order, per_recording
from harhmm.experiments._protocols import Fold
from harhmm.models._activity import ActivityModel
from harhmm.recognizer._pipeline import Pipeline
from harhmm.recognizer._timeline import Decoded
from harhmm.training._processes import ProcessGroup
from harhmm.training._runner import Runner


def _places(groups: Array, random: np.random.Generator) -> Array:
    """A place between 0 and 1 for each item, at random but evenly spaced within its group."""
    places = np.empty(len(groups))
    for group in np.unique(groups):
        count = (groups == group).sum()
        places[groups == group] = (random.permutation(count) + random.random()) / count
    return places


def _each(corpus: Sequence[Windows], mask: Array) -> list[Windows]:
    return [windows.only(part) for windows, part in per_recording(corpus, mask)]


def split_runs(
    corpus: Sequence[Windows], fraction: float, seed: int
) -> tuple[list[Windows], list[Windows]]:
    """Runs to adapt on, and runs to score; each activity's are shared between the two.

    Up to one half the scored runs stay the same, so that amounts of adaptation data can be
    compared.
    """
    offsets = np.cumsum([0, *(len(windows) for windows in corpus)])
    runs = np.concatenate(
        [windows.runs + offset for windows, offset in zip(corpus, offsets, strict=False)]
    )
    labels = np.concatenate([np.where(windows.labelled, windows.labels, -1) for windows in corpus])
    numbers, firsts = np.unique(runs[labels >= 0], return_index=True)
    order = numbers[np.argsort(_places(labels[labels >= 0][firsts], np.random.default_rng(seed)))]
    used, unscored = (
        min(len(order) - 1, max(1, round(share * len(order))))
        for share in (fraction, max(fraction, 0.5))
    )
    given, scored = np.isin(runs, order[:used]), np.isin(runs, order[unscored:])
    return _each(corpus, given), _each(corpus, scored)


def split_windows(
    corpus: Sequence[Windows], fraction: float, seed: int, stratified: bool
) -> tuple[list[Windows], list[Windows]]:
    """A random share of the windows, and the rest; if `stratified`, some of each activity."""
    groups = np.concatenate(
        [
            np.where(w.labelled, w.labels, -1) if stratified else np.where(w.visible, 0, -1)
            for w in corpus
        ]
    )
    chosen = np.zeros(len(groups), bool)
    random = np.random.default_rng(seed)
    for group in np.unique(groups[groups >= 0]):
        members = random.permutation(np.flatnonzero(groups == group))
        chosen[members[: max(1, round(fraction * len(members)))]] = True
    return _each(corpus, chosen), _each(corpus, ~chosen)


def adapted_file(folder: Path, subject: str) -> Path:
    """Where a fold keeps a wearer's model."""
    return folder / "adapted" / (re.sub(r"[^\w-]", "_", subject) + ".safetensors")


class _Trial(NamedTuple):
    """One wearer's adapted model, and for each column of answers those of each scored recording."""

    model: ActivityModel
    scored: list[Windows]
    answers: dict[str, list[Decoded]]


class Tester:
    """For one fold, with its general model. The runner's team shares out the subjects."""

    def __init__(
        self, general: Pipeline, fold: Fold, settings: AdaptSettings, seed: int, runner: Runner
    ) -> None:
        self._general, self._fold, self._settings, self._seed = general, fold, settings, seed
        self._runner = runner

    @cached_property
    def _community(self) -> Community:
        general = self._general
        corpus = [windows.relabelled(general.activities) for windows in self._fold.training]
        size = general.recipe.sample_windows
        return Community(general.model, corpus, size, self._settings.max_clusters, self._seed)

    def wearers(self, **changes: Any) -> Iterator[tuple[str, Pipeline, pd.DataFrame, pd.DataFrame]]:
        """Each test subject, their adapted pipeline, and its tables of windows and of time."""
        settings = replace(self._settings, **changes)
        for subject in self._runner.team.share(natural_order(w.subject for w in self._fold.test)):
            corpus = [windows for windows in self._fold.test if windows.subject == subject]
            if settings.method == "online":
                trial = self._online(corpus, settings)
            else:
                seed = self._seed + int.from_bytes(subject.encode()) % 2**31
                trial = self._offline(corpus, settings, seed)
            yield (
                subject,
                self._general.with_model(trial.model),
                self._table(trial),
                self._seconds(trial),
            )

    def _seconds(self, trial: _Trial) -> pd.DataFrame:
        return pd.concat(
            table.assign(answers=column)
            for column, own in trial.answers.items()
            for table in map(self._general.seconds_beside_truth, trial.scored, own)
        )

    def _table(self, trial: _Trial) -> pd.DataFrame:
        tables = {
            column: pd.concat(map(self._general.beside_truth, trial.scored, own), ignore_index=True)
            for column, own in trial.answers.items()
        }
        return tables["predicted"].assign(**{name: t["predicted"] for name, t in tables.items()})

    def _online(self, corpus: list[Windows], settings: AdaptSettings) -> _Trial:
        general = self._general
        given = _methods.unlabelled([replace(w, visible=np.ones(len(w), bool)) for w in corpus])
        given = _methods.first_share(given, settings.share)
        model, learning = online(general.model, given, settings)
        frozen = online(general.model, given, settings, learn=False)[1]
        answers = {
            column: [general.calibrated(p.argmax(1), p) for p in map(torch.from_numpy, posteriors)]
            for column, posteriors in (("predicted", learning), ("predicted_before", frozen))
        }
        return _Trial(model, corpus, answers)

    def _offline(self, corpus: list[Windows], settings: AdaptSettings, seed: int) -> _Trial:
        given, scored, method = corpus, corpus, settings.method
        if method == "map":
            given, scored = split_runs(corpus, settings.share, seed)
        elif method in _methods.NEED_COMMUNITY:
            given, scored = split_windows(corpus, settings.share, seed, method == "community")
        elif method == "unsupervised":
            given = _methods.first_share(corpus, settings.share)
        models = self._models(given, settings)
        answers = {
            column: list(map(self._general.with_model(model).decode, corpus))
            for column, model in models.items()
        }
        return _Trial(models["predicted"], scored, answers)

    def _models(self, given: list[Windows], settings: AdaptSettings) -> dict[str, ActivityModel]:
        """For each column of answers. With nothing to adapt on, all are the general model."""
        general, method = self._general.model, settings.method
        if method == "none":
            return {"predicted": general}
        models = dict.fromkeys(("predicted", "predicted_before"), general)
        if method == "community":
            models["predicted_user"] = general
        given = [windows.relabelled(self._general.activities) for windows in given]
        if method not in _methods.NEED_LABELS:
            given = _methods.unlabelled(given)
        if any((w.labelled if method in _methods.NEED_LABELS else w.visible).any() for w in given):
            community = self._community if method in _methods.NEED_COMMUNITY else None
            folder = self._runner.folder and adapted_file(self._runner.folder, given[0].subject)
            alone = replace(
                self._runner,
                team=ProcessGroup(),
                folder=folder and folder.with_suffix(""),
                show=False,
            )
            models["predicted"] = _methods.adapted(
                general, given, settings, self._general.recipe, self._seed, community, alone
            )
            if method == "community":
                examples = _methods.examples(general, given)
                models["predicted_user"] = self._community.user_dependent(*examples, settings)
        return models
