"""Maximum a posteriori (MAP) adaptation to labelled windows."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import nn

from harhmm._torch.devices import to_float64
from harhmm._types import Array
from harhmm.adaptation._base import Adaptation, Split, first_share, is_gaussian, split_bouts
from harhmm.adaptation._classifiers import correct_members
from harhmm.adaptation._coverage import back_off_to, exclude, excluded_activities
from harhmm.adaptation._recursive import gaussians_of
from harhmm.adaptation._settings import MIN_DECODED, MIN_LABELLED, AdaptSettings
from harhmm.data import UNLABELLED, Windows, per_recording
from harhmm.emissions import Statistics, accumulate
from harhmm.models import (
    EMISSION_GROUPS,
    HMM,
    classifiers_of,
    emission_hmm,
    emission_of,
    parameters_in,
    set_emission,
    training_only,
    unbiased_hmm,
)
from harhmm.objectives import LikelihoodLoss, MAPPrior, MMIELoss
from harhmm.training import PieceBatches, score_windows, trellis_of

if TYPE_CHECKING:
    from harhmm.training import Runner

_EM_ITERATIONS = 3
_MEANS_RATE = 0.05
_FOLDS = 3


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


def _by_closed_form(settings: AdaptSettings) -> bool:
    return settings.solver == "closed_form" and settings.objective != "mmie"


def _named_groups(settings: AdaptSettings) -> list[str]:
    return ["head" if group == "encoder" else group for group in settings.parameters]


def _own_groups(settings: AdaptSettings) -> list[str]:
    """List the groups of parameters that change themselves, and not by a `KernelCorrection`."""
    if settings.parameters == ["auto"]:
        return ["means"]
    groups = _named_groups(settings)
    return [g for g in groups if g in EMISSION_GROUPS] if _by_closed_form(settings) else groups


def _has_closed_form(settings: AdaptSettings, emission: nn.Module) -> bool:
    groups = _own_groups(settings)
    return not groups or (
        groups == ["means"] and is_gaussian(emission) and _by_closed_form(settings)
    )


def _label_counts(corpus: Sequence[Windows], n_labels: int) -> torch.Tensor:
    labels = np.concatenate([windows.labels[windows.labelled] for windows in corpus])
    return torch.from_numpy(labels).bincount(minlength=n_labels)


class MAPAdaptation(Adaptation):
    """Moves Gaussian means and classifiers' scores in closed form, or fine-tunes under a prior."""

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
        if not _own_groups(settings):
            keys -= {"shift_weight", "objective"}
        return keys - {"epochs", "learning_rate"} if _has_closed_form(settings, emission) else keys

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return split_bouts(corpus, self.fraction, seed)

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        # New labels bring back an activity that a community model had dropped.
        counts = _label_counts(corpus, len(self.activities))
        general = copy.deepcopy(self.general)
        exclude(general, excluded_activities(general) & (counts == 0))
        return self._fit(general, corpus, MIN_LABELLED, runner)

    def _corrected_members(self) -> list[str]:
        members = classifiers_of(self.general)
        if self.settings.parameters == ["auto"]:
            return [] if self.ignores_labels else members
        named = set(_named_groups(self.settings)) - set(_own_groups(self.settings))
        return [name for name in members if name in named]

    def _fit(
        self, general: HMM, corpus: list[Windows], enough: int, runner: "Runner | None"
    ) -> HMM:
        """Adapt to the labelled windows. Activities with fewer than `enough` of them back off."""
        model = copy.deepcopy(general)
        if _own_groups(self.settings):
            labelled = [windows.only(windows.labelled) for windows in corpus]
            batches = PieceBatches(labelled, self.recipe.piece_windows, self.recipe.batch_windows)
            set_emission(model, emission_of(model))  # the back-off returns at the end
            if _has_closed_form(self.settings, emission_of(model)):
                self._solve(model, batches)
            else:
                self._fine_tune(model, batches, runner)
            back_off_to(model, general, _label_counts(corpus, len(self.activities)) >= enough)
        if members := self._corrected_members():
            correct_members(model, members, corpus, self.settings.prior_weight, self.seed)
        return model

    def _solve(self, model: HMM, batches: PieceBatches) -> None:
        hmm = emission_hmm(model)
        for _ in range(_EM_ITERATIONS):
            total = Statistics()
            for x, labels, lengths in batches:
                total = accumulate(total, hmm.e_step(x, lengths, labels, unlabelled_weight=0))
            # `Projected` numbers the statistics of its one member.
            statistics = {name.removeprefix("0."): value for name, value in total.items()}
            update_means(emission_of(model), emission_of(self.general), statistics, self.settings)

    def _fine_tune(self, model: HMM, batches: PieceBatches, runner: "Runner | None") -> None:
        from harhmm.training import BatchesDataModule, Fit, HMMModule, Runner

        settings, mmie, gaussian = self.settings, self.recipe.mmie, is_gaussian(emission_of(model))
        groups = _own_groups(settings)
        on_the_sum = not set(groups) <= set(EMISSION_GROUPS)
        discriminative = settings.objective == "mmie" or (
            settings.objective == "auto" and (mmie.epochs > 0 or on_the_sum or not gaussian)
        )
        scale = 1.0 if on_the_sum else mmie.emission_scale  # the sum has its weights
        objective = MMIELoss(scale, mmie.boost) if discriminative else LikelihoodLoss()
        groups = ["emission"] if groups == ["means"] and not gaussian else groups
        default_rate = _MEANS_RATE if groups == ["means"] else min(_MEANS_RATE, mmie.learning_rate)
        hmm = unbiased_hmm(model) if on_the_sum else emission_hmm(model)
        shift, device = settings.shift_weight, model.device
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
        with training_only(hmm, parameters_in(model, groups)):
            runner.fit(Fit(module, BatchesDataModule(batches), hmm, epochs), "adapt", self.seed)
        hmm.to(device)


