"""Score fusion: a weighted sum of members, each of which has a name."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._parts.parameters import estimate
from harhmm._parts.part import reorder_rows
from harhmm.emissions._classifiers import Logistic, Perceptron
from harhmm.emissions._composite import Columns, OverColumns, Scorer
from harhmm.emissions._wrappers import Bias

_NAME = "_name_as_member"  # the attribute in which a member keeps its name


class WeightedSum(OverColumns, rebuildable=True):
    """Score fusion: the sum of its members' log scores, each times a weight.

    `fusion[name]` is a member, and may be assigned or deleted. The weights train by gradient. Under
    EM and `initialize` they stay, and each member that can learns by itself.

    Args:
        members: any modules from [..., feature] to [..., state], with the same states.
        weights: one for each member, above 0; by default 1.
        columns: for each member the features that it sees, or None for all.
        names: one for each member. By default a member keeps the name that it was given in another
            sum. Of the others, the first member is "emission", and any later one has its index.

    Attributes:
        members, names: both in the order of the weights.

    Examples:
        >>> from harhmm.emissions import Gaussian
        >>> fusion = WeightedSum([Gaussian(3, 8)], weights=[0.1])
        >>> fusion.add("network", Perceptron(3, 8), weight=2.0)
        >>> fusion.names, type(fusion["network"]).__name__
        (['emission', 'network'], 'Perceptron')
        >>> fusion(torch.zeros(5, 20, 8)).shape
        torch.Size([5, 20, 3])
    """

    def __init__(
        self,
        members: Sequence[nn.Module],
        weights: Sequence[float] | None = None,
        columns: Sequence[Columns] | None = None,
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        given = [1.0] * len(members) if weights is None else list(weights)
        columns = columns or [None] * len(members)
        if not 0 < len(members) == len(given) == len(columns) or min(given) <= 0:
            raise InputError("give members, and for each a weight above 0 and any columns")
        super().__init__(0, 0)
        self._join(members, columns)
        self.log_weights = nn.Parameter(torch.tensor(given, dtype=torch.float64).log().float())
        self.names = _default_names(members) if names is None else list(names)
        if not len(members) == len(self.names) == len(set(self.names)):
            raise InputError("give each member a name of its own")
        for member, name in zip(members, names or (), strict=False):
            _give_name(member, name)
        self.update_arguments(names=list(self.names))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "names" not in state:
            name_by_class(self)

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}, names={self.names}"

    def _index(self, name: str) -> int:
        require_choice("member", name, self.names)
        return self.names.index(name)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Any:
        return self.members[self._index(name)]

    def __setitem__(self, name: str, member: nn.Module) -> None:
        if name not in self:
            self.add(name, member)
            return
        self.members[self._index(name)] = self._admitted(member, name)
        self._measure()

    def __delitem__(self, name: str) -> None:
        index = self._index(name)
        if len(self.members) == 1:
            raise InputError("a WeightedSum needs at least one member")
        del self.members[index], self.names[index], self.columns[index]
        self._resize([self.log_weights[:index], self.log_weights[index + 1 :]])

    @property
    def weights(self) -> Tensor:
        """[member]."""
        return estimate(self.log_weights.exp(), self.log_weights)

    def weight_of(self, name: str) -> float:
        """Read one member's weight.

        Args:
            name: the member's.

        Returns:
            The factor on its log scores.
        """
        return math.exp(self.log_weights[self._index(name)].item())

    def set_weight(self, name: str, weight: float) -> None:
        """Change one member's weight.

        Args:
            name: the member's.
            weight: the factor on its log scores, above 0.
        """
        self.log_weights.data[self._index(name)] = _log_of(weight)
        self.update_arguments(weights=self.weights.tolist())

    def add(
        self, name: str, member: nn.Module, weight: float = 1.0, *, index: int | None = None
    ) -> None:
        """Add a member that sees all features. An optimizer that holds the weights must be remade.

        Args:
            name: one that no member has yet.
            member: a module from [..., feature] to [..., state]. It moves to this device and dtype.
            weight: the factor on its log scores, above 0.
            index: its place among the members; by default the last.
        """
        if name in self:
            raise InputError(f"there is a member {name!r} already; assign to replace it")
        index = len(self.members) if index is None else index
        require_choice("index", index, range(len(self.members) + 1))
        added = self.log_weights.new_tensor([_log_of(weight)])
        self.members.insert(index, self._admitted(member, name))
        self.names.insert(index, name)
        self.columns.insert(index, None)
        self._resize([self.log_weights[:index], added, self.log_weights[index:]])

    def select(self, names: Sequence[str]) -> "WeightedSum":
        """Make the sum of some members.

        Args:
            names: those members'.

        Returns:
            A sum that shares them with this one, and has a copy of their weights.
        """
        indices = [self._index(name) for name in names]
        members, columns = [self[name] for name in names], [self.columns[n] for n in indices]
        part = WeightedSum(members, list(map(self.weight_of, names)), columns, names=names)
        log_weights = torch.stack([self.log_weights.detach()[n] for n in indices])
        part.log_weights = nn.Parameter(log_weights, part.log_weights.requires_grad)
        return part

    def _admitted(self, member: nn.Module, name: str) -> nn.Module:
        """Check a new member, and give it its name and this sum's device, dtype and mode."""
        if not isinstance(member, nn.Module):
            raise InputError(f"the member {name!r} must be a torch module")
        n_states = getattr(member, "n_states", 0)
        if n_states and self.n_states and n_states != self.n_states:
            raise InputError(f"the member {name!r} has {n_states} states, not {self.n_states}")
        _give_name(member, name)
        member.to(self.log_weights)
        return member if self.training else member.eval()

    def _resize(self, log_weights: list[Tensor]) -> None:
        """Follow a change in the number of members."""
        values = torch.cat(log_weights).detach()
        self.log_weights = nn.Parameter(values, self.log_weights.requires_grad)
        self._measure()
        lists = {"names": list(self.names), "columns": list(self.columns)}
        self.update_arguments(weights=self.weights.tolist(), **lists)

    def reorder_states(self, order: Tensor) -> None:
        reorder_rows(self.members, order)

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        weights, shares = self.log_weights.exp(), enumerate(self.member_inputs(features))
        first, *others = (_weighted(weights[number], score(*share)) for number, share in shares)
        return sum(others, first)


