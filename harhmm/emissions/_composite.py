"""Emissions that are made of others: their bases, and the product over groups of columns."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._torch.modes import is_trainable
from harhmm.emissions._base import (
    Emission,
    Examples,
    FitState,
    Statistics,
    fits_in_one_go,
    has_empty_buffers,
    is_fitted,
    lags_of,
)

Columns = Sequence[int] | None
Scorer = Callable[[nn.Module, Tensor], Tensor]


def in_precision_of(module: nn.Module, features: Tensor) -> Tensor:
    """Cast features to the module's dtype, unless it standardises them before it rounds."""
    if isinstance(module, Emission) and module.takes_any_precision:
        return features
    return features.to(
        next((p for p in module.parameters() if p.is_floating_point()), features).dtype
    )


def input_for(member: nn.Module, features: Tensor) -> Tensor:
    """Prepare a member's input. A plain network knows nothing of missing values, and gets zeros."""
    features = in_precision_of(member, features)
    return features if isinstance(member, Emission) else features.nan_to_num(0.0)


class Combined(Emission):
    """The base of emissions that are made of other modules, their members.

    A subclass writes `learners` and `combine`. Under EM and `initialize` each member then learns by
    itself, and an `HMM` calls each in the way that it expects, so that one may be recurrent.

    Examples:
        >>> class Best(Combined):
        ...     def __init__(self, members):
        ...         super().__init__(0, 0)
        ...         self.members = nn.ModuleList(members)
        ...     def learners(self):
        ...         return list(self.members)
        ...     def combine(self, features, score):
        ...         scores = [score(*pair) for pair in self.member_inputs(features)]
        ...         return torch.stack(scores).amax(0)
        >>> Best([nn.Linear(8, 3), nn.Linear(8, 3)])(torch.zeros(5, 8)).shape
        torch.Size([5, 3])
    """

    takes_any_precision = True

    def learners(self) -> list[nn.Module]:
        """List the members that learn.

        Returns:
            Them, in the order in which `member_inputs` yields them.
        """
        raise NotImplementedError

    def member_inputs(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        """Prepare what each member sees; by default all features.

        Args:
            features: [..., feature].

        Returns:
            Each member with its input.
        """
        return ((member, input_for(member, features)) for member in self.learners())

    def n_member_scores(self, n_states: int) -> int:
        """Say how many scores each member must give.

        Args:
            n_states: the number of scores of the whole.

        Returns:
            By default the same number.
        """
        return n_states

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        """Compute the log scores from those of the members.

        Args:
            features: [..., feature].
            score: call a member only through this, as `score(member, input)`.

        Returns:
            [..., state].
        """
        raise NotImplementedError

    def _learning(self, features: Tensor) -> Iterator[tuple[int, Emission, Tensor]]:
        shares = zip(self.learners(), self.member_inputs(features), strict=False)
        for number, (member, (_, inputs)) in enumerate(shares):
            if isinstance(member, Emission):
                yield number, member, inputs

    def skipped_scores(self, features: Tensor) -> Tensor | float:
        return sum(member.skipped_scores(inputs) for _, member, inputs in self._learning(features))

    def can_initialize(self) -> bool:
        return all(fits_in_one_go(m) or needs_no_training(m) for m in self.learners())

    def adopt_units(self, features: Tensor) -> None:
        for _, member, inputs in self._learning(features):
            member.adopt_units(inputs)

    def forward(self, features: Tensor) -> Tensor:
        return self.combine(features, lambda member, inputs: member(inputs))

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
        for number, member in enumerate(self.learners()):
            prefix = f"{number}."
            sums = {k[len(prefix) :]: v for k, v in statistics.items() if k.startswith(prefix)}
            if sums and isinstance(member, Emission):
                member.update(sums)


def needs_no_training(module: nn.Module) -> bool:
    """Say whether a module is fitted already, or has nothing to learn."""
    if isinstance(module, Combined):
        return all(map(needs_no_training, module.learners()))
    return is_fitted(module) or not (is_trainable(module) or has_empty_buffers(module))


class OverColumns(Combined):
    """A list of members, each of which sees some columns of the features."""

    members: nn.ModuleList
    columns: list[list[int] | None]

    def _join(self, members: Sequence[nn.Module], columns: Sequence[Columns]) -> None:
        self.columns = [None if chosen is None else [int(c) for c in chosen] for chosen in columns]
        self.members = nn.ModuleList(members)
        self._measure()

    def _measure(self) -> None:
        """Take the numbers of states, features and lags from the members that state theirs."""
        sized = [m for m in self.members if isinstance(m, Emission) and m.n_states]
        if len({member.n_states for member in sized}) > 1:
            raise InputError("the members must have the same number of states")
        widths = [max(chosen) + 1 for chosen in self.columns if chosen]
        self.n_features = max([*widths, *(member.n_features for member in sized)], default=0)
        self.n_states = sized[0].n_states if sized else 0
        self.appended_lags = max((member.appended_lags for member in sized), default=0)

    def learners(self) -> list[nn.Module]:
        return list(self.members)

    def member_inputs(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        lagged = torch.unflatten(features, -1, (1 + self.appended_lags, -1))
        if lagged.shape[-1] < self.n_features:
            raise InputError(f"expected {self.n_features} features, not {lagged.shape[-1]}")
        for member, columns in zip(self.members, self.columns, strict=True):
            inputs = lagged[..., : 1 + lags_of(member), :]
            inputs = inputs if columns is None else inputs[..., columns]
            yield member, input_for(member, inputs.flatten(-2))


class Product(OverColumns, rebuildable=True):
    """Groups of columns that are independent given the state, each with a separate emission.

    Args:
        members: emissions with the same states.
        columns: for each member its columns; every column belongs to one. By default they follow
            each other in the members' order.

    Examples:
        >>> from harhmm.emissions import Gaussian, Poisson
        >>> mixed = Product([Gaussian(3, 2), Poisson(3, 1)], columns=[[0, 2], [1]])
        >>> mixed(torch.tensor([[0.3, 4.0, -1.2]])).shape
        torch.Size([1, 3])
    """

    takes_rows = True

    def __init__(
        self, members: Sequence[Emission], columns: Sequence[Sequence[int]] | None = None
    ) -> None:
        if not members or not all(isinstance(member, Emission) for member in members):
            raise InputError("a Product needs members, each of a subclass of Emission")
        sizes = [member.n_features for member in members]
        if columns is None:
            columns = [range(end - n, end) for n, end in zip(sizes, accumulate(sizes), strict=True)]
        covered = sorted(column for group in columns for column in group)
        if list(map(len, columns)) != sizes or covered != list(range(sum(sizes))):
            raise InputError(f"columns must share out 0 to {sum(sizes) - 1} in groups of {sizes}")
        super().__init__(0, 0)
        self._join(members, columns)

    def _members(self) -> list[Emission]:
        return [member for member in self.members if isinstance(member, Emission)]

    def forward(self, features: Tensor) -> Tensor:
        if (width := features.shape[-1] // (1 + self.appended_lags)) != self.n_features:
            raise InputError(f"expected {self.n_features} features, not {width}")
        return torch.stack([member(inputs) for member, inputs in self.member_inputs(features)]).sum(
            0
        )

    def fit_state(self) -> FitState:
        is_new = all(member.fit_state() in ("blank", "default") for member in self._members())
        return "blank" if is_new else super().fit_state()

    def with_states(self, n_states: int) -> "Product":
        members = [member.with_states(n_states) for member in self._members()]
        return Product(members, [group or [] for group in self.columns])

    def cold_update(self, features: Tensor, posteriors: Tensor) -> None:
        for member, (_, inputs) in zip(self._members(), self.member_inputs(features), strict=True):
            member.cold_update(inputs, posteriors)

    def clustering_points(self, features: Tensor) -> Tensor:
        pairs = zip(self._members(), self.member_inputs(features), strict=True)
        return torch.cat([member.clustering_points(inputs) for member, (_, inputs) in pairs], 1)

    def _in_column_order(self, parts: list[Tensor]) -> Tensor:
        order = torch.tensor([column for group in self.columns for column in group or ()])
        return torch.cat(parts, -1)[..., order.argsort()]

    def _columns_of(self, chosen: Callable[[Emission], list[int]]) -> list[int]:
        pairs = zip(self._members(), self.columns, strict=True)
        return sorted(group[n] for member, group in pairs if group for n in chosen(member))

    def conditioning_columns(self) -> list[int]:
        return self._columns_of(lambda member: member.conditioning_columns())

    def circular_columns(self) -> list[int]:
        return self._columns_of(lambda member: member.circular_columns())

    def sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        return self._in_column_order(
            [member.sample_given(states, x, generator) for _, member, x in self._learning(rows)]
        )

    def means_given(self, rows: Tensor) -> Tensor | None:
        means = [member.means_given(inputs) for _, member, inputs in self._learning(rows)]
        known = [part.expand(len(rows), -1, -1) for part in means if part is not None]
        return self._in_column_order(known) if len(known) == len(means) else None

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._in_column_order([one.sample(states, generator) for one in self._members()])
