"""Weigh the members of a model and its transitions, on the validation subjects."""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from harhmm.data import Windows
from harhmm.models import HMM, classifiers_of, members_hmm, members_of
from harhmm.training import score_windows, trellis_of
from harhmm.transitions import ActivityGraph, Transitions

_FACTORS = (1 / 4, 1 / 2, 1, 2, 4)
_SWITCH_FACTORS = (1 / 16, 1, 4)
# A few validation subjects say little. To be chosen, a factor of two must cut the errors by this
# share, divided by the number of subjects to the power of 1.5.
_PENALTY = 0.3
# Errors tend to last for a bout. Each candidate is charged with so many wrong bouts beside its own
# errors, so that a gain of one bout, which may be luck, decides little.
_WRONG_BOUTS = 2
_OCTAVES_OF_NO_CHAIN = 2  # to drop the chain needs as much evidence as a factor of four
# Bouts of so many windows get the recipe's own weights; longer ones less, by this power.
_REFERENCE_WINDOWS, _EXPONENT = 8.5, 1.5
_MOST_WINDOWS = 40_000


class Factors(NamedTuple):
    """Factors on the weights of the members, and on the odds of a switch."""

    emission: float = 1.0
    network: float = 1.0
    switch: float | None = 1.0  # None makes the windows independent
    others: frozenset[tuple[str, float]] = frozenset()  # by name, for the head and a user's members

    def by_member(self) -> dict[str, float]:
        """Return the factor on each member's weight."""
        return {"emission": self.emission, "network": self.network, **dict(self.others)}

    def squared_octaves(self) -> float:
        """Measure the distance from the starting values, at which all factors are 1."""
        switch = _OCTAVES_OF_NO_CHAIN if self.switch is None else math.log2(self.switch) / 2
        # A further member helps some data much and harms other, so it may move twice as far.
        others = sum((math.log2(factor) / 2) ** 2 for _, factor in sorted(self.others))
        return math.log2(self.emission) ** 2 + math.log2(self.network) ** 2 + switch**2 + others

    def transitions_for(self, hmm: HMM) -> Transitions:
        """Return the model's transitions, or a copy with other odds of a switch."""
        if self.switch is None:
            states = hmm.transitions.owner.bincount().tolist()
            return ActivityGraph(states, chain=False).to(hmm.device).eval()
        if self.switch == 1:
            return hmm.transitions
        transitions = copy.deepcopy(hmm.transitions)
        transitions.get_parameter("switch_logits").data += math.log(self.switch)
        return transitions

    def apply_to(self, hmm: HMM) -> None:
        """Change a model's weights and transitions."""
        members = members_of(hmm)
        for name, factor in self.by_member().items():
            if name in members:
                members.set_weight(name, members.weight_of(name) * factor)
        hmm.transitions = self.transitions_for(hmm)


def _n_bouts(corpus: Sequence[Windows]) -> int:
    return sum(len(np.unique(windows.runs[windows.labelled])) for windows in corpus)


def initial_factors(corpus: Sequence[Windows]) -> Factors:
    """Choose where the search begins: the more windows a bout has, the less each one weighs.

    Errors come in runs. So if long bouts had full weight, the transitions could not overrule such a
    run; and if short ones were scaled down as much, the transitions would erase them. Without
    augmentations the network has met each wearer in one orientation only, so the emission leads.
    """
    originals = [windows for windows in corpus if windows.origins is None]
    mean_length = sum(int(windows.labelled.sum()) for windows in originals) / _n_bouts(originals)
    factor = min(max((_REFERENCE_WINDOWS / mean_length) ** _EXPONENT, 0.1), 2.0)
    if len(originals) == len(corpus):
        return Factors(max(factor, 1.0), factor / 2)
    return Factors(factor, factor)


class _Errors(NamedTuple):
    wrong: float  # the share of wrong windows
    smooth: float  # its mean with half the Brier score, which also rewards honest posteriors


class _ValidationScorer:
    """Holds each member's scores of the validation windows, and decodes them under any factors.

    Class weights are left out, since they cost errors on purpose.
    """

    def __init__(self, hmm: HMM, validation: Sequence[Windows]) -> None:
        count = math.ceil(min(1, _MOST_WINDOWS / sum(map(len, validation))) * len(validation))
        corpus = [validation[int(n)] for n in np.linspace(0, len(validation) - 1, count)]
        self.n_subjects = len({windows.subject for windows in corpus})
        self.n_bouts = _n_bouts(corpus)
        self._hmm, self._scores = hmm, {}
        self._lengths = np.concatenate([windows.lengths for windows in corpus])
        for name in ("emission", *classifiers_of(hmm)):
            alone = members_hmm(hmm, [name])
            parts = [score_windows(alone, windows.features, windows.lengths) for windows in corpus]
            self._scores[name] = torch.cat(parts)
        labels = np.concatenate([np.where(w.visible, w.labels, -1) for w in corpus])
        self._known = torch.from_numpy(np.flatnonzero(labels >= 0)).to(hmm.device)
        self._labels = torch.from_numpy(labels[labels >= 0]).to(hmm.device)

    def errors(self, factors: Factors) -> _Errors:
        """Decode the validation windows under these factors."""
        weights, graph = factors.by_member(), factors.transitions_for(self._hmm)
        first, *others = (weights.get(name, 1.0) * part for name, part in self._scores.items())
        trellis = trellis_of(graph, sum(others, first), self._lengths)
        posteriors = trellis.label_posteriors()[self._known]
        truth = posteriors.gather(1, self._labels[:, None])[:, 0]
        wrong = float((posteriors.argmax(1) != self._labels).float().mean())
        brier = float((posteriors.square().sum(1) - 2 * truth + 1).mean()) / 2
        return _Errors(wrong, (wrong + brier) / 2)


@torch.no_grad()
def tune(hmm: HMM, validation: Sequence[Windows]) -> tuple[Factors, dict[str, float]]:
    """Find the best factors, and the validation errors in percent with and without transitions.

    The less validation data there is, the nearer they stay to 1. An `ActivityGraph` that does far
    worse than independent windows is dropped.
    """
    scorer, graph = _ValidationScorer(hmm, validation), hmm.transitions
    penalty: float = _PENALTY / scorer.n_subjects**1.5
    luck = _WRONG_BOUTS / max(scorer.n_bouts, 1)
    errors = cache(scorer.errors)

    def charged(error: float, factors: Factors) -> float:
        return (error + luck) * (1 + penalty * factors.squared_octaves())

    def cost(factors: Factors) -> float:
        return charged(errors(factors).smooth, factors)

    pairs = itertools.product(_FACTORS, _FACTORS if "network" in members_of(hmm) else [1])
    best = min((Factors(*pair) for pair in pairs), key=cost)
    for name in (name for name in classifiers_of(hmm) if name != "network"):
        tried = (best.others | {(name, factor)} for factor in (1 / 16, *_FACTORS))
        best = min((best._replace(others=others) for others in tried), key=cost)
    if isinstance(graph, ActivityGraph) and graph.chain and graph.switch_probability is None:
        best = min((best._replace(switch=factor) for factor in _SWITCH_FACTORS), key=cost)
    independent = best._replace(switch=None)
    if type(graph.over_states()) is ActivityGraph:
        # The weights were not calibrated for `independent`, so only wrong answers count.
        best = min(best, independent, key=lambda factors: charged(errors(factors).wrong, factors))
    return best, {
        "validation_error": 100 * errors(best).wrong,
        "without_chain": 100 * errors(independent).wrong,
    }
