"""Emissions over a finite set of symbols."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError
from harhmm.emissions._base import Emission, Examples, Statistics, checked_probabilities, wide


class Categorical(Emission):
    """log p(symbol | state), for one feature with the values 0 to `n_symbols` - 1.

    NaN and -1 are missing.
    """

    def __init__(self, n_states: int, n_symbols: int) -> None:
        super().__init__(n_states, 1)
        self.logits = nn.Parameter(torch.randn(n_states, n_symbols))

    @property
    def probabilities(self) -> Tensor:
        """[state, symbol]; may be assigned."""
        return self.logits.softmax(1)

    @probabilities.setter
    def probabilities(self, value: Any) -> None:
        self.logits.data.copy_(checked_probabilities("probabilities", value, self.logits).log())

    def _symbols(self, features: Tensor) -> Tensor:
        """Indices in which the missing are `n_symbols`."""
        count = self.logits.shape[1]
        values = features[..., 0].nan_to_num(-1)
        if features.shape[-1] != 1 or ((values < -1) | (values >= count) | (values % 1 != 0)).any():
            raise InputError(f"expected one feature with whole numbers from 0 to {count - 1}")
        return values.long() % (count + 1)

    def forward(self, features: Tensor) -> Tensor:
        """[..., 1] to [..., state]."""
        return nn.functional.pad(self.logits.log_softmax(1), (0, 1)).T[self._symbols(features)]

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        """The expected count of each symbol in each state."""
        counts = wide(posteriors).new_zeros(self.logits.shape[1] + 1, self.n_states)
        return {"counts": counts.index_add_(0, self._symbols(features), wide(posteriors))[:-1].T}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        """A state without data keeps its probabilities."""
        counts = statistics["counts"]
        self.logits.copy_(counts.log().where(counts.sum(1, keepdim=True) > 0, self.logits))

    def initialize(self, examples: Examples) -> None:
        """Count the examples, smoothed so that EM can still move every symbol to every state."""
        states = one_hot(examples.states, self.n_states)
        counts = self.statistics(examples.features, states)["counts"]
        self.update({"counts": counts + 0.25 * counts.mean(0) + 0.01})

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw symbols [window, 1] for states [window]."""
        drawn = torch.multinomial(self.probabilities[states].cpu(), 1, generator=generator)
        return drawn.to(states.device)
