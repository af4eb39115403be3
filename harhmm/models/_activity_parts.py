"""The layout of the HMM that recognises activities, and its parts by name.

HMM(emission=WeightedSum([
        Projected(emission, projection),             # after adaptation, a BackOff
        Projected(PerActivity(network), scaling),    # if there is a network
        Projected(PerActivity(head), columns),       # if there is an encoder
        Bias(class weights),                         # if there are any
    ]),
    transitions=graph,                               # or Durations(graph)
    encoder=ByWindow(encoder))                       # if there is one
"""

import copy
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm.emissions import BackOff, Bias, Logistic, Projected, WeightedSum, log_scores
from harhmm.models._hmm import HMM
from harhmm.transitions import Transitions

# A group is a part, and the endings of those of its parameters that belong to the group.
PARAMETER_GROUPS = {
    "means": ("emission", ("offsets",)),
    "covariances": ("emission", ("log_scales", "lower")),
    "emission": ("emission", ("",)),
    "projection": ("projection", ("",)),
    "transitions": ("graph", ("",)),
    "network": ("network", ("",)),
    "encoder": ("encoder", ("",)),
}


def require_groups(key: str, groups: Iterable[str], *, network: bool = False) -> None:
    """Check a list of parameter groups, which stands under the configuration key `key`."""
    barred = ("encoder",) if network else ("encoder", "network")
    known = [group for group in PARAMETER_GROUPS if group not in barred]
    for group in groups or [""]:
        require_choice(f"group in {key}", group, known)


