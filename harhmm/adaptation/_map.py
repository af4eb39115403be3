"""Maximum a posteriori adaptation to labelled windows."""

from collections.abc import Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._windows import Windows
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.emissions._base import Statistics, accumulate, wide
from harhmm.models import _objectives
from harhmm.models._activity import FEWEST_LABELLED, ActivityModel, Batch
from harhmm.models._recursive import gaussians_of
from harhmm.training._batches import Batches
from harhmm.training._recipe import Recipe

_ALIGNMENTS = 3
# Beside the means, a step of 0.1 in a parameter costs as much as one deviation.
_OTHER_PRIOR = 100.0


def is_gaussian(model: ActivityModel) -> bool:
    """Whether the closed form applies."""
    return isinstance(model.emission, Gaussian | GaussianMixture)


@torch.no_grad()
def move_means(
    model: ActivityModel, general: ActivityModel, statistics: Statistics, settings: AdaptSettings
) -> None:
    """mean = (prior_weight * centre + sum of occupancy * x) / (prior_weight + sum of occupancy).

    The centre is the general mean. With `shift_weight` it first moves by a shift that all states
    share, whose own prior counts for so many windows.
    """
    centres = wide(gaussians_of(general, "the closed form").offsets)
    counts, sums, weight = statistics["counts"], statistics["sums"], settings.prior_weight
    if settings.shift_weight is not None:
        trust = weight / (weight + counts)
        pull = (trust * (sums - counts * centres)).sum(0)
        centres = centres + pull / (settings.shift_weight + (trust * counts).sum(0))
    gaussians_of(model, "the closed form").offsets.copy_(
        (weight * centres + sums) / (weight + counts)
    )


def _closed_form(
    general: ActivityModel, batches: Iterable[Batch], settings: AdaptSettings
) -> ActivityModel:
    model = general.clone()
    for _ in range(_ALIGNMENTS):
        total = Statistics()
        for batch in batches:
            total = accumulate(total, model.statistics(batch, unlabelled_weight=0))
        move_means(model, general, total, settings)
    return model


def _prior(weight: float, model: ActivityModel, general: ActivityModel) -> Tensor:
    """-log prior: for a Gaussian's mean, that of `weight` windows at the general mean."""
    means = gaussians_of(model, "") if is_gaussian(model) else None
    pairs = zip(model.parameters(), general.parameters(), strict=True)
    moved = [
        (new - old).square().sum()
        for new, old in pairs
        if new.requires_grad and (means is None or new is not means.offsets)
    ]
    total = 0.5 * _OTHER_PRIOR * sum(moved, torch.zeros(()))
    return weight * (total if means is None else total + means.distance(gaussians_of(general, "")))


def _fine_tuned(
    general: ActivityModel, batches: Batches, settings: AdaptSettings, recipe: Recipe, seed: int
) -> ActivityModel:
    from harhmm.training._runner import Runner
    from harhmm.training._stage import Data, Descent, Stage

    gaussian, model = is_gaussian(general), general.clone()
    discriminative = settings.objective == "mmie" or (
        settings.objective == "auto" and (recipe.mmie.epochs > 0 or not gaussian)
    )
    scale = recipe.mmie.emission_scale if discriminative else 1.0
    mmie = partial(_objectives.mmie, scale=scale, boost=recipe.mmie.boost)
    groups, rate = settings.parameters, settings.learning_rate
    if groups == ["means"] and not gaussian:
        groups = ["emission"]
    if groups != ["means"]:
        rate = min(rate, recipe.mmie.learning_rate)
    descent = Descent(
        mmie if discriminative else _objectives.likelihood,
        partial(_prior, settings.prior_weight * scale * (1 if gaussian else 1 / _OTHER_PRIOR)),
        groups,
        rate,
        anneal=True,
    )
    Runner().run(Stage(model, descent, Data(batches), settings.epochs, seed), "adapt")
    return model


def with_labels(
    general: ActivityModel,
    corpus: Sequence[Windows],
    settings: AdaptSettings,
    recipe: Recipe,
    seed: int,
    fewest: int = FEWEST_LABELLED,
) -> ActivityModel:
    """The closed form where it applies and is wanted; else fine-tuning through Lightning."""
    labelled = [windows.only(windows.labelled) for windows in corpus]
    batches = Batches(labelled, recipe.piece_windows, recipe.batch_windows)
    start = general.unanchored()
    if (
        settings.solver == "closed_form"
        and settings.parameters == ["means"]
        and settings.objective != "mmie"
        and is_gaussian(general)
    ):
        model = _closed_form(start, batches, settings)
    else:
        model = _fine_tuned(start, batches, settings, recipe, seed)
    labels = torch.cat([torch.from_numpy(windows.labels[windows.labelled]) for windows in corpus])
    return model.anchor(general, labels.bincount(minlength=len(model.adapted)) >= fewest)
