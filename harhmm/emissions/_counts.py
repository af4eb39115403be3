"""What emissions over independent whole-numbered features share."""

import torch
from torch import Tensor

from harhmm._errors import InputError, require_range
from harhmm._tracing import is_transformed
from harhmm.emissions._base import Emission, Examples, Statistics, to_float64


class Counts(Emission):
    """Each feature is a whole number from 0 to `_MOST`, or NaN, and its mean is its parameter."""

    _takes_any_precision = True
    _PRIORS = ("pseudocount",)
    _MOST = torch.inf

    def __init__(self, n_states: int, n_features: int, pseudocount: float) -> None:
        super().__init__(n_states, n_features)
        require_range("pseudocount", pseudocount, 1e-30)
        self.pseudocount = pseudocount

    def _values_and_presence(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Both in float64, with 0 where a feature is missing."""
        self._check(features)
        present = ~features.isnan()
        values = to_float64(features).masked_fill(~present, 0)
        wrong = (values < 0) | (values > self._MOST) | (values != values.floor())
        if is_transformed(features):  # inference then refuses the NaN
            return values.masked_fill(wrong, torch.nan), to_float64(present)
        if wrong.any():
            allowed = "0 and 1" if self._MOST == 1 else "whole numbers from 0"
            raise InputError(
                f"{type(self).__name__} takes {allowed}, or NaN; not {float(values[wrong][0]):g}"
            )
        return values, to_float64(present)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        values, present = self._values_and_presence(features)
        weights = to_float64(posteriors).T
        return {"counts": weights @ present, "sums": weights @ values}

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Each state also gets one average example, so that EM can still move every value to it.
        weights = examples._shares(self.n_states)
        self.update(self.statistics(examples.features, weights + 1 / len(weights)))
