"""Emissions over counts."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._devices import to_float64
from harhmm._errors import InputError
from harhmm._logits import checked_values
from harhmm._part import NEGLIGIBLE_COUNT
from harhmm.emissions._base import Statistics, rounded, unit_free
from harhmm.emissions._counts import Counts


class Poisson(Counts):
    """Independent Poisson counts for each state. NaN is missing.

    Args:
        n_states, n_features: the number of scores, and of counts at each step.
        pseudocount: events that EM adds to each sum. By default just enough that no rate is zero.

    Examples:
        >>> poisson = Poisson(1, 1)
        >>> poisson.rates = [[2.0]]
        >>> round(poisson(torch.tensor([[0.0]])).item(), 4)
        -2.0
    """

    _ESTIMATES = ("rates",)

    def __init__(
        self, n_states: int, n_features: int, pseudocount: float = NEGLIGIBLE_COUNT
    ) -> None:
        super().__init__(n_states, n_features, pseudocount)
        self.log_rates = nn.Parameter(torch.randn(n_states, n_features))
        self._note_first_values(meaningless=True)

    @property
    def rates(self) -> Tensor:
        """[state, feature]; may be assigned."""
        return self.log_rates.exp()

    @rates.setter
    def rates(self, value: Any) -> None:
        if ((rates := checked_values("rates", value, self.log_rates)) < 0).any():
            raise InputError("rates must not be negative")
        self.log_rates.data.copy_(rates.clamp(min=1e-30).log())

    def forward(self, features: Tensor) -> Tensor:
        values, present = self._values_and_presence(features)
        logs = to_float64(self.log_rates).T
        scores = values @ logs - present @ logs.exp() - (values + 1).lgamma().sum(-1, keepdim=True)
        return rounded(scores, self.log_rates.dtype)

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        logs = ((statistics["sums"] + self.pseudocount) / statistics["counts"]).log()
        self.log_rates.copy_(logs.where(statistics["counts"] > NEGLIGIBLE_COUNT, self.log_rates))

    def _coordinates(self, features: Tensor) -> Tensor:
        return unit_free(features.sqrt())  # the square root stabilises the variance

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.rates[states].cpu(), generator).to(states.device)

    def _means_given(self, rows: Tensor) -> Tensor:
        return self.rates[None]
