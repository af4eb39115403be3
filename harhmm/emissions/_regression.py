"""Emissions that are generalised linear models of input columns."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, distributions, nn

from harhmm._errors import require_choice, require_range
from harhmm._parts.parameters import checked_values, estimate
from harhmm._torch.devices import linear_algebra, to_float64
from harhmm.emissions._base import unit_free
from harhmm.emissions._distribution import Distribution, Free

# Each family, with the parameter whose unconstrained form is linear in the inputs.
_FAMILIES = {
    "gaussian": (distributions.Normal, "loc"),
    "bernoulli": (distributions.Bernoulli, "logits"),
    "poisson": (distributions.Poisson, "rate"),
}


class Regression(Distribution, rebuildable=True):
    """A regression for each state: link(mean) = intercepts + coefficients @ inputs.

    A step holds the features and then the inputs. The link is the identity for "gaussian", whose
    noise has the deviation `scale`; the logit for "bernoulli"; and the log for "poisson". A missing
    feature is skipped, and so is a step that lacks an input.

    Args:
        n_states, n_features: the number of scores, and of features that are predicted.
        n_inputs: the number of columns that predict them.
        family: "gaussian", "bernoulli" or "poisson".
        shared: those of "coefficients" and "scale" that have one value for all states.

    Attributes:
        coefficients: [state, feature, input], or [1, feature, input] if they are shared. They may
            be assigned.
        intercepts: [state, feature]. They may be assigned.

    Examples:
        >>> counts = Regression(1, 1, n_inputs=1, family="poisson")
        >>> counts.intercepts, counts.coefficients = [[0.0]], [[[0.5]]]
        >>> round(counts(torch.tensor([[0.0, 2.0]])).item(), 4)  # -e, as the rate is e
        -2.7183
    """

    input_origin: Tensor
    input_unit: Tensor

    def __init__(
        self,
        n_states: int,
        n_features: int,
        n_inputs: int,
        family: str = "gaussian",
        shared: Sequence[str] = (),
    ) -> None:
        require_choice("family", family, _FAMILIES)
        require_range("n_inputs", n_inputs, 1)
        shared = [shared] if isinstance(shared, str) else shared
        sharable = ["coefficients", "scale"] if family == "gaussian" else ["coefficients"]
        for name in shared:
            require_choice("shared parameter", name, sharable)
        super().__init__(n_states, n_features, _FAMILIES[family][0])
        self.n_features, self._linear = n_features + n_inputs, _FAMILIES[family][1]
        self.register_buffer("input_origin", torch.zeros(n_inputs))
        self.register_buffer("input_unit", torch.ones(n_inputs))
        self.free["coefficients"] = nn.Parameter(torch.zeros(n_states, n_features, n_inputs))
        self._share(shared)
        self.set_fit_state("blank")

    @property
    def coefficients(self) -> Tensor:
        """[state, feature, input], or [1, feature, input] if shared; may be assigned."""
        slopes: Tensor = self.free["coefficients"]
        return estimate(slopes * self.unit[:, None] / self.input_unit, slopes)

    @coefficients.setter
    def coefficients(self, value: Any) -> None:
        given = checked_values("coefficients", value, self.coefficients)
        intercepts = self.intercepts
        self.free["coefficients"].data.copy_(given * self.input_unit / self.unit[:, None])
        self.intercepts = intercepts

    @property
    def intercepts(self) -> Tensor:
        """[state, feature]; may be assigned."""
        at_origin: Tensor = self.origin + self.unit * self.free[self._linear]
        return estimate(at_origin - self.coefficients @ self.input_origin, self.free[self._linear])

    @intercepts.setter
    def intercepts(self, value: Any) -> None:
        change = checked_values("intercepts", value, self.intercepts) - self.intercepts.detach()
        self.free[self._linear].data += change / self.unit

    def estimates(self) -> dict[str, Tensor]:
        names = ["intercepts", "coefficients", *(["scale"] if self._standardises else [])]
        return {name: getattr(self, name) for name in names}

    def conditioning_columns(self) -> list[int]:
        return list(range(self._n_outputs, self.n_features))

    def _with_inputs(self, free: Free, inputs: Tensor) -> Free:
        if not inputs.shape[-1]:
            return free
        inputs = ((inputs - self.input_origin) / self.input_unit).nan_to_num(0.0)
        effects = torch.einsum("...fi,...i->...f", to_float64(free["coefficients"]), inputs)
        return free | {self._linear: free[self._linear] + effects}

    def _take_units(self, features: Tensor) -> None:
        super()._take_units(features)
        inputs = to_float64(features[:, self._n_outputs :])
        self.input_origin.copy_(inputs.nanmean(0).nan_to_num(0.0))
        spread = (inputs - self.input_origin).square().nanmean(0).sqrt()
        self.input_unit.copy_(spread.where(spread > 0, 1))

    def clustering_points(self, features: Tensor) -> Tensor:
        # The residuals of one pooled regression, their size, and their products with the inputs.
        outputs, inputs = unit_free(features).tensor_split([self._n_outputs], 1)
        residuals = unit_free(
            outputs - inputs @ linear_algebra(torch.linalg.pinv, inputs) @ outputs
        )
        slopes = (residuals[..., None] * inputs[:, None]).flatten(1)
        return torch.cat([residuals, unit_free(residuals.abs()), unit_free(slopes)], 1)
