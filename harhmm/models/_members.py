"""The members of a recognizer's HMM, which training and adaptation change in place.

HMM(emission=WeightedSum(
        "emission": Projected(emission, projection),    # after adaptation, a BackOff within
        "network": Projected(PerActivity(network), scaling),
        "head": Projected(PerActivity(head), columns),  # reads the encoder's outputs
        "bias": Bias(class weights),
    ),
    transitions=graph,                                  # or Durations(graph)
    encoder=ByWindow(encoder))

Only "emission" is always there, and a user may add any others.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._torch.devices import dtype_of
from harhmm.emissions import BackOff, Bias, Projected, WeightedSum, log_scores
from harhmm.models._hmm import HMM
from harhmm.transitions import Transitions

# Beside these, each member's name is a group of parameters.
EMISSION_GROUPS = ("means", "covariances", "emission", "projection", "transitions")
_ENDINGS = {"means": ("offsets",), "covariances": ("log_scales", "lower")}


def recognizer_hmm(
    emission: nn.Module, projection: nn.Module, graph: Transitions, **options: Any
) -> HMM:
    """Build such an HMM with its first member, in evaluation mode. `options` are those of `HMM`."""
    fusion = WeightedSum([Projected(emission, projection)], names=["emission"])
    hmm = HMM(graph.n_states, fusion, transitions=graph, **options)
    return hmm.to(hmm.device, dtype_of(graph)).eval()


def members_of(hmm: HMM) -> WeightedSum:
    """Return the model's `WeightedSum`."""
    members = hmm.emission
    if not (isinstance(members, WeightedSum) and "emission" in members):
        raise InputError('a recognizer\'s HMM must keep its WeightedSum, with a member "emission"')
    if not isinstance(members["emission"], Projected):
        raise InputError('the member "emission" of a recognizer must be a Projected')
    return members


def projection_of(hmm: HMM) -> Any:
    """Return the projection within the member "emission"."""
    return members_of(hmm)["emission"].projection


def back_off_of(hmm: HMM) -> BackOff | None:
    """Return the `BackOff` within the member "emission", if the model has been adapted."""
    emission = members_of(hmm)["emission"].emission
    return emission if isinstance(emission, BackOff) else None


def emission_of(hmm: HMM) -> nn.Module:
    """Return what the member "emission" wraps, such as its Gaussians; if adapted, the new ones."""
    back_off = back_off_of(hmm)
    return members_of(hmm)["emission"].emission if back_off is None else back_off.adapted


def set_emission(hmm: HMM, emission: nn.Module) -> None:
    """Put another module behind the projection, in place of the emission and any `BackOff`."""
    members_of(hmm)["emission"] = Projected(emission, projection_of(hmm))


def classifiers_of(hmm: HMM) -> list[str]:
    """Name the members that score the windows beside the emission."""
    return [name for name in members_of(hmm).names if name not in ("emission", "bias")]


def class_weights_of(hmm: HMM) -> Tensor:
    """Return the factor on each activity's odds, on the CPU; 0 for one that is never answered."""
    members = members_of(hmm)
    if "bias" not in members:
        return torch.ones(hmm.transitions.n_labels, dtype=torch.float64)
    if not isinstance(members["bias"], Bias):
        raise InputError('the member "bias" of a recognizer must be a Bias')
    logs: Tensor = members.weight_of("bias") * members["bias"].log_weights.cpu().double()
    return logs.exp()[hmm.transitions.membership().cpu().argmax(0)]


def set_class_weights(hmm: HMM, weights: Tensor | None) -> None:
    """Replace the member "bias" by these factors [activity], or by none."""
    members = members_of(hmm)
    if weights is not None:
        members["bias"] = Bias(weights[hmm.transitions.owner.cpu()])
        members.set_weight("bias", 1.0)
    elif "bias" in members:
        del members["bias"]


def emission_hmm(hmm: HMM, projected: bool = False) -> HMM:
    """Build the HMM of the unscaled emission alone; if `projected`, for projected features."""
    return HMM(
        hmm.n_states,
        Projected(emission_of(hmm)),
        transitions=hmm.transitions.over_states(),
        projection=None if projected else projection_of(hmm),
        decoder=hmm.decoder,
    )


def members_hmm(hmm: HMM, names: Sequence[str]) -> HMM:
    """Build the HMM of some members, with frozen weights, for windows that are encoded already."""
    members = members_of(hmm).select(names)
    members.log_weights.requires_grad_(False)
    return HMM(hmm.n_states, members, transitions=hmm.transitions, decoder=hmm.decoder).eval()


def unbiased_hmm(hmm: HMM) -> HMM:
    """Build the HMM of all members but the class weights, which training would learn to cancel."""
    return members_hmm(hmm, [name for name in members_of(hmm).names if name != "bias"])


def scores_with_emission(hmm: HMM, emission_scores: Tensor, features: Tensor) -> Tensor:
    """Compute the model's scores [window, state], given the unscaled ones of its emission."""
    members = members_of(hmm)

    def score(member: nn.Module, inputs: Tensor) -> Tensor:
        if member is members["emission"]:
            return emission_scores
        return log_scores(member, inputs, None, hmm.n_states)

    return members.combine(features, score)


def require_groups(key: str, groups: Iterable[str], members: Iterable[str] = ()) -> None:
    """Check a list of parameter groups, which stands under the configuration key `key`."""
    for group in groups or [""]:
        require_choice(f"group in {key}", group, dict.fromkeys([*EMISSION_GROUPS, *members]))


def parameters_in(hmm: HMM, groups: Sequence[str]) -> list[nn.Parameter]:
    """Return the trainable parameters in the named groups, of which there must be some."""
    members, emission = members_of(hmm), emission_of(hmm)
    modules: dict[str, Any] = {name: members[name] for name in members.names} | {
        **dict.fromkeys(("means", "covariances", "emission"), emission),
        "projection": projection_of(hmm),
        "transitions": hmm.transitions.over_states(),
        "encoder": hmm.encoder,
    }
    chosen = [
        parameter
        for group in groups
        if modules.get(group) is not None
        for name, parameter in modules[group].named_parameters()
        if name.endswith(_ENDINGS.get(group, "")) and parameter.requires_grad and parameter.numel()
    ]
    if not chosen:
        raise InputError(
            f"a model with {type(emission).__name__} emissions has no parameters in "
            f"{', '.join(groups)}"
        )
    return chosen
