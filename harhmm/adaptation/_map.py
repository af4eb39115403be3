"""Maximum a posteriori adaptation to labelled windows."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import torch

from harhmm.adaptation._settings import AdaptSettings
from harhmm.data._windows import Windows
from harhmm.emissions import Gaussian, GaussianMixture
from harhmm.emissions._base import Statistics, accumulate, to_float64
from harhmm.models._activity import ActivityModel, Batch
from harhmm.models._anchoring import FEWEST_LABELLED
from harhmm.models._recursive import gaussians_of
from harhmm.objectives import LikelihoodLoss, MAPPrior, MMIELoss
from harhmm.training._batches import Batches
from harhmm.training._recipe import Recipe

if TYPE_CHECKING:
    from harhmm.training._runner import Runner

_ALIGNMENTS = 3
_MEANS_RATE = 0.05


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
    centres = to_float64(gaussians_of(general, "the closed form").offsets)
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
            data = batch.to(model._device).sequences()
            total = accumulate(total, model._statistics(data, unlabelled_weight=0))
        move_means(model, general, total, settings)
    return model


def _fine_tuned(
    general: ActivityModel,
    batches: Batches,
    settings: AdaptSettings,
    recipe: Recipe,
    seed: int,
    runner: "Runner | None",
) -> ActivityModel:
    from harhmm.training import HMMModule
    from harhmm.training._runner import Runner
    from harhmm.training._stage import Stage

    gaussian, model = is_gaussian(general), general.clone()
    discriminative = settings.objective == "mmie" or (
        settings.objective == "auto" and (recipe.mmie.epochs > 0 or not gaussian)
    )
    mmie = MMIELoss(recipe.mmie.emission_scale, recipe.mmie.boost)
    objective = mmie if discriminative else LikelihoodLoss()
    groups = (
        ["emission"] if settings.parameters == ["means"] and not gaussian else settings.parameters
    )
    usual_rate = _MEANS_RATE if groups == ["means"] else min(_MEANS_RATE, recipe.mmie.learning_rate)
    shift = settings.shift_weight if gaussian else None
    prior = MAPPrior(
        model,
        settings.prior_weight * objective.scale,
        shift_weight=shift and shift * objective.scale,
    )
    rate = settings.learning_rate or usual_rate
    module = HMMModule(model, objective, prior, learning_rate=rate, n_labelled=batches.n_labelled)
    stage = Stage(module, batches, settings.epochs, seed, groups=groups, anneal=True)
    (runner or Runner(device=general._device)).run(stage, "adapt")
    return model.to(general._device)


def with_labels(
    general: ActivityModel,
    corpus: Sequence[Windows],
    settings: AdaptSettings,
    recipe: Recipe,
    seed: int,
    runner: "Runner | None" = None,
    fewest: int = FEWEST_LABELLED,
) -> ActivityModel:
    """The closed form where it applies and is wanted; else fine-tuning through Lightning."""
    labelled = [windows.only(windows.labelled) for windows in corpus]
    batches = Batches(labelled, recipe.piece_windows, recipe.batch_windows)
    start = general.unanchored()
    if settings.is_closed_form(is_gaussian(general)):
        model = _closed_form(start, batches, settings)
    else:
        model = _fine_tuned(start, batches, settings, recipe, seed, runner)
    labels = torch.cat([torch.from_numpy(windows.labels[windows.labelled]) for windows in corpus])
    return model.anchor(general, labels.bincount(minlength=len(model.adapted)) >= fewest)
