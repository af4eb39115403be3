"""Divide a wearer's windows into those to adapt on and those to score."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from harhmm._types import Array
from harhmm.data import UNLABELLED, Windows, per_recording

Split = tuple[list[Windows], list[Windows]]


def unlabelled(corpus: Sequence[Windows]) -> list[Windows]:
    """Return the same windows without their labels."""
    return [replace(windows, labels=np.full(len(windows), UNLABELLED)) for windows in corpus]


def _only(corpus: Sequence[Windows], mask: Array) -> list[Windows]:
    return [windows.only(part) for windows, part in per_recording(corpus, mask)]


def first_share(corpus: Sequence[Windows], share: float) -> list[Windows]:
    """Hold out all but the first `share` of the visible windows."""
    visible = np.concatenate([windows.visible for windows in corpus])
    return _only(corpus, visible.cumsum() <= max(1, round(share * visible.sum())))


def _stratified_ranks(groups: Array, random: np.random.Generator) -> Array:
    """Give each item a random rank between 0 and 1, evenly spaced within its group."""
    ranks = np.empty(len(groups))
    for group in np.unique(groups):
        count = (groups == group).sum()
        ranks[groups == group] = (random.permutation(count) + random.random()) / count
    return ranks


def split_bouts(corpus: Sequence[Windows], fraction: float, seed: int) -> Split:
    """Share out the bouts of each activity between adapting and scoring.

    Up to a fraction of one half the scored bouts stay the same, so that amounts of adaptation data
    can be compared.
    """
    offsets = np.cumsum([0, *map(len, corpus)])
    bouts = np.concatenate([w.runs + offset for w, offset in zip(corpus, offsets, strict=False)])
    labels = np.concatenate([np.where(windows.labelled, windows.labels, -1) for windows in corpus])
    numbers, firsts = np.unique(bouts[labels >= 0], return_index=True)
    ranks = _stratified_ranks(labels[labels >= 0][firsts], np.random.default_rng(seed))
    order = numbers[np.argsort(ranks)]
    used, unscored = (
        min(len(order) - 1, max(1, round(share * len(order))))
        for share in (fraction, max(fraction, 0.5))
    )
    given, scored = np.isin(bouts, order[:used]), np.isin(bouts, order[unscored:])
    return _only(corpus, given), _only(corpus, scored)


def split_windows(corpus: Sequence[Windows], fraction: float, seed: int, stratified: bool) -> Split:
    """Adapt on a random share of the windows; if `stratified`, on some of each activity."""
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
    return _only(corpus, chosen), _only(corpus, ~chosen)
