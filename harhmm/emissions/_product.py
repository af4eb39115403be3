"""Emissions over columns of different kinds."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm.emissions._base import Emission
from harhmm.emissions._combined import OverColumns


class Product(OverColumns):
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
        if (width := features.shape[-1] // (1 + self._n_lags)) != self.n_features:
            raise InputError(f"expected {self.n_features} features, not {width}")
        return torch.stack(
            [member(inputs) for member, inputs in self._member_inputs(features)]
        ).sum(0)

    def _is_blank(self) -> bool:
        return all(member._is_untouched() for member in self._members())

    def _with_states(self, n_states: int) -> "Product":
        members = [member._with_states(n_states) for member in self._members()]
        return Product(members, [group or [] for group in self.columns])

    def _fit_afresh(self, features: Tensor, posteriors: Tensor) -> None:
        for member, (_, inputs) in zip(self._members(), self._member_inputs(features), strict=True):
            member._fit_afresh(inputs, posteriors)

    def _coordinates(self, features: Tensor) -> Tensor:
        pairs = zip(self._members(), self._member_inputs(features), strict=True)
        return torch.cat([member._coordinates(inputs) for member, (_, inputs) in pairs], 1)

    def _in_column_order(self, parts: list[Tensor]) -> Tensor:
        order = torch.tensor([column for group in self.columns for column in group or ()])
        return torch.cat(parts, -1)[..., order.argsort()]

    def _columns_of(self, chosen: Callable[[Emission], list[int]]) -> list[int]:
        pairs = zip(self._members(), self.columns, strict=True)
        return sorted(group[n] for member, group in pairs if group for n in chosen(member))

    def _input_columns(self) -> list[int]:
        return self._columns_of(lambda member: member._input_columns())

    def _angle_columns(self) -> list[int]:
        return self._columns_of(lambda member: member._angle_columns())

    def _sample_given(self, states: Tensor, rows: Tensor, generator: Any) -> Tensor:
        return self._in_column_order(
            [member._sample_given(states, x, generator) for _, member, x in self._learning(rows)]
        )

    def _means_given(self, rows: Tensor) -> Tensor | None:
        means = [member._means_given(inputs) for _, member, inputs in self._learning(rows)]
        known = [part.expand(len(rows), -1, -1) for part in means if part is not None]
        return self._in_column_order(known) if len(known) == len(means) else None

    @torch.no_grad()
    def sample(self, states: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self._in_column_order([one.sample(states, generator) for one in self._members()])
