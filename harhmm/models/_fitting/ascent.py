"""The iterations of `HMM.fit`, by EM or by gradient on all the data at once, and its warnings."""

import math
import warnings

import torch
from torch import nn

from harhmm._errors import FitWarning, InputError
from harhmm._parts.part import n_free_parameters, priors_in
from harhmm._torch.devices import to_float64
from harhmm._torch.modes import differentiable, is_trainable, training
from harhmm.inference import Sequences, require_possible
from harhmm.models._core import BaseHMM


def count_steps(data: Sequences) -> float:
    """Count the steps, each with the weight of its sequence."""
    return float(data.weighted(data.ragged.lengths).sum())


def _possible(total: torch.Tensor, hmm: BaseHMM, data: Sequences) -> float:
    if (value := float(total)) == -math.inf:
        with torch.no_grad():
            require_possible(data.weighted(hmm.trellis(data).log_likelihood()))
    return value


class ExpectationMaximisation:
    """Baum-Welch. Each `step` returns the log-likelihood from before its update."""

    def __init__(self, hmm: BaseHMM, data: Sequences) -> None:
        self._hmm, self._data = hmm, data

    def step(self) -> float:
        statistics = self._hmm.e_step(self._data)
        total = _possible(statistics["log_likelihood"], self._hmm, self._data)
        self._hmm.m_step(statistics)
        return total


class GradientAscent:
    """Adam on the log-likelihood. Each `step` returns that from before its update."""

    def __init__(
        self,
        hmm: BaseHMM,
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
        with torch.enable_grad(), training(self._hmm), differentiable(self._hmm):
            if self._data.samples is not None and self._hmm.encoder is not None:
                self._data.steps = self._data.samples.encoded(self._hmm.encoder).steps
            scores = self._data.weighted(self._hmm.trellis(self._data).log_likelihood())
            total = _possible(to_float64(scores.detach()).sum(), self._hmm, self._data)
            torch.autograd.backward(-scores.sum() / count_steps(self._data))
        self._optimizer.step()
        return total


def check_method(hmm: BaseHMM, method: str, other_priors: list[str]) -> None:
    """Refuse a model of which the method would ignore a prior, or leave the encoder untrained."""
    if method == "gradient" and (priors := priors_in(hmm) + other_priors):
        raise InputError(f'{priors[0]} is a prior for EM, which method="gradient" would ignore')
    if method == "em" and hmm.encoder is not None and is_trainable(hmm.encoder):
        raise InputError('EM cannot train an encoder; use method="gradient", or freeze it')


def warn(message: str, stacklevel: int = 3) -> None:
    """Give a `FitWarning`, at the line that has called `HMM.fit`."""
    warnings.warn(message, FitWarning, stacklevel=stacklevel)


def warn_of_little_data(hmm: BaseHMM, data: Sequences) -> None:
    """Warn if there are fewer values than free parameters."""
    present = ~data.steps.isnan()
    if data.weights is not None:
        present = present[data.weights.repeat_interleave(data.ragged.lengths) > 0]
    if (free := n_free_parameters(hmm)) > (values := int(present.sum())):
        warn(f"too little data: {values:,} values for {free:,} free parameters", stacklevel=4)


def warn_of_a_decrease(hmm: BaseHMM, data: Sequences, history: list[float], method: str) -> None:
    """Warn if the likelihood fell. Under Adam only the end counts, and under a prior nothing."""
    shrunk = any(getattr(part, "shrinkage", 0) for part in hmm.modules())
    if len(history) < 2 or priors_in(hmm) or shrunk:
        return
    totals = torch.tensor(history, dtype=torch.float64)
    falls = totals.cummax(0).values - totals
    fall, allowed = (falls.max(), 1e-3) if method == "em" else (falls[-1], 1e-2)
    if fall > allowed * count_steps(data) + 1e-6 * totals[-1].abs():
        advice = "a part's update does not maximise it" if method == "em" else "lower learning_rate"
        warn(f"the log-likelihood fell by {float(fall):.3g}; {advice}", stacklevel=4)
