"""Class weights: those that a user gives at prediction, and the one for a stated sensitivity."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm.data import Windows, activity_index
from harhmm.models import HMM
from harhmm.training import score_windows, trellis_of

_MAX_LOG_WEIGHT, _BISECTIONS = math.log(1e6), 14


def log_class_weights(weights: Mapping[str, float], activities: Sequence[str]) -> Tensor:
    """Check factors by name, and return their logs [activity], with 0 for those left out."""
    if not isinstance(weights, Mapping):
        raise InputError('class_weights must be numbers by name, as {"freeze": 5}')
    logs = torch.zeros(len(activities), dtype=torch.float64)
    for name, weight in weights.items():
        if not (isinstance(weight, int | float | np.number) and 0 < float(weight) < math.inf):
            raise InputError(f"class_weights: {name} needs a finite number above 0, not {weight!r}")
        logs[activity_index(name, activities, "activity in class_weights")] = math.log(weight)
    return logs


def weight_for_sensitivity(
    hmm: HMM, validation: Sequence[Windows], activity: int, percent: float
) -> tuple[float, float, float]:
    """Bisect for the least class weight that finds this share of an activity's windows.

    Returns:
        The weight, and the sensitivity and specificity that it gives, in percent.
    """
    scores = torch.cat([score_windows(hmm, w.features, w.lengths) for w in validation])
    lengths = np.concatenate([windows.lengths for windows in validation])
    labels = np.concatenate([np.where(w.labelled, w.labels, -1) for w in validation])
    is_target, is_other = labels == activity, (labels >= 0) & (labels != activity)
    name = validation[0].activities[activity]
    if not (is_target.any() and is_other.any()):
        raise InputError(
            f"model.sensitivity needs validation windows of {name} and of another activity; "
            "raise model.validation, or name model.validation_subjects"
        )

    def rates(log_weight: float) -> tuple[float, float]:
        weighted = scores + log_weight * (hmm.transitions.owner == activity)
        answers = trellis_of(hmm.transitions, weighted, lengths).decode(hmm.decoder)[0]
        alarms = answers.cpu().numpy() == activity
        return 100 * float(alarms[is_target].mean()), 100 * float(1 - alarms[is_other].mean())

    low, high = -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if rates(middle)[0] >= percent else (middle, high)
    sensitivity, specificity = rates(high)
    if sensitivity < percent:
        warnings.warn(
            f"even the greatest class weight finds only {sensitivity:.1f}% of {name}", stacklevel=1
        )
    return math.exp(high), sensitivity, specificity
