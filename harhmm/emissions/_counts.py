"""The base of emissions over independent integer features."""

import torch
from torch import Tensor

from harhmm._devices import to_float64
from harhmm._errors import InputError, require_range
from harhmm._tracing import is_transformed
from harhmm.emissions._base import Emission, Examples, Statistics


class Counts(Emission):
    """Each feature is an integer from 0 to `_MAX_VALUE`, or NaN, and is fitted by its mean."""

    _takes_any_precision = True
    _PRIORS = ("pseudocount",)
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
        weights = examples._posteriors(self.n_states)
        self.update(self.statistics(examples.features, weights + 1 / len(weights)))
