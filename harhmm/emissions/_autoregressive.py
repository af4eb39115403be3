"""Emissions that predict each step from the steps before it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._parts.parameters import checked_values, estimate
from harhmm._torch.devices import is_transformed, to_float64
from harhmm.emissions._base import (
    Emission,
    Examples,
    Statistics,
    centre_and_spread,
    rounded,
    unit_free,
)
from harhmm.emissions._gaussian import Gaussian
from harhmm.emissions._moments import conditional_covariance, impute

_RIDGE = 1e-9  # keeps a regression on too few steps solvable


def with_lags(steps: Tensor, positions: Tensor, n_lags: int) -> Tensor:
    """[step, (1 + lag) * feature]: each step, and then those before it in its sequence.

    `positions` [step] count from each sequence's start. A missing value is replaced by the last one
    before it, except in the step itself. What lies before a sequence's start is missing.
    """
    indices = torch.arange(steps.shape[0], device=steps.device)[:, None]
    latest = (indices * ~steps.isnan()).cummax(0).values.maximum(indices - positions[:, None])
    carried = steps.gather(0, latest)
    lags = [
        carried.roll(lag, 0).masked_fill((positions < lag)[:, None], torch.nan)
        for lag in range(1, n_lags + 1)
    ]
    return torch.cat([steps, *lags], 1)


class Autoregressive(Emission, rebuildable=True):
    """x[t] = intercept + the sum over lags of coefficients[lag] @ x[t - 1 - lag] + Gaussian noise.

    The likelihood is conditional on each sequence's first `n_lags` steps, which score 0. A missing
    feature is marginalised out where it is predicted; where it predicts, the last value that was
    seen stands in for it. Called by itself, it takes whole sequences [..., time, feature].

    Args:
        n_states, n_features: the number of scores, and of inputs.
        n_lags: how many earlier steps count.
        covariance: of the noise: "diag", "full", or "tied" for one that all states share.
        variance_floor: its least variance, as a fraction of the data's.

    Attributes:
        coefficients: [state, lag, to, from]. This and the next two may be assigned.
        intercepts: [state, feature].
        covariances: of the noise; [state, feature] for "diag", [state, feature, feature] for
            "full", and [feature, feature] for "tied".

    Examples:
        >>> walk = Autoregressive(1, 1)
        >>> walk.coefficients, walk.intercepts = [[[[1.0]]]], [[0.0]]
        >>> walk(torch.tensor([[7.0], [7.0]])).exp().detach().flatten()
        tensor([1.0000, 0.3989])
    """

    takes_rows = takes_any_precision = True
    estimate_names = ("intercepts", "coefficients", "covariances")

    def __init__(
        self,
        n_states: int,
        n_features: int,
        n_lags: int = 1,
        covariance: str = "full",
        variance_floor: float = 1e-10,
    ) -> None:
        super().__init__(n_states, n_features)
        require_range("n_lags", n_lags, 1)
        self.appended_lags = n_lags
        # The noise's means are the intercepts, and the slopes act on its standardised features.
        self.noise = Gaussian(n_states, n_features, covariance, variance_floor)
        self.slopes = nn.Parameter(torch.zeros(n_states, n_features, n_lags, n_features))
        self.set_fit_state("blank")

    @property
    def coefficients(self) -> Tensor:
        """[state, lag, to, from]; may be assigned."""
        values = self.slopes.transpose(1, 2) * self.noise.unit[:, None] / self.noise.unit
        return estimate(values, self.slopes)

    @coefficients.setter
    def coefficients(self, value: Any) -> None:
        given = checked_values("coefficients", value, self.coefficients)
        intercepts = self.intercepts
        self.slopes.data.copy_((given * self.noise.unit / self.noise.unit[:, None]).transpose(1, 2))
        self.intercepts = intercepts

    @property
    def intercepts(self) -> Tensor:
        """[state, feature]; may be assigned."""
        values = self.noise.means - self.coefficients.sum(1) @ self.noise.origin
        return estimate(values, self.noise.offsets)

    @intercepts.setter
    def intercepts(self, value: Any) -> None:
        given = checked_values("intercepts", value, self.intercepts)
        self.noise.means = given + self.coefficients.sum(1) @ self.noise.origin

    @property
    def covariances(self) -> Tensor:
        """Of the noise, shaped as a `Gaussian`'s; may be assigned."""
        return self.noise.covariances

    @covariances.setter
    def covariances(self, value: Any) -> None:
        coefficients = self.coefficients.detach()
        intercepts = self.intercepts.detach()
        self.noise.covariances = value  # which may change the unit
        self.coefficients, self.intercepts = coefficients, intercepts

    @torch.no_grad()
    def adopt_units(self, features: Tensor) -> None:
        if self.fit_state() != "fitted":
            coefficients, intercepts = self.coefficients, self.intercepts
            self.noise.change_units(*centre_and_spread(features[:, : self.n_features]))
            self.coefficients, self.intercepts = coefficients, intercepts

    def _targets_and_inputs(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised steps [step, feature], and their lags followed by a 1 [step, input]."""
        if rows.shape[1] != self.n_features * (1 + self.appended_lags):
            found = rows.shape[1] // (1 + self.appended_lags)
            raise InputError(f"expected {self.n_features} features, not {found}")
        values = self.noise.standardise(torch.unflatten(rows, 1, (-1, self.n_features)))
        targets = values[:, 0].masked_fill(values[:, -1].isnan().all(1, keepdim=True), torch.nan)
        return targets, nn.functional.pad(
            values[:, 1:].flatten(1).nan_to_num(0.0), (0, 1), value=1.0
        )

    def _weights(self) -> Tensor:
        """The regression weights [state, feature, input]: the slopes, then the intercept."""
        return to_float64(torch.cat([self.slopes.flatten(2), self.noise.offsets[..., None]], 2))

    def forward(self, features: Tensor) -> Tensor:
        rows = features.reshape(-1, features.shape[-1])
        if features.shape[-1] == self.n_features:
            positions = torch.arange(rows.shape[0], device=rows.device) % features.shape[-2]
            rows = with_lags(rows, positions, self.appended_lags)
        targets, inputs = self._targets_and_inputs(rows)
        missing, scales = targets.isnan(), self.noise.factor_diagonal()
        residuals = targets.nan_to_num(0.0) - inputs @ self._weights().mT  # [state, step, feature]
        present = to_float64(~missing)
        constant = -present @ (to_float64(self.noise.unit).log() + math.log(math.tau) / 2)
        if self.noise.covariance == "diag":
            scores = -((residuals / scales[:, None]).square() / 2 + scales.log()[:, None]) * present
            scores = scores.sum(2).T
        else:
            scores = self._full_scores(residuals, missing)
        scores = rounded(scores + constant[:, None], self.slopes.dtype)
        return scores.reshape(*features.shape[:-1], self.n_states)

    def _full_scores(self, residuals: Tensor, missing: Tensor) -> Tensor:
        """Log densities [step, state] under full covariances, without the constant term."""
        whitener, absent = self.noise.whitener(), missing.all(1, keepdim=True)
        scores = -(residuals @ whitener.mT).square().sum(2).T / 2
        partial = missing.any(1) & ~absent[:, 0]
        if is_transformed(residuals):  # a trace cannot branch, and inference rejects the NaN
            scores = scores.masked_fill(partial[:, None], torch.nan)
        elif partial.any():
            imputed = impute(residuals.transpose(0, 1)[partial], missing[partial], whitener)
            white = torch.einsum("sij,wsj->wsi", whitener, imputed.residuals)
            log_det = imputed.factor.diagonal(dim1=2, dim2=3).log().sum(2)
            scores = scores.index_put((partial,), -log_det - white.square().sum(2) / 2)
        return (scores - self.noise.factor_diagonal().log().sum(1)).masked_fill(absent, 0)

    @torch.no_grad()
    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # The expected products of each step and its inputs, a square matrix for each state.
        targets, inputs = self._targets_and_inputs(features)
        missing, weights = targets.isnan(), to_float64(posteriors)
        observed, size = ~missing.any(1), self.n_features
        joint = torch.cat([targets.nan_to_num(0.0), inputs], 1)
        products = torch.stack([(joint.T * gamma) @ joint for gamma in weights.T * observed])
        if (partial := ~observed & ~missing.all(1)).any():
            predicted = (inputs[partial] @ self._weights().mT).transpose(0, 1)
            residuals = joint[partial, None, :size] - predicted
            imputed = impute(residuals, missing[partial], self.noise.whitener())
            others = inputs[partial, None].expand(-1, self.n_states, -1)
            values = torch.cat([imputed.residuals + predicted, others], 2)
            products += torch.einsum("wsi,wsj->sij", values * weights[partial, :, None], values)
            products[:, :size, :size] += conditional_covariance(imputed, weights[partial], size)
        return {"products": products}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        # Weighted least squares, for whichever of the slopes and the intercepts are not frozen.
        products, size, weights = statistics["products"], self.n_features, self._weights()
        counts, free = products[:, -1:, -1], torch.ones_like(weights[0, 0])
        free[:-1], free[-1] = self.slopes.requires_grad, self.noise.offsets.requires_grad
        gram = products[:, size:, size:]
        gradient = (products[:, :size, size:] - weights @ gram) * free
        ridge = torch.diag_embed(1 - free + _RIDGE * (1 + gram.diagonal(dim1=1, dim2=2)))
        weights += torch.linalg.solve(gram * free * free[:, None] + ridge, gradient.mT).mT
        self.slopes.copy_(weights[..., :-1].reshape(self.slopes.shape))
        self.noise.offsets.copy_(weights[..., -1])
        to_residual = torch.cat(
            [torch.eye(size).to(weights).expand(len(weights), -1, -1), -weights], 2
        )
        scatter = to_residual @ products @ to_residual.mT
        if self.noise.covariance == "diag":
            scatter = scatter.diagonal(dim1=1, dim2=2)
        elif self.noise.covariance == "tied":
            scatter = scatter.sum(0, keepdim=True)
        self.noise.set_scatter(scatter, counts.expand(-1, size))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        features = examples.features
        if features.shape[1] == self.n_features:  # single windows: nothing is known of the lags
            medians = centre_and_spread(features)[0].repeat(len(features), self.appended_lags)
            features = torch.cat([features, medians], 1)
        centre, spread = centre_and_spread(features[:, : self.n_features])
        self.noise.origin.copy_(centre)
        self.noise.unit.copy_(spread)
        for parameter in self.parameters():
            parameter.zero_()
        self.update(self.statistics(features, examples.posteriors(self.n_states)))

    def clustering_points(self, features: Tensor) -> Tensor:
        # The residuals of one pooled regression, their size, and their products with the lags.
        centre, spread = centre_and_spread(features[:, : self.n_features])
        standard = (torch.unflatten(features, 1, (-1, self.n_features)) - centre) / spread
        rows = (self.noise.origin + self.noise.unit * standard).flatten(1)
        targets, inputs = self._targets_and_inputs(rows)
        known = targets.nan_to_num(0.0) + targets.isnan() * inputs[:, : self.n_features]
        fitted = inputs @ torch.linalg.pinv(inputs.T @ inputs, hermitian=True) @ (inputs.T @ known)
        residuals = unit_free(targets - fitted)
        slopes = residuals.repeat(1, self.appended_lags) * unit_free(inputs[:, :-1])
        return torch.cat(
            [unit_free(targets) / 2, residuals, unit_free(residuals.abs()), unit_free(slopes)], 1
        )

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        # The states are one sequence, which starts from the data's centre.
        from harhmm.emissions._kernels import recur  # Numba takes a moment to import

        values = self.noise.standardise(self.noise.sample(states, generator)).cpu()
        recur(self.slopes.cpu().double().numpy(), states.cpu().numpy(), values.numpy())
        return self.noise.origin + self.noise.unit * values.to(self.noise.unit)

    def sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        lags = self._targets_and_inputs(rows)[1][:, :-1, None]
        effects = (to_float64(self.slopes).flatten(2)[states] @ lags)[..., 0] * self.noise.unit
        return self.noise.sample(states, generator) + effects.to(self.noise.unit)

    def skipped_scores(self, features: Tensor) -> Tensor:
        dropped = self._targets_and_inputs(features)[0].isnan()
        dropped &= ~features[:, : self.n_features].isnan()
        entropies = (self.noise.factor_diagonal() * self.noise.unit).log() + math.log(
            math.tau * math.e
        ) / 2
        return -to_float64(dropped) @ entropies.T
