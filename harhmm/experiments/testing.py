"""Decode a fold's test subjects, before and after adapting to each."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from harhmm.adaptation import methods
from harhmm.adaptation.community import Community
from harhmm.adaptation.online import online
from harhmm.adaptation.settings import AdaptSettings
from harhmm.data.recording import Array
from harhmm.data.windows import Windows, natural_order, per_recording
from harhmm.experiments.protocols import Fold
from harhmm.models.activity import ActivityModel
from harhmm.recognizer import Recognizer
from harhmm.recognizer._timeline import Decoded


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
    return _each(corpus, np.isin(runs, order[:used])), _each(
        corpus, np.isin(runs, order[unscored:])
    )


def split_windows(
    corpus: Sequence[Windows], fraction: float, seed: int, stratified: bool
) -> tuple[list[Windows], list[Windows]]:
    """A random share of the windows, and the rest. If `stratified`, at least
    one of each activity.
    """
    groups = np.concatenate(
        [
            np.where(w.labelled, w.labels, -1) if stratified else np.where(w.visible, 0, -1)
            for w in corpus
        ]
    )
    chosen, random = np.zeros(len(groups), bool), np.random.default_rng(seed)
    for group in np.unique(groups[groups >= 0]):
        members = random.permutation(np.flatnonzero(groups == group))
        chosen[members[: max(1, round(fraction * len(members)))]] = True
    return _each(corpus, chosen), _each(corpus, ~chosen)


class Tester:
    """For one fold, with its general recognizer."""

    def __init__(self, general: Recognizer, fold: Fold, settings: AdaptSettings, seed: int) -> None:
        self._general, self._fold, self._settings, self._seed = general, fold, settings, seed

    @cached_property
    def _community(self) -> Community:
        corpus = [windows.relabelled(self._general.activities) for windows in self._fold.training]
        return Community(
            self._general.model,
            corpus,
            self._general._recipe.sample_windows,
            self._settings.max_clusters,
            self._seed,
        )

    def wearers(self, **changes: float) -> Iterator[tuple[str, Recognizer, pd.DataFrame]]:
        """Each test subject, the recognizer adapted to them, and its predictions."""
        settings = replace(self._settings, **changes)  # type: ignore[arg-type]
        for subject in natural_order(windows.subject for windows in self._fold.test):
            corpus = [windows for windows in self._fold.test if windows.subject == subject]
            seed = self._seed + int.from_bytes(subject.encode()) % 2**31
            model, scored, decoders = self._adapt(corpus, settings, seed)
            tables = []
            for number, windows in enumerate(scored):
                table, *rivals = (
                    self._general._scored(windows, decode(number)) for decode in decoders
                )
                names = ("predicted_before", "predicted_user")
                tables.append(
                    table.assign(
                        **{name: r["predicted"] for name, r in zip(names, rivals, strict=False)}
                    )
                )
            yield subject, self._general._with(model), pd.concat(tables, ignore_index=True)

    def _adapt(
        self, corpus: list[Windows], settings: AdaptSettings, seed: int
    ) -> tuple[ActivityModel, list[Windows], list[Callable[[int], Decoded]]]:
        """The adapted model, the windows to score, and decoders: after, before, and the wearer's
        own.
        """
        general, method = self._general, settings.method

        def offline(model: ActivityModel) -> Callable[[int], Decoded]:
            return lambda number: general._with(model)._decode_windows(corpus[number])

        def causal(posteriors: list[Array]) -> Callable[[int], Decoded]:
            return lambda n: general._decoded(
                torch.tensor(posteriors[n].argmax(1)), torch.tensor(posteriors[n])
            )

        if method == "none":
            return general.model, corpus, [offline(general.model)]
        if method == "online":
            passes = [
                online(general.model, methods.unlabelled(corpus), settings, learn)
                for learn in (True, False)
            ]
            return passes[0][0], corpus, [causal(posteriors) for _, posteriors in passes]
        given, scored = corpus, corpus
        if method == "map":
            given, scored = split_runs(corpus, settings.fraction, seed)
        elif method in methods.NEED_COMMUNITY:
            given, scored = split_windows(corpus, settings.fraction, seed, method == "community")
        given = [windows.relabelled(general.activities) for windows in given]
        given = given if method in methods.NEED_LABELS else methods.unlabelled(given)
        community = self._community if method in methods.NEED_COMMUNITY else None
        usable = any(
            (w.labelled if method in methods.NEED_LABELS else w.visible).any() for w in given
        )
        model = (
            methods.adapted(general.model, given, settings, general._recipe, self._seed, community)
            if usable
            else general.model
        )
        models = [model, general.model]
        if method == "community":
            models.append(
                self._community.user_dependent(*methods.examples(general.model, given), settings)
                if usable
                else model
            )
        return model, scored, [offline(model) for model in models]
