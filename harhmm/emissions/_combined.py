"""Several emissions as one."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm.emissions._base import Emission, Examples, Statistics

Columns = Sequence[int] | None


class Combined(Emission):
    """Members that each see some of the features, and learn by themselves."""

    _takes_any_precision = True
    members: nn.ModuleList
    columns: list[list[int] | None]

    def _shares(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        """Each member, and the features that it sees, with as many lags as it takes."""
        lagged = torch.unflatten(features, -1, (1 + self._n_lags, -1))
        if lagged.shape[-1] < self.n_features:
            raise InputError(f"expected {self.n_features} features, not {lagged.shape[-1]}")
        for member, columns in zip(self.members, self.columns, strict=True):
            own = lagged[..., : 1 + getattr(member, "_n_lags", 0), :]
            own = (own if columns is None else own[..., columns]).flatten(-2)
            if not getattr(member, "_takes_any_precision", False):
                own = own.to(next(self.parameters(), own).dtype)
            yield member, own if isinstance(member, Emission) else own.nan_to_num(0.0)

    def _join(self, members: Sequence[nn.Module], columns: Sequence[Columns]) -> None:
        self.columns = [None if own is None else [int(c) for c in own] for own in columns]
        self.members = nn.ModuleList(members)
        ours = [member for member in members if isinstance(member, Emission)]
        if len({member.n_states for member in ours}) > 1:
            raise InputError("the members must have the same number of states")
        widths = [max(own) + 1 for own in self.columns if own] + [m.n_features for m in ours]
        self.n_states, self.n_features = ours[0].n_states if ours else 0, max(widths, default=0)
        self._n_lags = max((member._n_lags for member in ours), default=0)

    def initialize(self, examples: Examples) -> None:
        for member, own in self._shares(examples.features):
            if isinstance(member, Emission):
                member.initialize(examples._replace(features=own))

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        return {
            f"{number}.{name}": value
            for number, (member, own) in enumerate(self._shares(features))
            if isinstance(member, Emission)
            for name, value in member.statistics(own, posteriors).items()
        }

    def update(self, statistics: Statistics) -> None:
        for number, member in enumerate(self.members):
            prefix = f"{number}."
            own = {k.removeprefix(prefix): v for k, v in statistics.items() if k.startswith(prefix)}
            if own and isinstance(member, Emission):
                member.update(own)


class WeightedSum(Combined):
    """The sum of its members' log scores, each times a weight that trains by gradient.

    Under EM and `initialize`, each member that can learns by itself, and the weights stay.

    Args:
        members: any modules from [..., feature] to [..., state], with the same states.
        weights: one for each member, above 0; by default 1.
        columns: for each member the features that it sees, or None for all.

    Example:
        >>> from harhmm.emissions import Gaussian, Perceptron
        >>> both = WeightedSum([Gaussian(3, 8), Perceptron(3, 8)], weights=[0.1, 1.0])
        >>> both(torch.zeros(5, 20, 8)).shape
        torch.Size([5, 20, 3])
    """

    def __init__(
        self,
        members: Sequence[nn.Module],
        weights: Sequence[float] | None = None,
        columns: Sequence[Columns] | None = None,
    ) -> None:
        given = [1.0] * len(members) if weights is None else list(weights)
        columns = columns or [None] * len(members)
        if not 0 < len(members) == len(given) == len(columns) or min(given) <= 0:
            raise InputError("give members, and for each a weight above 0 and any columns")
        super().__init__(0, 0)
        self._join(members, columns)
        self.log_weights = nn.Parameter(torch.tensor(given, dtype=torch.float32).log())

    @property
    def weights(self) -> Tensor:
        """[member]."""
        return self.log_weights.exp()

    def forward(self, features: Tensor) -> Tensor:
        parts = zip(self.weights, self._shares(features), strict=True)
        return torch.stack([_weighted(weight, member(own)) for weight, (member, own) in parts]).sum(
            0
        )


def _weighted(weight: Tensor, scores: Tensor) -> Tensor:
    """A score of -inf stays that, without a NaN in the weight's gradient."""
    forbidden = scores == -torch.inf
    return (weight * scores.masked_fill(forbidden, 0)).masked_fill(forbidden, -torch.inf)
