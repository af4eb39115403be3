"""What gradient training minimises. Each objective is a sum over a batch."""

from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from harhmm.models._activity import ActivityModel, Batch
from harhmm.models._ragged import Ragged


class Objective(Protocol):
    """A loss, summed over a batch."""

    def __call__(self, model: ActivityModel, batch: Batch) -> Tensor: ...


def likelihood(model: ActivityModel, batch: Batch) -> Tensor:
    """-log p(features, labels): the sum over the paths that agree with the labels."""
    scores = model(batch.features).masked_fill(model.contradicts(batch.labels), -torch.inf)
    return -Ragged(batch.lengths).log_likelihood(scores, *model.chain()).sum()


@lru_cache(1)
def _noise_table(width: int, device: torch.device) -> Tensor:
    return torch.randn(8191, width, generator=torch.Generator().manual_seed(0)).to(device)


def mmie(
    model: ActivityModel, batch: Batch, scale: float = 1.0, boost: float = 0.0, noise: float = 0.0
) -> Tensor:
    """-log p(labels | features), exactly: all paths against those that agree with the labels.

    `scale` multiplies the log emissions. `boost` is added to each wrong state's, so that windows
    which are right by a small margin still have a gradient. `noise` is the deviation of Gaussian
    noise on the projected features: they were fitted to these very windows, and new wearers'
    scatter more.
    """
    projected = model.projection(batch.features)
    if noise:
        table = _noise_table(projected.shape[1], projected.device)
        projected = projected + noise * table[batch.draws % len(table)]
    scores = scale * model.emit(projected)
    wrong = model.contradicts(batch.labels)
    # Both sums lose the same amount, and their difference keeps its precision.
    scores = scores - scores.detach().amax(1, keepdim=True)
    both = torch.cat([scores + boost * wrong, scores.masked_fill(wrong, -torch.inf)])
    every, agreeing = Ragged(batch.lengths.repeat(2)).log_likelihood(both, *model.chain()).chunk(2)
    return (every - agreeing).sum()
