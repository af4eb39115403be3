"""Any family of `torch.distributions` as an emission."""

import copy
import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, distributions, nn
from torch.distributions import constraints

from harhmm._errors import InputError, first_line, require_choice
from harhmm._parts.configurable import arguments_of
from harhmm._parts.parameters import checked_values, estimate
from harhmm._torch.devices import is_transformed, to_float64
from harhmm._torch.seeds import private_rng
from harhmm.emissions import _newton
from harhmm.emissions._base import (
    Emission,
    Examples,
    Statistics,
    centre_and_spread,
    rounded,
    unit_free,
)

# Each group says one thing in several ways. Unless the user fixes one, the first is learned.
_ALTERNATIVES = (("logits", "probs"), ("scale_tril", "covariance_matrix", "precision_matrix"))
# Beyond these bounds on their logs, a state would collapse onto one value, or lgamma lose digits.
_SHAPES = ("concentration", "concentration0", "concentration1", "total_count")
_BOUNDS = dict.fromkeys(_SHAPES, (-30.0, math.log(1e7))) | {
    "scale": (math.log(1e-6), 60.0),
    "df": (-3.0, math.log(500)),
}
Free = dict[str, Tensor]  # unconstrained parameters, each [state or 1, group, ...]
_WARM, _COLD = 4, 60  # Newton iterations of an M step, and of a fit from afar


def family_of(family: Any) -> Any:
    """Return the class of a family that may be given by its name."""
    if isinstance(family, str):
        names = [name for name in distributions.__all__ if _is_family(getattr(distributions, name))]
        require_choice("family", family, names)
        family = getattr(distributions, family)
    if not _is_family(family):
        raise InputError(
            "family must be a class of torch.distributions, such as Gamma, or its name"
        )
    return family


def _is_family(kind: Any) -> bool:
    is_distribution = isinstance(kind, type) and issubclass(kind, distributions.Distribution)
    return is_distribution and isinstance(kind.arg_constraints, dict) and bool(kind.arg_constraints)


