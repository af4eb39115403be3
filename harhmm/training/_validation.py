"""Set data aside from the training subjects, and measure and calibrate a model on it."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm.data._windows import Windows, activities_in, natural_order
from harhmm.models._activity import ActivityModel, Batch

_BLOCK_WINDOWS = 20


def split(
    corpus: Sequence[Windows], share: float, seed: int
) -> tuple[list[Windows], list[Windows]] | None:
    """Training and validation data, or None if nothing can be spared.

    Whole subjects are set aside. With fewer than three, or if that would take all of an activity,
    blocks of time are.
    """
    if share == 0:
        return None
    random = np.random.default_rng(seed)
    everything = activities_in(corpus)
    subjects = natural_order(windows.subject for windows in corpus if windows.labelled.any())
    for _ in range(5 if len(subjects) >= 3 else 0):
        aside = random.choice(subjects, max(1, round(share * len(subjects))), replace=False)
        rest = [windows for windows in corpus if windows.subject not in aside]
        if len(activities_in(rest)) == len(everything):
            return rest, [windows for windows in corpus if windows.subject in aside]
    period = round(1 / share)
    masks = [
        (np.arange(len(w)) // _BLOCK_WINDOWS + random.integers(period)) % period == 0
        for w in corpus
    ]
    rest = [windows.only(~mask) for windows, mask in zip(corpus, masks, strict=True)]
    held = [windows.only(mask) for windows, mask in zip(corpus, masks, strict=True)]
    usable = len(activities_in(rest)) == len(everything) and activities_in(held)
    return (rest, held) if usable else None


@torch.no_grad()
def outcomes(model: ActivityModel, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """For labelled windows: whether the answer is right, its posterior, and that of the truth."""
    batch, lengths = batch.to(model._device), batch.lengths.to(model._device)
    answers, posteriors = model.decode_scores(model(batch.features, lengths), lengths)
    known = batch.labels >= 0
    answered, true = posteriors[known].gather(1, torch.stack([answers, batch.labels], 1)[known]).T
    return answers[known] == batch.labels[known], answered, true


def calibrate(model: ActivityModel, batches: Iterable[Batch]) -> Tensor:
    """Platt's slope and intercept for `ActivityModel.calibration`, by Newton's method."""
    right, posterior, _ = (
        torch.cat(parts) for parts in zip(*(outcomes(model, b) for b in batches), strict=True)
    )
    inputs = torch.stack([posterior.logit(1e-6), torch.ones_like(posterior)], 1).double()
    # Softened targets and a small ridge keep the fit finite when every answer is right.
    hits, misses = right.sum(), (~right).sum()
    targets = torch.where(right, (hits + 1) / (hits + 2), 1 / (misses + 2)).double()
    weights = inputs.new_zeros(2)
    ridge = torch.diag(torch.tensor([1.0, 0.01])).to(inputs)
    for _ in range(30):
        chance = (inputs @ weights).sigmoid()
        curvature = inputs.T @ (inputs * (chance * (1 - chance))[:, None]) + ridge
        weights -= torch.linalg.solve(curvature, inputs.T @ (chance - targets) + ridge @ weights)
        weights[0].clamp_(min=0)
    return weights.float()
