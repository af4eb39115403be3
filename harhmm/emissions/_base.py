"""What a model asks of an emission."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._io.pickles import upgraded_emission
from harhmm._parts.configurable import arguments_of
from harhmm._parts.part import Part
from harhmm._torch.devices import column_medians, to_float64

Statistics = dict[str, Any]  # sums as tensors; or, for a gradient M step, lists of batches
FitState = Literal["blank", "default", "assigned", "fitted"]


class Examples(NamedTuple):
    """Windows with a state each, from which an emission is initialised.

    Attributes:
        features: [window, feature].
        states: [window].
        weights: [window], or None if all count alike.
        groups: [window], the subject, for predictions out of fold; or None.
        seed: for whatever the emission draws.

    Examples:
        >>> from harhmm.emissions import Gaussian
        >>> emission = Gaussian(2, 1)
        >>> emission.initialize(Examples(torch.tensor([[0.0], [2], [9]]), torch.tensor([0, 0, 1])))
        >>> emission.means.flatten().round().tolist()
        [1.0, 9.0]
    """

    features: Tensor
    states: Tensor
    weights: Tensor | None = None
    groups: Tensor | None = None
    seed: int = 0

    def posteriors(self, n_states: int) -> Tensor:
        """Turn the states into hard posteriors, as `Emission.statistics` takes them.

        Args:
            n_states: the number of states.

        Returns:
            [window, state]: each window's weight at its state, and 0 elsewhere.
        """
        shares = to_float64(torch.nn.functional.one_hot(self.states, n_states))
        return shares if self.weights is None else shares * self.weights[:, None]


def _marking_as_fitted(initialize: Callable[..., None]) -> Callable[..., None]:
    @wraps(initialize)
    def wrapped(self: "Emission", *args: Any, **kwargs: Any) -> None:
        initialize(self, *args, **kwargs)
        self.set_fit_state("fitted")

    return wrapped


class Emission(Part):
    """Maps features [..., feature] to log scores [..., state].

    Any module with such a `forward` serves as an emission, and under EM gets a gradient M step. The
    other methods are optional: `initialize` fits in one go, and `statistics` with `update` give EM
    a closed form. Statistics add up over batches and processes. The remaining hooks serve
    multi-start EM, sampling and forecasts.

    Args:
        n_states: the number of scores.
        n_features: the number of inputs.

    Attributes:
        takes_rows: declares that `forward` scores each step by itself, and takes [step, feature].
        is_exportable: False declares that `Recognizer.export` need not try.
            Otherwise harhmm finds that out by a trial call. A new `forward` must declare it anew.
        takes_any_precision: whether features may come in float64 although the parameters are
            float32, since the emission standardises them before it rounds.
        needs_labels: declares a classifier, which `initialize` fits to labels and EM leaves alone.
        appended_lags: an `HMM` appends this many preceding steps to each step's features.
        initial_smoothing: from 0 to 1; softens the first clusters, so that EM can change them.

    Examples:
        >>> from torch import nn
        >>> class Laplace(Emission):
        ...     def __init__(self, n_states, n_features):
        ...         super().__init__(n_states, n_features)
        ...         self.medians = nn.Parameter(torch.randn(n_states, n_features))
        ...     def forward(self, features):
        ...         return -(features[..., None, :] - self.medians).abs().sum(-1)
        >>> Laplace(3, 2)(torch.zeros(10, 2)).shape
        torch.Size([10, 3])
    """

    takes_rows = False
    is_exportable = True
    takes_any_precision = False
    needs_labels = False
    appended_lags = 0
    initial_smoothing = 0.0
    _fit_state: FitState = "assigned"
    _first_values: Tensor | None = None  # while the state is "blank" or "default"

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "initialize" in vars(cls):
            cls.initialize = _marking_as_fitted(vars(cls)["initialize"])  # type: ignore[method-assign]
        if "forward" in vars(cls) and "takes_rows" not in vars(cls):
            cls.takes_rows = False

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__()
        self.n_states, self.n_features = n_states, n_features

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_emission(state))  # type: ignore[no-untyped-call]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and not buffer.numel() and prefix + name in state:
                self._buffers[name] = state[prefix + name].to(buffer.device, copy=True)  # any size
        super()._load_from_state_dict(state, prefix, *rest)
        self.set_fit_state("fitted")

    def _values(self) -> Tensor:
        return torch.cat([p.detach().flatten().cpu().float() for p in self.parameters()])

    def _check(self, features: Tensor) -> None:
        if features.shape[-1] != self.n_features:
            raise InputError(f"expected {self.n_features} features, not {features.shape[-1]}")

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}, n_features={self.n_features}"

    def forward(self, features: Tensor) -> Tensor:
        """Score each window under each state.

        Args:
            features: [..., feature].

        Returns:
            [..., state] log scores.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a forward method")

    def initialize(self, examples: Examples) -> None:
        """Set the parameters in one go. By default nothing changes.

        Args:
            examples: windows [window, feature] and their states [window].
        """

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        """Take the emission's part of the E step.

        Args:
            features: [window, feature].
            posteriors: [window, state], the weight of each window for each state.

        Returns:
            Named sums over the windows; by default none.
        """
        return {}

    def update(self, statistics: Statistics) -> None:
        """Take the M step: maximise the expected log-likelihood in closed form.

        Args:
            statistics: those of `statistics`, added up over all the data.
        """

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw features, if the emission is a distribution.

        Args:
            states: [window].
            generator: on the CPU, for a draw that can be repeated.

        Returns:
            [window, feature].
        """
        raise InputError(f"{type(self).__name__} is not a distribution, so it cannot be sampled")

    def fit_state(self) -> FitState:
        """Say where the parameters come from, which decides how `HMM.fit` begins.

        Returns:
            "blank" for placeholders, which the fit replaces by multi-start EM; "default" for the
            constructor's values, from which it starts; "assigned" once a value has been changed or
            frozen, or if nothing was declared; and "fitted" after `initialize` or loading.
        """
        if self._first_values is None:
            return self._fit_state
        is_trainable = all(parameter.requires_grad for parameter in self.parameters())
        is_unchanged = is_trainable and self._first_values.equal(self._values())
        return self._fit_state if is_unchanged else "assigned"

    def set_fit_state(self, state: FitState) -> None:
        """Declare what the present parameters are. A constructor may call this at its end.

        Args:
            state: one of the results of `fit_state`.
        """
        require_choice("fit state", state, get_args(FitState))
        self._fit_state = state
        self._first_values = self._values() if state in ("blank", "default") else None

    def can_initialize(self) -> bool:
        """Say whether `initialize` fits all of the emission, so that it needs no gradient.

        Returns:
            By default, whether the class overrides `initialize`.
        """
        return type(self).initialize is not Emission.initialize

    def adopt_units(self, features: Tensor) -> None:
        """Before a fit from assigned values, make the parameters relative to the data's spread.

        Args:
            features: [window, feature]. The scores must stay the same. By default nothing changes.
        """

    def with_states(self, n_states: int) -> "Emission":
        """Build an emission like this one for other states, as multi-start EM does.

        Args:
            n_states: their number. By default it replaces the constructor's first argument.

        Returns:
            The new, unfitted emission.
        """
        return self.rebuilt(**{next(iter(arguments_of(self).arguments)): n_states})

    def cold_update(self, features: Tensor, posteriors: Tensor) -> None:
        """Take an M step that depends as little as possible on the present parameters.

        Args:
            features, posteriors: [window, feature] and [window, state].
        """
        self.update(self.statistics(features, posteriors))

    def clustering_points(self, features: Tensor) -> Tensor:
        """Map windows to points in which k-means can find the states, to start multi-start EM.

        Args:
            features: [window, feature].

        Returns:
            [window, axis], without units or NaN; by default the standardised features.
        """
        return unit_free(features)

    def conditioning_columns(self) -> list[int]:
        """List the columns that the emission is conditional on, and does not model.

        Returns:
            Their indices; by default none.
        """
        return []

    def circular_columns(self) -> list[int]:
        """List the columns that hold angles, of which a forecast takes the circular mean.

        Returns:
            Their indices; by default none.
        """
        return []

    def sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        """Draw features, given the conditioning columns and the lags. By default it is `sample`.

        Args:
            states, rows: [window], and [window, feature] with those values filled in.
            generator: on the CPU, or None.

        Returns:
            [window, feature].
        """
        return self.sample(states, generator)

    def means_given(self, rows: Tensor) -> Tensor | None:
        """Compute each state's mean, which makes the mean of a forecast exact.

        Args:
            rows: [window, feature], with the conditioning columns filled in.

        Returns:
            [window or 1, state, feature]; by default None, for unknown.
        """
        return None

    def skipped_scores(self, features: Tensor) -> Tensor | float:
        """Estimate the scores of the steps that only serve as lags, so that AIC can compare orders.

        Args:
            features: [window, feature], with the lags appended.

        Returns:
            [window, state], their expected log density, and 0 at all other steps.
        """
        return 0.0


def lags_of(module: nn.Module | None) -> int:
    """Count the preceding steps that an emission, or any other module, wants appended."""
    return module.appended_lags if isinstance(module, Emission) else 0


def fits_in_one_go(module: nn.Module) -> bool:
    """Say whether a module is an `Emission` that `initialize` fits entirely."""
    return isinstance(module, Emission) and module.can_initialize()


def has_empty_buffers(module: nn.Module) -> bool:
    """Say whether a module cannot even be called before it is fitted, as trees cannot."""
    return any(not buffer.numel() for buffer in module.buffers())


def is_fitted(module: nn.Module) -> bool:
    """Say whether a module is an `Emission` that has been initialised or loaded."""
    return isinstance(module, Emission) and module.fit_state() == "fitted"


def accumulate(total: Statistics, part: Statistics) -> Statistics:
    """Add two sets of sufficient statistics."""
    return {name: total[name] + value if name in total else value for name, value in part.items()}


def rounded(scores: Tensor, dtype: torch.dtype) -> Tensor:
    """Cast log densities, with a floor where a wild value would overflow to impossible."""
    return scores.to(dtype).clamp(min=1e-6 * torch.finfo(dtype).min)


def centre_and_spread(features: Tensor) -> tuple[Tensor, Tensor]:
    """Return a robust location and scale [feature] of features that may hold NaN."""
    centre = column_medians(features).nan_to_num(0.0)
    distances = (features - centre).abs()
    # The median absolute deviation ignores outliers, but is 0 where most values are equal.
    typical, mean = 1.4826 * column_medians(distances), distances.nanmean(0)
    return centre, typical.where(typical > 0, mean.where(mean > 0, 1))


def unit_free(features: Tensor) -> Tensor:
    """Standardise each feature, after compressing far outliers. Missing values become 0."""
    centre, spread = centre_and_spread(features)
    compressed = 8 * ((features - centre) / (8 * spread)).asinh().float()
    compressed = compressed - compressed.nanmean(0)
    return (compressed / compressed.square().nanmean(0).sqrt()).nan_to_num(0.0, 0.0, 0.0)
