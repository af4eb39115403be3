"""Emissions over features that are 0 or 1."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from harhmm._devices import to_float64
from harhmm._errors import InputError
from harhmm._logits import checked_values
from harhmm._part import NEGLIGIBLE_COUNT
from harhmm.emissions._base import Statistics
from harhmm.emissions._counts import Counts


class Bernoulli(Counts):
    """Independent binary features for each state. NaN is missing.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        pseudocount: added by EM to the counts of 0 and of 1. By default just enough that neither
            becomes impossible.

    Examples:
        >>> coin = Bernoulli(1, 1)
        >>> coin.probabilities = [[0.25]]
        >>> round(coin(torch.tensor([[0.0]])).exp().item(), 4)
        0.75
    """

    _MAX_VALUE, _BLUR = 1, 0.1
    _ESTIMATES = ("probabilities",)

    def __init__(
        self, n_states: int, n_features: int, pseudocount: float = NEGLIGIBLE_COUNT
    ) -> None:
        super().__init__(n_states, n_features, pseudocount)
        self.logits = nn.Parameter(torch.randn(n_states, n_features))
        self._note_first_values(meaningless=True)

    @property
    def probabilities(self) -> Tensor:
        """[state, feature], the probability of a 1; may be assigned."""
        return self.logits.sigmoid()

    @probabilities.setter
    def probabilities(self, value: Any) -> None:
        probabilities = checked_values("probabilities", value, to_float64(self.logits))
        if ((probabilities < 0) | (probabilities > 1)).any():
            raise InputError("probabilities must lie between 0 and 1")
        self.logits.data.copy_(probabilities.logit().clamp(-69, 69))

    def forward(self, features: Tensor) -> Tensor:
        values, present = self._values_and_presence(features)
        logits = to_float64(self.logits).T
        scores = values @ logsigmoid(logits) + (present - values) @ logsigmoid(-logits)
        return scores.to(self.logits.dtype)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, ones = statistics["counts"], statistics["sums"]
        odds = (ones + self.pseudocount) / ((counts - ones).clamp(min=0) + self.pseudocount)
        self.logits.copy_(odds.log().where(counts > NEGLIGIBLE_COUNT, self.logits))

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        probabilities = self.probabilities[states].cpu()
        return torch.bernoulli(probabilities, generator=generator).to(states.device)

    def _means_given(self, rows: Tensor) -> Tensor:
        return self.probabilities[None]
