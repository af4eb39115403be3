"""Which activities an adapted model covers: those it has seen, and those it never answers."""

import copy

import torch
from torch import Tensor

from harhmm.emissions import BackOff
from harhmm.models import (
    HMM,
    back_off_of,
    class_weights_of,
    emission_of,
    set_class_weights,
    set_emission,
)


def adapted_activities(hmm: HMM) -> Tensor:
    """Return [activity], True for those that adaptation has seen."""
    first_states = hmm.transitions.membership().cpu().argmax(0)
    if (back_off := back_off_of(hmm)) is None:
        return torch.zeros_like(first_states, dtype=torch.bool)
    return back_off.states.cpu()[first_states]


def excluded_activities(hmm: HMM) -> Tensor:
    """Return [activity], True for those that the model never answers."""
    return class_weights_of(hmm) == 0


def exclude(hmm: HMM, excluded: Tensor) -> None:
    """Rule out these activities [activity], and allow all others."""
    weights = class_weights_of(hmm)
    weights = weights.masked_fill(weights == 0, 1).masked_fill(excluded.cpu(), 0)
    set_class_weights(hmm, None if (weights == 1).all() else weights)


def general_emission(hmm: HMM) -> torch.nn.Module:
    """Return the subject-independent emission if the model has kept it, or else its own."""
    back_off = back_off_of(hmm)
    return emission_of(hmm) if back_off is None or back_off.general is None else back_off.general


def back_off_to(hmm: HMM, before: HMM, seen: Tensor) -> None:
    """Keep the emission from `before` for the activities that adaptation has not `seen`."""
    adapted = adapted_activities(before) | seen.cpu()
    is_complete = (adapted | excluded_activities(hmm)).all()
    general = None if is_complete else copy.deepcopy(general_emission(before))
    set_emission(hmm, BackOff(emission_of(hmm), general, adapted[hmm.transitions.owner.cpu()]))
