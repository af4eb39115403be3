"""What a model asks of an emission."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from harhmm._errors import InputError

Statistics = dict[str, Tensor]


class Examples(NamedTuple):
    """Windows with a state each, from which an emission starts.

    Attributes:
        features: [window, feature].
        states: [window].
        weights: [window], or None if all count alike.
        groups: [window], the subject, for predictions out of fold; or None.
        seed: for whatever the emission draws.

    Example:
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


def _keeping_arguments(construct: Callable[..., None]) -> Callable[..., None]:
    @wraps(construct)
    def wrapped(self: "Emission", *args: Any, **kwargs: Any) -> None:
        construct(self, *args, **kwargs)
        self._arguments = args, kwargs  # for a model file

    return wrapped


def _noting_the_fit(initialize: Callable[..., None]) -> Callable[..., None]:
    @wraps(initialize)
    def wrapped(self: "Emission", *args: Any, **kwargs: Any) -> None:
        initialize(self, *args, **kwargs)
        self._fitted = True

    return wrapped


class Emission(nn.Module):
    """Maps features [..., feature] to log scores [..., state].

    Any module with such a `forward` serves as an emission, and trains by gradient. The other
    methods are optional: `initialize` fits in one go, and `statistics` with `update` allow EM.
    Statistics add up over batches and processes.

    Args:
        n_states: the number of scores.
        n_features: the number of inputs.

    Example:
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
    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        for name, wrap in (("__init__", _keeping_arguments), ("initialize", _noting_the_fit)):
            if name in cls.__dict__:
                setattr(cls, name, wrap(cls.__dict__[name]))

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__()
        self.n_states, self.n_features = n_states, n_features

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, buffer in self._buffers.items():
            if buffer is not None and not buffer.numel() and prefix + name in state:
                self._buffers[name] = state[prefix + name].to(buffer.device, copy=True)  # any size
        super()._load_from_state_dict(state, prefix, *rest)
        self._fitted = True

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
        """Take the M step: maximise the expected log-likelihood. By default nothing changes.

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
    """The sum of two sets of statistics."""
    return {name: total[name] + value if name in total else value for name, value in part.items()}


def to_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, where its device has that."""
    return tensor.float() if tensor.is_mps else tensor.double()


def kmeans(
    points: Tensor, count: int, seed: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """At most `count` centres, none of them empty, and each point's; NaN counts as the median."""
    from sklearn.cluster import KMeans

    origin = points.nanmedian(0).values.nan_to_num(0.0)
    array = (points - origin).nan_to_num(0.0).detach().cpu().double().numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about fewer distinct points than clusters
        model = KMeans(min(count, len(array)), n_init=3, random_state=seed % 2**32)
        model.fit(array, sample_weight=None if weights is None else weights.cpu().numpy())
    used, labels = (
        torch.as_tensor(model.labels_, device=points.device).long().unique(return_inverse=True)
    )
    return torch.as_tensor(model.cluster_centers_).to(points)[used] + origin, labels
