"""Emissions over a finite set of symbols."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_range
from harhmm._parts.estimates import estimate
from harhmm._parts.logits import WithLogits
from harhmm._parts.part import NEGLIGIBLE_COUNT
from harhmm._torch.devices import to_float64
from harhmm._torch.tracing import is_transformed
from harhmm.emissions._base import Emission, Examples, Statistics

_COMMON_SYMBOLS = 64


class Categorical(Emission, WithLogits, rebuildable=True):
    """log p(symbol | state), for one feature with the values 0 to `n_symbols` - 1.

    NaN and -1 are missing.

    Args:
        n_states: the number of states.
        n_symbols: the number of symbols.
        pseudocount: added by EM to the count of every symbol not set to zero probability. By
            default just enough that an unseen symbol does not make a sequence impossible.

    Examples:
        >>> die = Categorical(1, 2)
        >>> die.probabilities = [[0.25, 0.75]]
        >>> die(torch.tensor([[1.0], [-1.0]])).exp().detach().flatten()
        tensor([0.7500, 1.0000])
    """

    takes_rows = takes_any_precision = True
    initial_smoothing = 0.3
    prior_options = ("pseudocount",)
    estimate_names = ("probabilities",)
    logits: nn.Parameter

    def __init__(
        self, n_states: int, n_symbols: int, pseudocount: float = NEGLIGIBLE_COUNT
    ) -> None:
        super().__init__(n_states, 1)
        require_range("n_symbols", n_symbols, 1)
        require_range("pseudocount", pseudocount, 0)
        self.pseudocount = pseudocount
        self._add_logits("logits", torch.randn(n_states, n_symbols))
        self.set_fit_state("default")

    @property
    def probabilities(self) -> Tensor:
        """[state, symbol]; may be assigned."""
        return estimate(self._logits("logits").softmax(1), self.logits)

    @probabilities.setter
    def probabilities(self, value: Any) -> None:
        self._set_probabilities("logits", "probabilities", value)

    def _symbols(self, features: Tensor) -> Tensor:
        """The symbols as indices: `n_symbols` for a missing one, and one more for an invalid."""
        count = self.logits.shape[1]
        values = features[..., 0].nan_to_num(-1)
        invalid = (values < -1) | (values >= count) | (values != values.floor())
        if features.shape[-1] != 1 or (not is_transformed(features) and invalid.any()):
            raise InputError(f"expected one feature with whole numbers from 0 to {count - 1}")
        return values.long().masked_fill(values < 0, count).masked_fill(invalid, count + 1)

    def forward(self, features: Tensor) -> Tensor:
        table = nn.functional.pad(self._logits("logits").log_softmax(1), (0, 1))
        table = nn.functional.pad(table, (0, 1), value=torch.nan).T.contiguous()
        return nn.functional.embedding(self._symbols(features), table)

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # The expected count of each symbol in each state.
        counts = to_float64(posteriors).new_zeros(self.logits.shape[1] + 1, self.n_states)
        return {
            "counts": counts.index_add_(0, self._symbols(features), to_float64(posteriors))[:-1].T
        }

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        # A state without data keeps its probabilities.
        counts = statistics["counts"]
        seen = counts.sum(1, keepdim=True) > 0
        counts = counts + self.pseudocount * (self._logits("logits") > -torch.inf)
        self._set_logits("logits", counts.log().where(seen, self._logits("logits")))

    def clustering_points(self, features: Tensor) -> Tensor:
        # A column for each common symbol; rarer ones are more informative, so weigh more.
        symbols = self._symbols(features)
        counts = symbols.bincount(minlength=self.logits.shape[1])[: self.logits.shape[1]]
        common = counts.topk(min(_COMMON_SYMBOLS, len(counts)))
        frequencies = (common.values + 1) / len(symbols)
        return ((symbols[:, None] == common.indices).float() - frequencies) / frequencies**0.25

    def initialize(self, examples: Examples) -> None:
        # Count the examples, smoothed so that no symbol starts out impossible in any state.
        states = one_hot(examples.states, self.n_states)
        counts = self.statistics(examples.features, states)["counts"]
        self.update({"counts": counts + 0.25 * counts.mean(0) + 0.01})

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        symbols = torch.multinomial(self.probabilities[states].cpu(), 1, generator=generator)
        return symbols.to(states.device)

    def means_given(self, rows: Tensor) -> Tensor:
        return (self.probabilities @ torch.arange(self.logits.shape[1]).to(self.logits))[
            None, :, None
        ]

    def reorder_states(self, order: Tensor) -> None:
        self._reorder_logits("logits", order, 1)
