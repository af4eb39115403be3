"""Weigh the emission, the network and the chain, on subjects that they were not trained on."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from harhmm.data._windows import Windows
from harhmm.models._activity import ActivityModel
from harhmm.models._ragged import Ragged
from harhmm.training._batches import chunks
from harhmm.transitions import ActivityGraph

_FACTORS = (1 / 4, 1 / 2, 1, 2, 4)
_SWITCH_FACTORS = (1 / 16, 1, 4)
# A few validation subjects say little. A change by a factor of two must cut the errors by this
# share, over their number to the power of 1.5, to be believed.
_DOUBT = 0.6
# Bouts of so many windows get the recipe's own weights; longer ones less, by this power.
_FULL_STRENGTH_WINDOWS, _FALL = 8.5, 1.5
_MOST_WINDOWS = 40_000


class Balance(NamedTuple):
    """Factors on what a recipe starts from; `switch` is on the odds of a switch, or None."""

    emission: float = 1.0
    network: float = 1.0
    switch: float | None = 1.0  # None drops the chain

    def apply(self, model: ActivityModel) -> None:
        """Change the model in place."""
        model.emission_scale *= self.emission
        if model.second_opinion is not None:
            model.second_opinion.weight *= self.network
        _change(model.graph, self.switch)


def _change(graph: ActivityGraph, switch: float | None) -> None:
    if switch is None:
        graph.chain = False
    else:
        graph.switch_logits.data += math.log(switch)


def for_bouts(corpus: Sequence[Windows]) -> Balance:
    """Where the search begins: the more windows a usual bout has, the less each one says.

    Errors come in runs. So if long bouts spoke at full strength, the chain could not overrule one;
    and if short ones were scaled down as much, the chain would erase them. Without turned copies
    the network has met each wearer in one orientation only, so the emission leads.
    """
    real = [windows for windows in corpus if windows.origins is None]
    bouts = sum(len(np.unique(windows.runs[windows.labelled])) for windows in real)
    usual = sum(int(windows.labelled.sum()) for windows in real) / bouts
    factor = min(max((_FULL_STRENGTH_WINDOWS / usual) ** _FALL, 0.1), 2.0)
    if len(real) == len(corpus):
        return Balance(max(factor, 1.0), factor / 2)
    return Balance(factor, factor)


class _Judge:
    """Holds each member's scores of the validation windows."""

    def __init__(self, model: ActivityModel, held: Sequence[Windows]) -> None:
        share = min(1, _MOST_WINDOWS / sum(map(len, held)))
        held = [held[int(n)] for n in np.linspace(0, len(held) - 1, math.ceil(share * len(held)))]
        self.model, self.n_subjects = model, len({windows.subject for windows in held})
        inputs = torch.cat([model.inputs(part) for w in held for part in chunks(model, w.features)])
        lengths = torch.from_numpy(np.concatenate([w.lengths for w in held]))
        self._ragged = Ragged(lengths, device=inputs.device)
        self._emission = model.emit(inputs[:, : model.n_projected], self._ragged)
        self._network = torch.zeros(())  # without the class weights, which cost errors on purpose
        if (opinion := model.second_opinion) is not None:
            self._network = (inputs[:, model.n_projected :] - opinion.offsets)[:, model.graph.owner]
        labels = np.concatenate([np.where(w.visible, w.labels, -1) for w in held])
        self._known = torch.from_numpy(np.flatnonzero(labels >= 0)).to(inputs.device)
        self._labels = torch.from_numpy(labels[labels >= 0]).to(inputs.device)

    def errors(self, balance: Balance) -> tuple[float, float]:
        """The share of wrong windows, and a smooth stand-in for it."""
        model = self.model
        graph = ActivityGraph(
            model.graph.states, model.graph.topology, None, model.graph.bigram, model.graph.chain
        )
        graph.to(model._device).load_state_dict(model.graph.state_dict())
        _change(graph, balance.switch)
        scores = balance.emission * model.emission_scale * self._emission
        scores = scores + balance.network * self._network
        posteriors = self._ragged.smooth(scores, *graph())[1][self._known] @ graph.membership()
        truth: Tensor = posteriors.gather(1, self._labels[:, None])[:, 0]
        wrong = float((posteriors.argmax(1) != self._labels).float().mean())
        # Half the Brier score: it rewards neither boldness nor caution.
        brier = float((posteriors.square().sum(1) - 2 * truth + 1).mean()) / 2
        return wrong, (wrong + brier) / 2


@torch.no_grad()
def choose(model: ActivityModel, held: Sequence[Windows]) -> tuple[Balance, dict[str, float]]:
    """The best balance for the validation data, and the errors in percent with and without a chain.

    If the chain loses there to no chain, it is dropped.
    """
    judge, has_network = _Judge(model, held), model.has_network
    doubt = _DOUBT / judge.n_subjects**1.5
    tried: dict[Balance, tuple[float, float]] = {}

    def cost(balance: Balance) -> float:
        if balance not in tried:
            tried[balance] = judge.errors(balance)
        steps = [*map(math.log2, balance[:2]), math.log2(balance.switch or 1) / 2]
        return float((tried[balance][1] + 1e-3) * (1 + doubt * sum(step**2 for step in steps)))

    pairs = itertools.product(_FACTORS, _FACTORS if has_network else [1])
    best = min((Balance(*pair) for pair in pairs), key=cost)
    if model.graph.chain and model.graph.switch_probability is None:
        best = min((best._replace(switch=factor) for factor in _SWITCH_FACTORS), key=cost)
    alone = judge.errors(best._replace(switch=None))[0]
    if tried[best][0] > alone:
        winners = [balance for balance, errors in tried.items() if errors[0] <= alone]
        best = min(winners, key=cost, default=best._replace(switch=None))
    chained = tried.get(best, (alone,))[0]
    return best, {"validation_error": 100 * chained, "without_chain": 100 * alone}
