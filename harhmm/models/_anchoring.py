"""What an adapted model remembers of the general one, so that adaptation does no harm.

Adapted states fit everything that the wearer does better than general ones do, and would take over
the activities that adaptation has not seen. So whether a window belongs to the adapted activities
at all stays the general emission's decision, and the adapted one only chooses among them.
"""

import torch
from torch import Tensor

# An activity counts as adapted from so many windows: with their labels, or with the model's own.
FEWEST_LABELLED, FEWEST_GUESSED = 3, 10


def anchored(scores: Tensor, general: Tensor, adapted_states: Tensor) -> Tensor:
    """Combine the adapted and the general scores [window, state]; `adapted_states` is [state]."""
    adapted_best, general_best = (
        own.masked_fill(~adapted_states, -torch.inf).amax(1, keepdim=True)
        for own in (scores, general)
    )
    return (scores + (general_best - adapted_best).nan_to_num(0.0)).where(adapted_states, general)
