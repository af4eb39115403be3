"""The base of emissions that are made of others, and their weighted sum."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._part import reorder_rows
from harhmm.emissions._base import Emission, Examples, Statistics

Columns = Sequence[int] | None
Scorer = Callable[[nn.Module, Tensor], Tensor]


def in_precision_of(module: nn.Module, features: Tensor) -> Tensor:
    """Cast features to the module's dtype, unless it standardises them before it rounds."""
    if getattr(module, "_takes_any_precision", False):
        return features
    return features.to(
        next((p for p in module.parameters() if p.is_floating_point()), features).dtype
    )


def input_for(member: nn.Module, features: Tensor) -> Tensor:
    """Prepare a member's input. A plain network knows nothing of missing values, and gets zeros."""
    features = in_precision_of(member, features)
    return features if isinstance(member, Emission) else features.nan_to_num(0.0)


class Combined(Emission):
    """An emission made of member modules. Under EM and `initialize`, each learns by itself."""

    _takes_any_precision = True

    def _learners(self) -> list[nn.Module]:
        """Return the members that learn; `_member_inputs` yields these first."""
        raise NotImplementedError

    def _member_inputs(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        """Yield each member with its input."""
        return ((member, input_for(member, features)) for member in self._learners())

    def _n_member_scores(self, n_states: int) -> int:
        """Return the number of scores that each member must give."""
        return n_states

    def _combine(self, features: Tensor, score: Scorer) -> Tensor:
        """Compute the log scores, calling each member through `score(member, input)`."""
        raise NotImplementedError

    def _learning(self, features: Tensor) -> Iterator[tuple[int, Emission, Tensor]]:
        shares = zip(self._learners(), self._member_inputs(features), strict=False)
        for number, (member, (_, inputs)) in enumerate(shares):
            if isinstance(member, Emission):
                yield number, member, inputs

    def _unscored(self, features: Tensor) -> Tensor | float:
        return sum(member._unscored(inputs) for _, member, inputs in self._learning(features))

    def forward(self, features: Tensor) -> Tensor:
        return self._combine(features, lambda member, inputs: member(inputs))

    def initialize(self, examples: Examples) -> None:
        for _, member, inputs in self._learning(examples.features):
            member.initialize(examples._replace(features=inputs))

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        return {
            f"{number}.{name}": value
            for number, member, inputs in self._learning(features)
            for name, value in member.statistics(inputs, posteriors).items()
        }

    def update(self, statistics: Statistics) -> None:
        for number, member in enumerate(self._learners()):
            prefix = f"{number}."
            sums = {k[len(prefix) :]: v for k, v in statistics.items() if k.startswith(prefix)}
            if sums and isinstance(member, Emission):
                member.update(sums)


class OverColumns(Combined):
    """A list of members, each of which sees some columns of the features."""

    members: nn.ModuleList
    columns: list[list[int] | None]

    def _join(self, members: Sequence[nn.Module], columns: Sequence[Columns]) -> None:
        self.columns = [None if chosen is None else [int(c) for c in chosen] for chosen in columns]
        self.members = nn.ModuleList(members)
        sized = [member for member in members if isinstance(member, Emission) and member.n_states]
        if len({member.n_states for member in sized}) > 1:
            raise InputError("the members must have the same number of states")
        widths = [max(chosen) + 1 for chosen in self.columns if chosen]
        self.n_features = max([*widths, *(member.n_features for member in sized)], default=0)
        self.n_states = sized[0].n_states if sized else 0
        self._n_lags = max((member._n_lags for member in sized), default=0)

    def _learners(self) -> list[nn.Module]:
        return list(self.members)

    def _member_inputs(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        lagged = torch.unflatten(features, -1, (1 + self._n_lags, -1))
        if lagged.shape[-1] < self.n_features:
            raise InputError(f"expected {self.n_features} features, not {lagged.shape[-1]}")
        for member, columns in zip(self.members, self.columns, strict=True):
            inputs = lagged[..., : 1 + getattr(member, "_n_lags", 0), :]
            inputs = inputs if columns is None else inputs[..., columns]
            yield member, input_for(member, inputs.flatten(-2))


class WeightedSum(OverColumns):
    """Score fusion: the sum of its members' log scores, each times a weight.

    The weights train by gradient. Under EM and `initialize` they stay, and each member that can
    learns by itself.

    Args:
        members: any modules from [..., feature] to [..., state], with the same states.
        weights: one for each member, above 0; by default 1.
        columns: for each member the features that it sees, or None for all.

    Examples:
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
        self.log_weights = nn.Parameter(torch.tensor(given, dtype=torch.float64).log().float())

    @property
    def weights(self) -> Tensor:
        """[member]."""
        return self.log_weights.exp()

    def _reorder(self, order: Tensor) -> None:
        reorder_rows(self.members, order)

    def _combine(self, features: Tensor, score: Scorer) -> Tensor:
        weights, shares = self.weights, enumerate(self._member_inputs(features))
        first, *others = (_weighted(weights[number], score(*share)) for number, share in shares)
        return sum(others, first)


def _weighted(weight: Tensor, scores: Tensor) -> Tensor:
    """Multiply the scores, and keep -inf out of the product, whose gradient it would make NaN."""
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    if not weight.requires_grad:
        return weight * scores
    forbidden = scores == -torch.inf
    return (weight * scores.masked_fill(forbidden, 0)).masked_fill(forbidden, -torch.inf)
