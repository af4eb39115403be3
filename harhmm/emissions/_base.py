"""What a model asks of an emission."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from harhmm._errors import InputError

Statistics = dict[str, Tensor]


class Examples(NamedTuple):
    """Windows with a state each, from which an emission starts."""

    features: Tensor  # [window, feature]
    states: Tensor  # [window]
    weights: Tensor | None = None  # [window]
    groups: Tensor | None = None  # [window]: the subject, for predictions out of fold
    seed: int = 0


class Emission(nn.Module):
    """Maps features [..., feature] to log scores [..., state].

    Any module with this constructor and `forward` serves as an emission, and trains by gradient.
    The other methods are optional: `initialize` fits in one go, and `statistics` with `update`
    allow EM. Statistics add up over batches and processes.
    """

    def __init__(self, n_states: int, n_features: int) -> None:
        super().__init__()
        self.n_states, self.n_features = n_states, n_features

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}, n_features={self.n_features}"

    def initialize(self, examples: Examples) -> None:
        """Set the parameters from examples."""

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        """Sums over windows [window, feature], weighted by their posteriors [window, state]."""
        return {}

    def update(self, statistics: Statistics) -> None:
        """Maximise the expected log-likelihood."""

    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Draw features [window, feature] for states [window]."""
        raise InputError(f"{type(self).__name__} is not a distribution, so it cannot be sampled")


def accumulate(total: Statistics, part: Statistics) -> Statistics:
    """The sum of two sets of statistics."""
    return {name: total[name] + value if name in total else value for name, value in part.items()}


def wide(tensor: Tensor) -> Tensor:
    """In float64, where the device has it."""
    return tensor.float() if tensor.is_mps else tensor.double()


def checked_probabilities(name: str, value: Any, like: Tensor) -> Tensor:
    """`value` as a tensor like `like`, if its last axis holds distributions."""
    tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
    if (
        tensor.shape != like.shape
        or (tensor < 0).any()
        or not ((tensor.sum(-1) - 1).abs() < 1e-4).all()
    ):
        raise InputError(f"{name} must be of shape {list(like.shape)}, with rows that sum to 1")
    return tensor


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
