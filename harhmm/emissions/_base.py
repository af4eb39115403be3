"""What a model asks of an emission."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor

from harhmm._devices import column_medians, to_float64
from harhmm._errors import InputError
from harhmm._part import Part, arguments_of

Statistics = dict[str, Any]  # sums as tensors; or, for a gradient M step, lists of batches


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

    def _posteriors(self, n_states: int) -> Tensor:
        """Return hard posteriors [window, state]: each window's weight, at its state."""
        shares = to_float64(torch.nn.functional.one_hot(self.states, n_states))
        return shares if self.weights is None else shares * self.weights[:, None]


def _marking_as_fitted(initialize: Callable[..., None]) -> Callable[..., None]:
    @wraps(initialize)
    def wrapped(self: "Emission", *args: Any, **kwargs: Any) -> None:
        initialize(self, *args, **kwargs)
        self._fitted = True

    return wrapped


class Emission(Part):
    """Maps features [..., feature] to log scores [..., state].

    Any module with such a `forward` serves as an emission, and under EM gets a gradient M step. The
    other methods are optional: `initialize` fits in one go, and `statistics` with `update` give EM
    a closed form. Statistics add up over batches and processes.

    Args:
        n_states: the number of scores.
        n_features: the number of inputs.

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

    _fitted = False  # whether `initialize` has run, or a state has been loaded
    _n_lags = 0  # an HMM appends this many preceding steps to each step
    _first_values: Tensor | None = None
    _meaningless = False
    _BLUR = 0.0  # smooths the initial cluster assignments, so that EM can still change them

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "initialize" in cls.__dict__:
            cls.initialize = _marking_as_fitted(cls.__dict__["initialize"])  # type: ignore[method-assign]

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__()
        self.n_states, self.n_features = n_states, n_features

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and not buffer.numel() and prefix + name in state:
                self._buffers[name] = state[prefix + name].to(buffer.device, copy=True)  # any size
        super()._load_from_state_dict(state, prefix, *rest)
        self._fitted = True

    def _values(self) -> Tensor:
        return torch.cat([p.detach().flatten().cpu().float() for p in self.parameters()])

    def _note_first_values(self, meaningless: bool = False) -> None:
        """Record the constructor's values; unless they are meaningless, a fit starts there."""
        self._first_values, self._meaningless = self._values(), meaningless

    def _is_untouched(self) -> bool:
        """Say whether nothing has been assigned, fitted or frozen since it was built."""
        frozen = not all(parameter.requires_grad for parameter in self.parameters())
        first = None if self._fitted or frozen else self._first_values
        return first is not None and first.equal(self._values())

    def _is_blank(self) -> bool:
        """Say whether a fit must initialise it, although the user has passed it as a module."""
        return self._meaningless and self._is_untouched()

    def _with_states(self, n_states: int) -> "Emission":
        """Build an emission of this class and these options, with another number of states."""
        return self._rebuilt(**{next(iter(arguments_of(self).arguments)): n_states})

    def _input_columns(self) -> list[int]:
        """List the columns that it is conditional on, and does not model."""
        return []

    def _angle_columns(self) -> list[int]:
        """List the columns whose values lie on a circle."""
        return []

    def _sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        """Draw [window, feature], given rows whose input columns and lags are filled in."""
        return self.sample(states, generator)

    def _means_given(self, rows: Tensor) -> Tensor | None:
        """Return the means [window or 1, state, feature] given such rows, if they are known."""
        return None

    def _unscored(self, features: Tensor) -> Tensor | float:
        """Return the expected scores [window, state] of values that it only conditions on."""
        return 0.0

    def _fit_afresh(self, features: Tensor, posteriors: Tensor) -> None:
        """Take an M step that depends as little as possible on the present parameters."""
        self.update(self.statistics(features, posteriors))

    def _coordinates(self, features: Tensor) -> Tensor:
        """Map windows to points without units or NaN, in which the states can be clustered."""
        return unit_free(features)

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
