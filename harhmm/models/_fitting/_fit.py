"""`HMM.fit`: an initialisation, and then EM or gradient ascent on all the data at once."""

import math
import warnings
from typing import TYPE_CHECKING

import torch
from torch import nn

from harhmm._devices import to_float64
from harhmm._errors import FitWarning, InputError, require_choice, require_range
from harhmm._modes import differentiable, is_frozen, is_trainable, training
from harhmm._part import n_free_parameters, priors_in
from harhmm.emissions import Combined, Emission
from harhmm.inference import Sequences, require_possible
from harhmm.models import _kinds
from harhmm.models._fitting import _initialization
from harhmm.models._fitting._trainability import (
    fits_in_one_go,
    has_em_update,
    is_classifier,
    is_unfitted,
    require_trained,
)

if TYPE_CHECKING:
    from harhmm.models._hmm import HMM


def _n_steps(data: Sequences) -> float:
    return float(data.weighted(data.ragged.lengths).sum())


def _possible(total: torch.Tensor, hmm: "HMM", data: Sequences) -> float:
    if (value := float(total)) == -math.inf:
        with torch.no_grad():
            require_possible(data.weighted(hmm.trellis(data).log_likelihood()))
    return value


class ExpectationMaximisation:
    """Baum-Welch. Each `step` returns the log-likelihood from before its update."""

    def __init__(self, hmm: "HMM", data: Sequences) -> None:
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
        hmm: "HMM",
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
            torch.autograd.backward(-scores.sum() / _n_steps(self._data))
        self._optimizer.step()
        return total


def require_em_updates(hmm: "HMM") -> None:
    """Refuse a classifier that has not been fitted, since EM would leave it untrained."""
    assert hmm.emission is not None
    for part in hmm.emission.modules():
        if is_classifier(part) and not isinstance(part, Combined):
            advice = 'give labels, use method="gradient", or keep it with requires_grad_(False)'
            require_trained(part, f"{{}} has no EM update; {advice}", by_em=True, initialized=False)


def _prepare(hmm: "HMM", data: Sequences, method: str) -> None:
    emission = hmm.emission
    if method == "gradient" and (priors := priors_in(hmm) + _kinds.priors(hmm._kind, hmm._options)):
        raise InputError(f'{priors[0]} is a prior for EM, which method="gradient" would ignore')
    if method == "em" and hmm.encoder is not None and is_trainable(hmm.encoder):
        raise InputError('EM cannot train an encoder; use method="gradient", or freeze it')
    hmm.transitions._adopt_units(data.steps)
    if emission is None or _initialization.is_needed(hmm):
        _initialization.initialize(hmm, data)
    elif fits_in_one_go(emission) and not has_em_update(emission) and not is_frozen(emission):
        labelled = data.labels is not None and bool((data.labels >= 0).any())
        if labelled and (method == "em" or is_unfitted(emission)):
            _initialization.fit_classifier(hmm, data)
        elif is_unfitted(emission):
            raise InputError(f"{type(emission).__name__} is fitted to labels; give some")
    elif isinstance(emission, Emission):
        _initialization.adopt_units(hmm, data)
    if method == "em":
        require_em_updates(hmm)


def fit(
    hmm: "HMM", data: Sequences, method: str, max_iter: int, tol: float, learning_rate: float
) -> None:
    """Initialise the model if it needs that, and iterate until the likelihood settles."""
    require_choice("method", method, ("em", "gradient"))
    require_range("max_iter", max_iter, 0)
    data.steps = data.steps.detach()
    start = data.end_to_end()
    if data.supervision is not None:  # a flat start: any initialisation goes by a guess
        guess = data.supervision._guess(data.ragged.host_lengths)
        start.supervision, start.labels = (
            None,
            None if guess is None else start.read_labels(guess, hmm.transitions.n_labels),
        )
    _prepare(hmm, start, method)
    rule = (
        ExpectationMaximisation(hmm, data)
        if method == "em"
        else GradientAscent(hmm, data, learning_rate)
    )
    _warn_of_little_data(hmm, data)
    hmm.history, enough = [], tol * _n_steps(data)
    for _ in range(max_iter):
        hmm.history.append(rule.step())
        if len(hmm.history) > 1 and abs(hmm.history[-1] - hmm.history[-2]) < enough:
            break
    else:
        if tol and max_iter:
            _warn(
                f"the fit has not converged in {max_iter} iterations; raise max_iter, or fit again"
            )
    _warn_of_a_decrease(hmm, _n_steps(data), method)


def _warn(message: str, depth: int = 0) -> None:
    warnings.warn(message, FitWarning, stacklevel=4 + depth)


def _warn_of_little_data(hmm: "HMM", data: Sequences) -> None:
    present = ~data.steps.isnan()
    if data.weights is not None:
        present = present[data.weights.repeat_interleave(data.ragged.lengths) > 0]
    if (free := n_free_parameters(hmm)) > (values := int(present.sum())):
        _warn(f"too little data: {values:,} values for {free:,} free parameters", 1)


def _warn_of_a_decrease(hmm: "HMM", n_steps: float, method: str) -> None:
    """Warn if the likelihood fell. Under Adam only the end counts, and under a prior nothing."""
    shrunk = any(getattr(part, "shrinkage", 0) for part in hmm.modules())
    if len(hmm.history) < 2 or priors_in(hmm) or shrunk:
        return
    totals = torch.tensor(hmm.history, dtype=torch.float64)
    falls = totals.cummax(0).values - totals
    fall, allowed = (falls.max(), 1e-3) if method == "em" else (falls[-1], 1e-2)
    if fall > allowed * n_steps + 1e-6 * totals[-1].abs():
        advice = "a part's update does not maximise it" if method == "em" else "lower learning_rate"
        _warn(f"the log-likelihood fell by {float(fall):.3g}; {advice}", 1)
