"""Emissions over discrete values: symbols, binary features and counts."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, one_hot

from harhmm._errors import InputError, require_range
from harhmm._parts.parameters import WithLogits, checked_values, estimate
from harhmm._parts.part import NEGLIGIBLE_COUNT
from harhmm._torch.devices import is_transformed, to_float64
from harhmm.emissions._base import Emission, Examples, Statistics, rounded, unit_free

_COMMON_SYMBOLS = 64


class Categorical(Emission, WithLogits, rebuildable=True):
    """log p(symbol | state), for one feature with the values 0 to `n_symbols` - 1.

    NaN and -1 are missing.

    Args:
        n_states: the number of states.
        n_symbols: the number of symbols.
        pseudocount: added by EM to the count of every symbol not set to zero probability. By
            default just enough that an unseen symbol does not make a sequence impossible.

    Attributes:
        probabilities: [state, symbol], with rows that add up to 1. It may be assigned.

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


class Counts(Emission):
    """Each feature is an integer from 0 to `_MAX_VALUE`, or NaN, and is fitted by its mean."""

    takes_any_precision = True
    prior_options = ("pseudocount",)
    _MAX_VALUE = torch.inf

    def __init__(self, n_states: int, n_features: int, pseudocount: float) -> None:
        super().__init__(n_states, n_features)
        require_range("pseudocount", pseudocount, 1e-30)
        self.pseudocount = pseudocount

    def _values_and_presence(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The checked values, with 0 for NaN, and the mask of observed ones; both in float64."""
        self._check(features)
        present = ~features.isnan()
        values = to_float64(features).masked_fill(~present, 0)
        invalid = (values < 0) | (values > self._MAX_VALUE) | (values != values.floor())
        if is_transformed(features):  # a trace cannot raise, but inference rejects the NaN
            return values.masked_fill(invalid, torch.nan), to_float64(present)
        if invalid.any():
            allowed = "0 and 1" if self._MAX_VALUE == 1 else "whole numbers from 0"
            raise InputError(
                f"{type(self).__name__} takes {allowed}, or NaN; not {float(values[invalid][0]):g}"
            )
        return values, to_float64(present)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        values, present = self._values_and_presence(features)
        weights = to_float64(posteriors).T
        return {"counts": weights @ present, "sums": weights @ values}

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Each state also gets one average example, so that no value starts out impossible.
        weights = examples.posteriors(self.n_states)
        self.update(self.statistics(examples.features, weights + 1 / len(weights)))


class Bernoulli(Counts, rebuildable=True):
    """Independent binary features for each state. NaN is missing.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        pseudocount: added by EM to the counts of 0 and of 1. By default just enough that neither
            becomes impossible.

    Attributes:
        probabilities: [state, feature], the probability of a 1. It may be assigned.

    Examples:
        >>> coin = Bernoulli(1, 1)
        >>> coin.probabilities = [[0.25]]
        >>> round(coin(torch.tensor([[0.0]])).exp().item(), 4)
        0.75
    """

    takes_rows = True
    initial_smoothing = 0.1
    _MAX_VALUE = 1
    estimate_names = ("probabilities",)

    def __init__(
        self, n_states: int, n_features: int, pseudocount: float = NEGLIGIBLE_COUNT
    ) -> None:
        super().__init__(n_states, n_features, pseudocount)
        self.logits = nn.Parameter(torch.randn(n_states, n_features))
        self.set_fit_state("blank")

    @property
    def probabilities(self) -> Tensor:
        """[state, feature], the probability of a 1; may be assigned."""
        return estimate(self.logits.sigmoid(), self.logits)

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

    def means_given(self, rows: Tensor) -> Tensor:
        return self.probabilities[None]


class Poisson(Counts, rebuildable=True):
    """Independent Poisson counts for each state. NaN is missing.

    Args:
        n_states, n_features: the number of scores, and of counts at each step.
        pseudocount: events that EM adds to each sum. By default just enough that no rate is zero.

    Attributes:
        rates: [state, feature], the mean count in a step. It may be assigned.

    Examples:
        >>> poisson = Poisson(1, 1)
        >>> poisson.rates = [[2.0]]
        >>> round(poisson(torch.tensor([[0.0]])).item(), 4)
        -2.0
    """

    takes_rows = True
    estimate_names = ("rates",)

    def __init__(
        self, n_states: int, n_features: int, pseudocount: float = NEGLIGIBLE_COUNT
    ) -> None:
        super().__init__(n_states, n_features, pseudocount)
        self.log_rates = nn.Parameter(torch.randn(n_states, n_features))
        self.set_fit_state("blank")

    @property
    def rates(self) -> Tensor:
        """[state, feature]; may be assigned."""
        return estimate(self.log_rates.exp(), self.log_rates)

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

    def clustering_points(self, features: Tensor) -> Tensor:
        return unit_free(features.sqrt())  # the square root stabilises the variance

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.rates[states].cpu(), generator).to(states.device)

    def means_given(self, rows: Tensor) -> Tensor:
        return self.rates[None]