def _log_of(weight: float) -> float:
    if not 0 < weight < math.inf:
        raise InputError(f"a member's weight must be finite and above 0, not {weight!r}")
    return math.log(weight)


def _give_name(member: nn.Module, name: str) -> None:
    if not (isinstance(name, str) and name):
        raise InputError(f"a member's name must be text, not {name!r}")
    if not name.isdecimal():  # an index means nothing in another sum
        vars(member)[_NAME] = name


def _default_names(members: Sequence[nn.Module]) -> list[str]:
    names = [vars(member).get(_NAME) for member in members]
    if names[0] is None and "emission" not in names:
        names[0] = "emission"
    return [
        str(index) if name is None or name in names[:index] else name
        for index, name in enumerate(names)
    ]


def name_by_class(fusion: WeightedSum) -> None:
    """Name the members of a sum that was stored without names, as training would name them."""
    for index, member in enumerate(fusion.members):
        classifier = dict(member.named_modules()).get("emission.classifier")
        if index == 0:
            _give_name(member, "emission")
        elif isinstance(member, Bias):
            _give_name(member, "bias")
        elif isinstance(classifier, Logistic):
            _give_name(member, "head")
        elif isinstance(classifier, Perceptron):
            _give_name(member, "network")
    vars(fusion)["names"] = _default_names(list(fusion.members))
    fusion.update_arguments(names=list(fusion.names))


def _weighted(weight: Tensor, scores: Tensor) -> Tensor:
    """Multiply the scores, and keep -inf out of the product, whose gradient it would make NaN."""
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    if not weight.requires_grad:
        return weight * scores
    forbidden = scores == -torch.inf
    return (weight * scores.masked_fill(forbidden, 0)).masked_fill(forbidden, -torch.inf)
