"""`HMM.fit`: a start, and then EM or gradient ascent on all the data at once."""

import math

import torch
from torch import nn

from harhmm._errors import InputError, require_choice, require_range
from harhmm.emissions import Emission
from harhmm.emissions._base import to_float64
from harhmm.models import _starting
from harhmm.models._calling import evaluating
from harhmm.models._hmm import HMM
from harhmm.models._learning import (
    fits_in_one_go,
    has_em_update,
    is_frozen,
    is_hollow,
    is_trainable,
)
from harhmm.models._sequences import Sequences


def _possible(total: torch.Tensor, hmm: HMM, data: Sequences) -> float:
    if (value := float(total)) == -math.inf:
        with torch.no_grad():
            lost = data.ragged.log_likelihood(*hmm._arrays(data)) == -torch.inf
        raise InputError(f"no path of the model allows sequence {int(lost.nonzero()[0, 0])}")
    return value


class ExpectationMaximisation:
    """Each step returns the log-likelihood from before it."""

    def __init__(self, hmm: HMM, data: Sequences) -> None:
        self._hmm, self._data = hmm, data

    def step(self) -> float:
        with evaluating(self._hmm):
            statistics = self._hmm._statistics(self._data)
        total = _possible(statistics["log_likelihood"], self._hmm, self._data)
        self._hmm._update(statistics)
        return total


class GradientAscent:
    """The same by Adam."""

    def __init__(
        self,
        hmm: HMM,
        data: Sequences,
        learning_rate: float,
        parameters: list[nn.Parameter] | None = None,
    ) -> None:
        if not is_trainable(hmm):
            raise InputError("every parameter is frozen, so there is nothing to fit")
        self._hmm, self._data = hmm, data
        self._optimizer = torch.optim.Adam(parameters or hmm.parameters(), learning_rate)

    def step(self) -> float:
        self._hmm.zero_grad()
        with torch.enable_grad():
            scores = self._data.ragged.log_likelihood(*self._hmm._arrays(self._data))
            total = _possible(to_float64(scores.detach()).sum(), self._hmm, self._data)
            torch.autograd.backward(-scores.sum() / len(self._data.steps))
        self._optimizer.step()
        return total


def require_em(hmm: HMM) -> None:
    """Refuse a part that EM would leave untrained."""
    for part in (hmm.emission, hmm.transitions):
        fitted = isinstance(part, Emission) and part._fitted
        if part is None or has_em_update(part) or fitted:
            continue
        if is_trainable(part) or is_hollow(part):
            advice = "give labels, " * fits_in_one_go(part)
            raise InputError(
                f'{type(part).__name__} has no EM update; {advice}use method="gradient", or keep '
                "it as it is with requires_grad_(False)"
            )


def _prepare(hmm: HMM, data: Sequences, method: str) -> None:
    emission = hmm.emission
    if emission is None:
        _starting.start(hmm, data)
    elif fits_in_one_go(emission) and not has_em_update(emission) and not is_frozen(emission):
        labelled = data.labels is not None and bool((data.labels >= 0).any())
        if labelled and (method == "em" or is_hollow(emission)):
            _starting.fit_classifier(hmm, data)
        elif is_hollow(emission):
            raise InputError(f"{type(emission).__name__} is fitted to labels; give some")
    if method == "em":
        require_em(hmm)


def fit(
    hmm: HMM, data: Sequences, method: str, max_iter: int, tol: float, learning_rate: float
) -> None:
    """See `HMM.fit`."""
    require_choice("method", method, ("em", "gradient"))
    require_range("max_iter", max_iter, 0)
    data.steps = data.steps.detach()
    _prepare(hmm, data, method)
    rule = (
        ExpectationMaximisation(hmm, data)
        if method == "em"
        else GradientAscent(hmm, data, learning_rate)
    )
    hmm.history = []
    for _ in range(max_iter):
        hmm.history.append(rule.step())
        before = hmm.history[-2] if len(hmm.history) > 1 else -math.inf
        if abs(hmm.history[-1] - before) < tol * len(data.steps):
            break