def learned_parameters(family: Any, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the constraint of each parameter that is to be learned."""
    taken = [name for name in inspect.signature(family).parameters if name != "validate_args"]
    for name in fixed:
        require_choice(f"parameter of {family.__name__}", name, taken)
    names = [name for name in taken if name in family.arg_constraints and name not in fixed]
    for group in _ALTERNATIVES:
        offered = [name for name in group if name in names]
        unneeded = offered if fixed.keys() & set(group) else offered[1:]
        names = [name for name in names if name not in unneeded]
    if family.__name__ == "GeneralizedPareto" and family.__module__.startswith("torch."):
        raise InputError(
            "torch's GeneralizedPareto has no density in float64, which a fit needs; for a heavy "
            "tail there are Pareto, LogNormal and InverseGamma"
        )
    for name in (name for name in taken if name not in fixed):
        rule = family.arg_constraints.get(name)
        is_count = name == "total_count" and (rule is None or rule.is_discrete)
        if is_count or (issubclass(family, distributions.Pareto) and name == "scale"):
            raise InputError(f"{family.__name__}'s {name} bounds its values; give {name}=")
    if not names:
        raise InputError(f"every parameter of {family.__name__} is fixed, so the states are alike")
    return {name: family.arg_constraints[name] for name in names}


def is_location_scale(family: Any, learned: Mapping[str, Any]) -> bool:
    """Say whether a change of the data's unit and origin acts on `loc` and `scale` alone."""
    return {"loc", "scale"} <= learned.keys() and family.support is constraints.real


def bounded(name: str, free: Tensor) -> Tensor:
    """Keep a parameter's logarithm within its bounds. At a bound it still has a gradient."""
    return free + (free.clamp(*_BOUNDS[name]) - free).detach() if name in _BOUNDS else free


def constrained(name: str, constraint: Any, free: Tensor) -> Tensor:
    """Map unconstrained values to a parameter."""
    if name == "logits" and constraint.event_dim:
        return free.log_softmax(-1)
    return torch.as_tensor(distributions.transform_to(constraint)(bounded(name, free)))


class Distribution(Emission, rebuildable=True):
    """A distribution of one family for each state, such as gamma, von Mises or negative binomial.

    Under a univariate family the features are independent, and NaN is missing. A multivariate one,
    such as Dirichlet, takes them together and skips a step that lacks any. Each parameter is an
    attribute [state, feature] under torch's name, and may be assigned. EM takes Newton steps.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        family: a class of `torch.distributions`, its name, or a subclass of your own.
        shared: the parameters that have one value for all states.
        fixed: values of the parameters that are not learned, such as a binomial's `total_count`.
            One of the shape [state, feature] has a value for each state.

    Examples:
        >>> steps = Distribution(2, 1, distributions.Gamma)
        >>> steps.concentration, steps.rate = [[1.0], [4.0]], [[2.0], [0.5]]
        >>> steps.distribution().mean.flatten().round(decimals=3).tolist()
        [0.5, 8.0]
    """

    takes_rows = takes_any_precision = True
    initial_smoothing = 0.02
    origin: Tensor
    unit: Tensor
    _stand_in: Tensor

    def __init__(
        self, n_states: int, n_features: int, family: Any, shared: Sequence[str] = (), **fixed: Any
    ) -> None:
        super().__init__(n_states, n_features)
        fixed = {name: value for name, value in fixed.items() if value is not None}
        self._family, self._fixed, self._n_outputs = family_of(family), fixed, n_features
        self._learned = learned_parameters(self._family, fixed)
        self._standardises = is_location_scale(self._family, self._learned)
        self._multivariate = any(rule.event_dim for rule in self._learned.values())
        self.register_buffer("origin", torch.zeros(n_features))
        self.register_buffer("unit", torch.ones(n_features))
        self.free = nn.ParameterDict()
        for name, rule in self._learned.items():
            shape = (1 if self._multivariate else n_features, *[n_features] * rule.event_dim)
            self.free[name] = nn.Parameter(torch.zeros(n_states, *shape))
        self._share(shared)
        try:
            with torch.no_grad(), private_rng(0):
                example = self._distribution(dict(self.free), torch.zeros(1, 0), validate=True)
                can_sample = type(example).rsample is not distributions.Distribution.rsample or (
                    type(example).sample is not distributions.Distribution.sample
                )
                value = example.sample()[0].flatten() if can_sample else torch.ones(n_features)
        except (ValueError, RuntimeError, TypeError) as error:
            cause = first_line(error)
            raise InputError(f"{self._family.__name__} cannot be built so ({cause})") from None
        if len(value) != n_features or len(example.event_shape) != self._multivariate:
            raise InputError(
                f"{self._family.__name__} does not give {n_features} features of a step; for "
                "symbols there is harhmm.emissions.Categorical"
            )
        self.register_buffer("_stand_in", value.float(), persistent=False)  # for a missing value
        self.set_fit_state("blank")

    def _share(self, shared: Sequence[str]) -> None:
        self._shared = [shared] if isinstance(shared, str) else list(shared)
        for name in self._shared:
            require_choice("shared parameter", name, list(self.free))
            self.free[name] = nn.Parameter(self.free[name].data[:1].clone())

    @property
    def fixed_by_state(self) -> dict[str, Tensor]:
        """The fixed parameters that have a value for each state."""
        rules = {n: rule for n, rule in self._family.arg_constraints.items() if n in self._fixed}
        values = {name: torch.as_tensor(self._fixed[name]) for name in rules}
        return {n: v for n, v in values.items() if v.ndim == 2 + rules[n].event_dim and len(v) > 1}

    @property
    def has_kink(self) -> bool:
        """Whether the density has no second derivative in a learned parameter."""
        return issubclass(self._family, distributions.Laplace) and "loc" in self._learned

    def with_states(self, n_states: int) -> Emission:
        # Other states learn what these have fixed, or take its widest value if it bounds the data.
        freed: dict[str, Any] = {}
        for name, values in self.fixed_by_state.items() if n_states != self.n_states else ():
            is_minimum = issubclass(self._family, distributions.Pareto) and name == "scale"
            widest = values.amin(0) if is_minimum else values.amax(0)
            freed[name] = widest if is_minimum or name == "total_count" else None
        bound = arguments_of(self)
        bound.arguments[next(iter(bound.arguments))] = n_states
        with private_rng(0):
            return type(self)(*bound.args, **bound.kwargs | freed)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, family={self._family.__name__}"

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_learned", ()):
            values = self._parameters_from(dict(self.free))[name].to(self.unit.dtype)
            if issubclass(self._family, distributions.VonMises) and name == "loc":
                values = (values + math.pi) % math.tau - math.pi
            return estimate(values[:, 0] if self._multivariate else values, self.free[name])
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_family" not in vars(self) or name not in self._family.arg_constraints:
            return super().__setattr__(name, value)
        require_choice("learned parameter", name, list(self._learned))
        given, rule = (
            checked_values(name, value, to_float64(getattr(self, name))),
            self._learned[name],
        )
        if self._standardises and name in ("loc", "scale"):
            given = (given - self.origin if name == "loc" else given) / self.unit
        if not rule.check(given).all():
            raise InputError(f"{name} must satisfy {rule}")
        self.free[name].data.copy_(
            distributions.transform_to(rule).inv(given).view_as(self.free[name])
        )
        return None

    def estimates(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self._learned}

    def n_redundant_values(self) -> int:
        # These are the entries above a triangle, and the one that a sum fixes.
        size, count = self._n_outputs, 0
        for name, rule in self._learned.items():
            sums_to_one = name == "logits" and self._multivariate
            unused = math.comb(size, 2) if rule.event_dim == 2 else int(sums_to_one)
            if self.free[name].requires_grad:
                count += unused * len(self.free[name])
        return count

    def _parameters_from(self, free: Free) -> dict[str, Tensor]:
        values = {
            name: constrained(name, rule, to_float64(free[name]))
            for name, rule in self._learned.items()
        }
        if self._standardises:
            values["loc"] = self.origin + self.unit * values["loc"]
            values["scale"] = self.unit * values["scale"]
        return values

    def _with_inputs(self, free: Free, inputs: Tensor) -> Free:
        """Add what inputs [..., input] do to the parameters, whose leading axes they match."""
        return free

    def _distribution(self, free: Free, inputs: Tensor, validate: bool = False) -> Any:
        values: dict[str, Any] = self._parameters_from(self._with_inputs(free, inputs))
        like = next(iter(values.values()))
        for name, value in self._fixed.items():
            is_tensor = name in self._family.arg_constraints
            values[name] = torch.as_tensor(value).to(like) if is_tensor else value
        return self._family(**values, validate_args=validate)

    def distribution(self) -> distributions.Distribution:
        """Give the states' distributions, for example to read their `mean` or to plot them.

        Returns:
            A torch distribution with the batch shape [state, feature]; if multivariate, [state, 1].
        """
        return self._distribution(dict(self.free), self.unit[:0])  # type: ignore[no-any-return]

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values [window, 1, group, ...], their presence, and inputs [window, 1, input]."""
        self._check(rows)
        outputs, inputs = to_float64(rows)[:, None].tensor_split([self._n_outputs], 2)
        present = ~(outputs.isnan() | inputs.isnan().any(2, keepdim=True))
        present = present.all(2, keepdim=True) if self._multivariate else present
        values = outputs.where(present, self._stand_in)
        return values[:, :, None] if self._multivariate else values, present, inputs

    def _log_densities(self, free: Free, values: Tensor, present: Tensor, inputs: Tensor) -> Tensor:
        """Return [window, state, group], with 0 for what is missing."""
        scores: Tensor = self._distribution(free, inputs).log_prob(values)
        return scores.where(present, 0)

    def forward(self, features: Tensor) -> Tensor:
        values, present, inputs = self._split(features.reshape(-1, features.shape[-1]))
        chosen = self._distribution(dict(self.free), inputs)
        scores = chosen.log_prob(values).where(chosen.support.check(values), -torch.inf)
        scores = scores.where(present, 0)
        if not is_transformed(features) and (wrong := ~scores.amax(1).isfinite()).any():
            value = values[:, 0][wrong][0].tolist()
            raise InputError(
                f"{self._family.__name__} has no finite density at {value}; write NaN for a "
                "missing value, or choose another family"
            )
        scores = scores.sum(2).expand(-1, self.n_states)
        scores = rounded(scores, self.unit.dtype).masked_fill(scores == -torch.inf, -torch.inf)
        return scores.reshape(*features.shape[:-1], self.n_states)

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        # No sums suffice for every family, so the M step gets the data itself.
        return {"batches": [(features.detach(), posteriors.detach())]}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        features, posteriors = map(torch.cat, zip(*statistics["batches"], strict=True))
        self._maximise(features, posteriors, _WARM)

    def _maximise(self, features: Tensor, posteriors: Tensor, iterations: int) -> None:
        """Take Newton steps for each state's parameters, and then for the shared ones."""
        data, weights = self._split(features), to_float64(posteriors)[..., None]
        for is_shared in (False, True):
            names = [
                n
                for n, p in self.free.items()
                if p.requires_grad and (n in self._shared) == is_shared
            ]
            if names:
                self._improve(names, data, weights, iterations)

    def _improve(self, names: list[str], data: Any, weights: Tensor, iterations: int) -> None:
        free = {name: to_float64(value.detach()) for name, value in self.free.items()}
        blocks = free[names[0]].shape[:2]
        columns = [free[name].reshape(blocks.numel(), -1) for name in names]

        def unpacked(point: Tensor) -> Free:
            parts = point.split([column.shape[1] for column in columns], 1)
            return {
                name: part.reshape(free[name].shape)
                for name, part in zip(names, parts, strict=True)
            }

        def objective(point: Tensor) -> Tensor:
            scores = self._log_densities(free | unpacked(point), *data)
            return (weights * scores).sum(0).sum_to_size(blocks).flatten()

        tolerance = 1e-7 * weights.sum(0).expand(-1, blocks[1]).sum_to_size(blocks).flatten() + 1e-9
        best = _newton.maximise(objective, torch.cat(columns, 1), iterations, tolerance)
        for name, value in unpacked(best).items():
            self.free[name].data.copy_(bounded(name, value))

    def _take_units(self, features: Tensor) -> None:
        if self._standardises:
            centre, spread = centre_and_spread(features[:, : self._n_outputs])
            self.origin.copy_(centre)
            self.unit.copy_(spread)

    @torch.no_grad()
    def adopt_units(self, features: Tensor) -> None:
        if self.fit_state() == "fitted":
            return
        values = self.estimates()
        self._take_units(features)
        for name, value in values.items():
            setattr(self, name, value)

    @torch.no_grad()
    def cold_update(self, features: Tensor, posteriors: Tensor) -> None:
        for name, parameter in self.free.items():
            if parameter.requires_grad:
                parameter.copy_(self._pooled[name])
        if issubclass(self._family, distributions.VonMises) and "loc" in self.free:
            # From the far side of the circle, Newton's method would first flatten the density.
            sums = (
                posteriors.to(features).T @ f(features).nan_to_num(0.0)
                for f in (torch.sin, torch.cos)
            )
            loc = self.free["loc"]
            loc.copy_(torch.atan2(*(part.sum_to_size(loc.shape) for part in sums)))
        self._maximise(features, posteriors, _COLD // 4)

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # One fit to all the data is a start for each state that does not depend on the units.
        features = examples.features
        pooled: Distribution = cast(Distribution, self.with_states(1)).to(self.unit)
        self._take_units(features)
        pooled._take_units(features)
        for start in (0.1, 0.0):  # a gamma has a density at 0 only while its shape is exactly 1
            for parameter in pooled.parameters():
                parameter.fill_(start)
            pooled(features)  # which refuses a value outside the support
        if not issubclass(self._family, distributions.VonMises):
            pooled._maximise(features, torch.ones_like(features[:, :1]), _COLD)
        self._pooled = {name: value.detach() for name, value in pooled.free.items()}
        if "df" in self._pooled:  # several states together may have no tails at all
            self._pooled["df"] = self._pooled["df"].clamp(max=2.0)
        weights = examples.posteriors(self.n_states)
        self.cold_update(features, weights + 0.01 / len(weights))

    def clustering_points(self, features: Tensor) -> Tensor:
        if issubclass(self._family, distributions.VonMises):
            return 1.4 * torch.cat([features.cos(), features.sin()], 1).float().nan_to_num(0.0)
        # Roots make skewed positive values, such as counts and step lengths, more symmetric.
        is_signed = self._standardises or (features < 0).any()
        return unit_free(features if is_signed else features ** (1 / 3))

    def circular_columns(self) -> list[int]:
        is_circular = issubclass(self._family, distributions.VonMises)
        return list(range(self.n_features)) if is_circular else []

    def means_given(self, rows: Tensor) -> Tensor:
        inputs = to_float64(rows[:, None, self._n_outputs :])
        means: Tensor = self._distribution(dict(self.free), inputs).mean
        means = (means[..., 0, :] if self._multivariate else means).expand(
            len(rows), self.n_states, -1
        )
        return torch.cat([means, inputs.expand(-1, self.n_states, -1)], 2)

    def sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        inputs = to_float64(rows[:, self._n_outputs :])
        free = {
            name: p.expand(self.n_states, *p.shape[1:])[states] for name, p in self.free.items()
        }
        # torch's distributions draw from the global generator, of the device that they are on.
        on_cpu: Distribution = copy.deepcopy(self).cpu()
        by_state = self.fixed_by_state.items()
        on_cpu._fixed = self._fixed | {name: value[states.cpu()] for name, value in by_state}
        chosen = on_cpu._distribution({k: v.cpu() for k, v in free.items()}, inputs.cpu())
        with private_rng(int(torch.randint(2**62, (), generator=generator))):
            values = chosen.sample().flatten(1).to(inputs)
        return torch.cat([values, inputs], 1).to(self.unit.dtype)

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        if self.conditioning_columns():
            raise InputError(f"{type(self).__name__} needs inputs; call HMM.sample(inputs=)")
        return self.sample_given(states, self.unit.expand(len(states), -1), generator)


def is_fixed_by_state(emission: nn.Module) -> bool:
    """Say whether fixed values tell an emission's states apart, so that their order matters."""
    return any(isinstance(m, Distribution) and m.fixed_by_state for m in emission.modules())