@dataclass(frozen=True)
class ActivityParts:
    """The modules and weights of such an HMM. `of` takes one apart, and `to_hmm` builds one.

    Attributes:
        emission_scale: the weight of the emission. Windows overlap and features are not Gaussian,
            so unscaled it would overrule the transitions.
        network: the member that scores activities from the standardised features.
        encoder: appends its outputs to the features. Every other module reads encoded rows.
        head: the member that scores activities from those outputs.
        class_weights: [activity], factors on the odds; 0 for an activity that is never answered.
        adapted: [activity], True for those that adaptation has seen; None before any adaptation.
        general: the subject-independent emission, if some activities are not adapted.
    """

    projection: nn.Module
    emission: nn.Module
    transitions: Transitions
    emission_scale: float = 1.0
    decoder: str = "posterior"
    network: Projected | None = None
    network_weight: float = 1.0
    class_weights: Tensor | None = None
    adapted: Tensor | None = None
    general: nn.Module | None = None
    encoder: Any = None
    head: Projected | None = None
    head_weight: float = 1.0

    @classmethod
    def of(cls, hmm: HMM) -> Self:
        """Name the parts of an HMM that `to_hmm` has built. They are shared, not copied."""
        fusion, owner = hmm.emission, hmm.transitions.owner.cpu()
        if not (isinstance(fusion, WeightedSum) and isinstance(fusion.members[0], Projected)):
            raise InputError("the emission of a recognizer's HMM must remain its WeightedSum")
        one_state_each = torch.nn.functional.one_hot(owner).argmax(0)
        weights = [math.exp(value) for value in fusion.log_weights.tolist()]
        first, *others = fusion.members
        found: dict[str, Any] = {"projection": first.projection, "emission": first.emission}
        if isinstance(back_off := first.emission, BackOff):
            found |= {"emission": back_off.adapted, "general": back_off.general}
            found["adapted"] = back_off.states.cpu()[one_state_each]
        for member, weight in zip(others, weights[1:], strict=True):
            if isinstance(member, Bias):
                logs = weight * member.log_weights.cpu().double()
                found["class_weights"] = logs.exp()[one_state_each]
            elif isinstance(dict(member.named_modules()).get("emission.classifier"), Logistic):
                found |= {"head": member, "head_weight": weight}
            else:
                found |= {"network": member, "network_weight": weight}
        return cls(
            transitions=hmm.transitions,
            emission_scale=weights[0],
            decoder=hmm.decoder,
            encoder=hmm.encoder,
            **found,
        )

    def to_hmm(self) -> HMM:
        """Build the whole model around these modules, in evaluation mode."""
        owner, emission = self.graph.owner.cpu(), self.emission
        if self.adapted is not None:
            emission = BackOff(emission, self.general, self.adapted[owner])
        members: dict[nn.Module, float] = {
            Projected(emission, self.projection): self.emission_scale
        }
        members |= self.classifiers
        if self.class_weights is not None:
            members[Bias(self.class_weights[owner])] = 1.0
        fusion = WeightedSum(list(members), list(members.values()))
        hmm = HMM(
            len(owner),
            fusion,
            transitions=self.transitions,
            encoder=self.encoder,
            decoder=self.decoder,
        )
        return hmm.to(hmm.device, self.graph._dtype()).eval()

    def emission_hmm(self, projected: bool = False) -> HMM:
        """Build the HMM of the unscaled emission alone; if `projected`, for projected features."""
        return HMM(
            self.graph.n_states,
            Projected(self.emission),
            transitions=self.graph,
            projection=None if projected else self.projection,
            decoder=self.decoder,
        )

    @property
    def classifiers(self) -> dict[nn.Module, float]:
        """The network and the encoder's head, where there are any, with their weights."""
        members = (self.network, self.network_weight), (self.head, self.head_weight)
        return {member: weight for member, weight in members if member is not None}

    @property
    def graph(self) -> Transitions:
        """The transitions without any explicit durations."""
        return self.transitions._over_states()

    @property
    def device(self) -> torch.device:
        """Where the modules are."""
        return self.graph.owner.device

    @property
    def excluded(self) -> Tensor:
        """[activity], True for those that the model never answers."""
        if self.class_weights is None:
            return torch.zeros(self.graph.n_labels, dtype=torch.bool)
        return self.class_weights == 0

    def excluding(self, excluded: Tensor) -> Self:
        """Rule out these activities [activity], and allow all others."""
        weights = torch.ones(len(excluded)) if self.class_weights is None else self.class_weights
        weights = weights.masked_fill(weights == 0, 1).masked_fill(excluded.cpu(), 0)
        return replace(self, class_weights=None if (weights == 1).all() else weights)

    def copy(self) -> Self:
        """Copy all modules."""
        return copy.deepcopy(self)

    def for_adaptation(self) -> Self:
        """Copy the modules, and leave out any back-off."""
        return replace(self, adapted=None, general=None).copy()

    def backing_off_to(self, before: "ActivityParts", seen: Tensor) -> Self:
        """Keep the emission from `before` for the activities that adaptation has not `seen`."""
        adapted = seen.cpu() if before.adapted is None else before.adapted | seen.cpu()
        general = before.emission if before.general is None else before.general
        needed = not (adapted | self.excluded).all()
        return replace(self, adapted=adapted, general=copy.deepcopy(general) if needed else None)

    def parameters_in(self, groups: Iterable[str]) -> list[nn.Parameter]:
        """Return the trainable parameters in the named groups, of which there must be some."""
        chosen = [
            parameter
            for part, endings in map(PARAMETER_GROUPS.__getitem__, groups)
            if (module := getattr(self, part)) is not None
            for name, parameter in module.named_parameters()
            if name.endswith(endings) and parameter.requires_grad and parameter.numel()
        ]
        if not chosen:
            raise InputError(
                f"a model with {type(self.emission).__name__} emissions has no parameters in "
                f"{', '.join(groups)}"
            )
        return chosen

    def fuse(self, emission_scores: Tensor, features: Tensor) -> Tensor:
        """Compute the model's scores [window, state], given the unscaled ones of its emission."""
        scores = self.emission_scale * emission_scores
        for member, weight in self.classifiers.items():
            scores = scores + weight * log_scores(member, features, None, self.graph.n_states)
        if self.class_weights is not None:
            scores = scores + self.class_weights.log().to(scores)[self.graph.owner]
        return scores
