"""Maximum a posteriori (MAP) adaptation to labelled windows."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import nn

from harhmm._devices import to_float64
from harhmm.adaptation._base import Adaptation, is_gaussian
from harhmm.adaptation._recursive import gaussians_of
from harhmm.adaptation._settings import MIN_LABELLED, AdaptSettings
from harhmm.adaptation._splits import Split, split_bouts
from harhmm.data import Windows
from harhmm.emissions import Statistics, accumulate
from harhmm.models import ActivityParts, training_only
from harhmm.objectives import LikelihoodLoss, MAPPrior, MMIELoss
from harhmm.training import PieceBatches

if TYPE_CHECKING:
    from harhmm.training import Runner

_EM_ITERATIONS = 3
_MEANS_RATE = 0.05
# The most by which adaptation multiplies the weights of the emission and of the networks.
_EMISSION_FACTOR, _NETWORK_FACTOR = 8.0, 0.5


@torch.no_grad()
def update_means(
    emission: nn.Module, general: nn.Module, statistics: Statistics, settings: AdaptSettings
) -> None:
    """Set mean = (prior_weight * centre + sum of occupancy * x) / (prior_weight + occupancy).

    The centre is the general mean. With `shift_weight` it is first moved by a shift that all states
    share, whose own prior counts for so many windows.
    """
    centres = to_float64(gaussians_of(general, "the closed form").offsets)
    counts, sums, weight = statistics["counts"], statistics["sums"], settings.prior_weight
    if settings.shift_weight is not None:
        prior_share = weight / (weight + counts)
        residual = (prior_share * (sums - counts * centres)).sum(0)
        centres = centres + residual / (settings.shift_weight + (prior_share * counts).sum(0))
    means = (weight * centres + sums) / (weight + counts)
    gaussians_of(emission, "the closed form").offsets.copy_(means)


def _has_closed_form(settings: AdaptSettings, emission: nn.Module) -> bool:
    wanted = settings.solver == "closed_form" and settings.objective != "mmie"
    return is_gaussian(emission) and wanted and settings.parameters == ["means"]


def _label_counts(corpus: Sequence[Windows], n_labels: int) -> torch.Tensor:
    labels = np.concatenate([windows.labels[windows.labelled] for windows in corpus])
    return torch.from_numpy(labels).bincount(minlength=n_labels)


class MAPAdaptation(Adaptation):
    """Moves Gaussian means in closed form, or fine-tunes any parameters under a prior."""

    keys = frozenset(
        [
            "fraction",
            "prior_weight",
            "shift_weight",
            "solver",
            "objective",
            "parameters",
            "epochs",
            "learning_rate",
        ]
    )
    needs_labels = True

    @classmethod
    def _keys_read(cls, settings: AdaptSettings, emission: nn.Module) -> frozenset[str]:
        keys = super()._keys_read(settings, emission)
        return keys - {"epochs", "learning_rate"} if _has_closed_form(settings, emission) else keys

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return split_bouts(corpus, self.fraction, seed)

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> ActivityParts:
        # New labels bring back an activity that a community model had dropped.
        counts = _label_counts(corpus, len(self.activities))
        general = self.general.excluding(self.general.excluded & (counts == 0))
        parts = self._fit(general, corpus, MIN_LABELLED, runner)
        was_complete = general.adapted is not None and general.general is None
        moved = self.settings.parameters != ["transitions"]
        if was_complete or parts.general is not None or not (moved and parts.classifiers):
            return parts
        # The networks stay subject-independent, and at their full weight would overrule the wearer.
        fewest = float(counts[~parts.excluded].min())
        share = fewest / (fewest + self.settings.prior_weight)
        return replace(
            parts,
            emission_scale=parts.emission_scale * _EMISSION_FACTOR**share,
            network_weight=parts.network_weight * _NETWORK_FACTOR**share,
            head_weight=parts.head_weight * _NETWORK_FACTOR**share,
        )

    def _fit(
        self, general: ActivityParts, corpus: list[Windows], enough: int, runner: "Runner | None"
    ) -> ActivityParts:
        """Adapt to the labelled windows. Activities with fewer than `enough` of them back off."""
        labelled = [windows.only(windows.labelled) for windows in corpus]
        batches = PieceBatches(labelled, self.recipe.piece_windows, self.recipe.batch_windows)
        parts = general.for_adaptation()
        if _has_closed_form(self.settings, parts.emission):
            self._solve(parts, batches)
        else:
            self._fine_tune(parts, batches, runner)
        return parts.backing_off_to(general, _label_counts(corpus, len(self.activities)) >= enough)

    def _solve(self, parts: ActivityParts, batches: PieceBatches) -> None:
        hmm = parts.emission_hmm()
        for _ in range(_EM_ITERATIONS):
            total = Statistics()
            for x, labels, lengths in batches:
                total = accumulate(total, hmm.e_step(x, lengths, labels, unlabelled_weight=0))
            # `Projected` numbers the statistics of its one member.
            statistics = {name.removeprefix("0."): value for name, value in total.items()}
            update_means(parts.emission, self.general.emission, statistics, self.settings)

    def _fine_tune(
        self, parts: ActivityParts, batches: PieceBatches, runner: "Runner | None"
    ) -> None:
        from harhmm.training import BatchesDataModule, Fit, HMMModule, Runner

        settings, mmie, gaussian = self.settings, self.recipe.mmie, is_gaussian(parts.emission)
        discriminative = settings.objective == "mmie" or (
            settings.objective == "auto" and (mmie.epochs > 0 or not gaussian)
        )
        objective = (
            MMIELoss(mmie.emission_scale, mmie.boost) if discriminative else LikelihoodLoss()
        )
        groups = settings.parameters
        groups = ["emission"] if groups == ["means"] and not gaussian else groups
        default_rate = _MEANS_RATE if groups == ["means"] else min(_MEANS_RATE, mmie.learning_rate)
        hmm, shift, device = parts.emission_hmm(), settings.shift_weight, parts.device
        prior = MAPPrior(
            hmm,
            settings.prior_weight * objective.scale,
            shift_weight=shift * objective.scale if shift and gaussian else None,
        )
        runner = runner or Runner(device=device)
        epochs = runner.capped(settings.epochs)
        module = HMMModule(
            hmm,
            objective,
            prior,
            learning_rate=settings.learning_rate or default_rate,
            scheduler=partial(torch.optim.lr_scheduler.PolynomialLR, total_iters=epochs, power=2),
            n_labelled=batches.n_labelled,
        )
        with training_only(hmm, parts.parameters_in(groups)):
            runner.fit(Fit(module, BatchesDataModule(batches), hmm, epochs), "adapt", self.seed)
        hmm.to(device)