if TYPE_CHECKING:
    from harhmm.training import Runner


def _folds(answers: Array) -> Array:
    """Deal each activity's bouts to the folds in turn, and return each window's fold."""
    folds = np.zeros_like(answers)
    opens = np.diff(answers, prepend=-1) != 0
    for activity in np.unique(answers):
        folds[answers == activity] = opens[answers == activity].cumsum() % _FOLDS
    return folds


class UnsupervisedAdaptation(MAPAdaptation):
    """MAP adaptation on the model's own confident decoding.

    Adapted to its own mistakes, a model would only confirm them. So the decoded bouts are dealt
    into folds, and each fold is decoded anew by a model that was adapted on the other folds alone.
    The subject-independent model keeps half of the weight, since a wearer need not do an activity
    the same way twice.
    """

    keys = MAPAdaptation.keys | {"min_confidence", "rounds"}
    needs_labels, ignores_labels, scores_all_windows = False, True, True

    def _split(self, corpus: list[Windows], seed: int) -> Split:
        return first_share(corpus, self.fraction), corpus

    def _adapt(self, corpus: list[Windows], runner: "Runner | None") -> HMM:
        visible = np.concatenate([windows.visible for windows in corpus])
        lengths = np.concatenate([windows.lengths for windows in corpus])

        def adapted(posteriors: Array, usable: Array | bool) -> HMM:
            confident = visible & usable & (posteriors.max(1) >= self.settings.min_confidence)
            if not confident.any():
                return copy.deepcopy(self.general)
            labels = per_recording(corpus, np.where(confident, posteriors.argmax(1), UNLABELLED))
            decoded = [replace(windows, labels=guesses) for windows, guesses in labels]
            return self._fit(self.general, decoded, MIN_DECODED, runner)

        def scores(hmm: HMM) -> torch.Tensor:
            return torch.cat([score_windows(hmm, w.features, w.lengths) for w in corpus])

        def posteriors_under(adapted_scores: torch.Tensor) -> Array:
            trellis = trellis_of(
                self.general.transitions, (adapted_scores + general_scores) / 2, lengths
            )
            return np.asarray(trellis.decode()[1].cpu().numpy())

        general_scores = scores(self.general)
        posteriors = posteriors_under(general_scores)
        for _ in range(self.settings.rounds):
            folds, before = _folds(posteriors.argmax(1)), posteriors.copy()
            for fold in np.unique(folds):
                held_out = folds == fold
                anew = posteriors_under(scores(adapted(before, ~held_out)))
                posteriors[held_out] = anew[held_out]
        return adapted(posteriors, True)
