"""The stages of a recipe. Each builds a LightningModule and its data for one `trainer.fit`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
import torch
from torch import nn

from harhmm._errors import InputError, require_range
from harhmm._seeds import private_rng
from harhmm._targets import TARGET, Spec, as_spec, instantiate, stated_options
from harhmm.models import HMM, has_em_update, require_groups
from harhmm.objectives import MAPPrior, MMIELoss
from harhmm.recipes._context import StageContext
from harhmm.recipes._optimization import build_objective, optimizer_factory, scheduler_factory
from harhmm.training import (
    BaumWelchModule,
    HMMModule,
    PieceBatches,
)

Problem = tuple[pl.LightningModule, pl.LightningDataModule]


class Stage:
    """One `trainer.fit` of a recipe. A subclass says in `build` what Lightning trains.

    Args:
        name: of the stage's checkpoint and log.
        epochs: the most. A stage with 0 is left out.
        parameters: the groups that may change: "means", "covariances", "emission", "projection",
            "transitions" or "network". All other parameters are frozen meanwhile.
        patience: keep the model of the epoch with the least `expected_error` on the validation
            data, and stop so many epochs after it. The model from before the stage competes as
            epoch 0. The second pass then trains for as many epochs as were kept.
        needs_validation: whether to leave the stage out if there is no validation data.

    Examples:
        >>> GradientStage("mmie", epochs=5, parameters=["means"], patience=2).name
        'mmie'
    """

    def __init__(
        self,
        name: str,
        epochs: int,
        parameters: Sequence[str] = ("emission",),
        patience: int | None = None,
        needs_validation: bool = False,
    ) -> None:
        if not re.fullmatch(r"[\w-]+", str(name)):
            raise InputError(f"the name of a stage must be one word, not {name!r}")
        if re.fullmatch("run|validation_.*", str(name)):
            raise InputError(f"a stage cannot be named {name!r}, since another log has that name")
        if not isinstance(epochs, int) or not isinstance(patience, int | None):
            raise InputError(f"model.stages.{name}: epochs and patience must be whole numbers")
        self.name, self.epochs, self.patience = str(name), epochs, patience
        self.parameters = [parameters] if isinstance(parameters, str) else list(parameters)
        self.needs_validation, self._key = needs_validation, f"model.stages.{name}"
        require_range(f"{self._key}.epochs", epochs, 0)
        require_range(f"{self._key}.patience", 1 if patience is None else patience, 1)
        require_groups(f"{self._key}.parameters", self.parameters, network=True)

    def _trained(self, context: StageContext) -> list[nn.Parameter] | None:
        """Return the present model's parameters that may change, or None to skip the stage."""
        return context._parts.parameters_in(self.parameters)

    def _keep(self, context: StageContext) -> None:
        """Finish the model, after a fit of which at least one epoch was kept."""

    def build(self, context: StageContext) -> Problem:
        """Set up the fit.

        Args:
            context: the model and its data.

        Returns:
            The `LightningModule` and the `LightningDataModule`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a build method")


class BaumWelchStage(Stage):
    """Maximum-likelihood training of those parts that have an EM update, one update an epoch.

    Args:
        name, epochs, patience: as for `Stage`.
        use_labels: whether only the paths that agree with the labels count.
        unlabelled_weight: of the windows without a label, in the emission's update. Without
            `use_labels` every window is unlabelled, and 0 stands for 1.

    Examples:
        >>> BaumWelchStage(epochs=10).name
        'em'
    """

    def __init__(
        self,
        name: str = "em",
        epochs: int = 3,
        patience: int | None = None,
        use_labels: bool = True,
        unlabelled_weight: float = 0.0,
    ) -> None:
        super().__init__(name, epochs, ["emission", "transitions"], patience)
        self.use_labels = use_labels
        self.unlabelled_weight = unlabelled_weight or float(not use_labels)

    def _trained(self, context: StageContext) -> list[nn.Parameter] | None:
        parts = filter(has_em_update, (context._parts.emission, context._parts.graph))
        return [parameter for part in parts for parameter in part.parameters()] or None

    def build(self, context: StageContext) -> Problem:
        hmm, data = context.emission_problem(project=True, shuffle=False)
        scale = context._recipe.emission_scale
        return BaumWelchModule(hmm, self.use_labels, self.unlabelled_weight, scale=scale), data


class GradientStage(Stage):
    """Training by gradient through the forward-backward algorithm, by default with MMIE.

    If the network is among the `parameters`, the objective sees the weighted sum of the emission
    and the network. Otherwise it sees the unscaled emission alone.

    Args:
        name, epochs, parameters, patience, needs_validation: as for `Stage`.
        objective, optimizer, scheduler: each a class, or a mapping with a `_target_` and options.
            By default those under `model`, or else `MMIELoss`, Adam and none. A scheduler's
            mapping may hold Lightning's `interval`, `frequency` and `monitor`.
        prior: likewise; it is built from the HMM, as `MAPPrior` is.
        pull: in place of a prior, the weight of half the squared distance from the parameters
            before the stage, for each labelled window.
        learning_rate: by default the optimizer's `lr`, or 0.01.
        piece_windows, batch_windows: by default those under `model`.

    Examples:
        >>> sgd = {"_target_": "torch.optim.SGD", "lr": 0.1, "momentum": 0.9}
        >>> GradientStage("fine", 4, ["emission", "transitions"], optimizer=sgd).epochs
        4
    """

    def __init__(
        self,
        name: str = "gradient",
        epochs: int = 10,
        parameters: Sequence[str] = ("emission",),
        patience: int | None = None,
        needs_validation: bool = False,
        *,
        objective: Any = None,
        optimizer: Any = None,
        scheduler: Any = None,
        prior: Any = None,
        pull: float = 0.0,
        learning_rate: float | None = None,
        piece_windows: int | None = None,
        batch_windows: int | None = None,
    ) -> None:
        super().__init__(name, epochs, parameters, patience, needs_validation)
        given = {"objective": objective, "optimizer": optimizer, "scheduler": scheduler}
        self._specs = {role: as_spec(spec) for role, spec in given.items() if spec is not None}
        self._prior = None if prior is None else as_spec(prior)
        self.pull, self.learning_rate = pull, learning_rate
        self._sizes = {"piece_windows": piece_windows, "batch_windows": batch_windows}
        require_range(f"{self._key}.pull", pull, 0)
        if pull and prior is not None:
            raise InputError(f"{self._key}: give a prior or a pull, not both")
        if learning_rate is not None and "lr" in self._specs.get("optimizer", {}):
            raise InputError(f"{self._key}: give learning_rate or optimizer.lr, not both")

    def _spec(self, role: str, context: StageContext) -> tuple[Spec, str]:
        """Return the stage's own spec or else the recipe's, and the key that it stands under."""
        if role in self._specs:
            section = "model" if context._recipe.stages is None else self._key
            return self._specs[role], f"{section}.{role}"
        return getattr(context._recipe, role), f"model.{role}"

    def _module(
        self, context: StageContext, hmm: HMM, objective: nn.Module, n_labelled: int, scale: float
    ) -> HMMModule:
        optimizer, key = self._spec("optimizer", context)
        prior = self._prior and instantiate(self._prior, f"{self._key}.prior", hmm)
        if self.pull:
            prior = MAPPrior(hmm, self.pull * n_labelled, isotropic=True)
        return HMMModule(
            hmm,
            objective,
            prior or None,
            learning_rate=self.learning_rate or stated_options(optimizer).get("lr"),
            optimizer=optimizer_factory(optimizer, key),
            scheduler=scheduler_factory(*self._spec("scheduler", context), context._schedule),
            n_labelled=n_labelled,
            scale=scale,
        )

    def build(self, context: StageContext) -> Problem:
        if "network" in self.parameters:
            (hmm, data), scale = context.fused_problem(**self._sizes), 1.0  # type: ignore[arg-type]
        else:
            fixed = "projection" not in self.parameters
            hmm, data = context.emission_problem(project=fixed, **self._sizes)  # type: ignore[arg-type]
            scale = context._recipe.emission_scale
        spec, key = self._spec("objective", context)
        with private_rng(context.seed):
            default = {TARGET: MMIELoss, "scale": scale} if TARGET not in spec else {}
            objective = build_objective(default | spec, key)
        return self._module(context, hmm, objective, data.n_labelled, scale), data


class FreeMMIEStage(GradientStage):
    """MMIE of all the emission's parameters, without noise or a prior, at a calibrated scale.

    Many correlated features under diagonal Gaussians underfit, and overstate their evidence by far.
    So this stage takes the scale under which the validation labels are likeliest. If it is kept,
    the model decodes with that scale too.

    Args:
        name, epochs, patience: as for `Stage`. It needs validation data.
        learning_rate: Adam's.

    Examples:
        >>> FreeMMIEStage().parameters
        ['emission']
    """

    _SCALES = tuple(2.0**-n for n in range(13))

    def __init__(
        self,
        name: str = "free_mmie",
        epochs: int = 32,
        patience: int = 8,
        learning_rate: float | None = 0.04,
    ) -> None:
        super().__init__(name, epochs, ["emission"], patience, True, learning_rate=learning_rate)

    @torch.no_grad()
    def _calibrated_scale(self, context: StageContext) -> float:
        hmm, losses = context._parts.emission_hmm().eval(), torch.zeros(len(self._SCALES))
        for x, labels, lengths in PieceBatches(context.validation or (), 512, 1 << 14):
            trellis = hmm.trellis(x, lengths).centred()
            for number, scaled in enumerate(map(trellis.scaled, self._SCALES)):
                wrong = scaled.log_likelihood() - scaled.constrained(labels).log_likelihood()
                losses[number] += float(wrong.sum())
        return self._SCALES[losses.argmin()]

    def build(self, context: StageContext) -> Problem:
        if context.validation:
            context._chosen[self.name] = self._calibrated_scale(context)
        scale, (hmm, data) = context._chosen[self.name], context.emission_problem(project=True)
        objective = MMIELoss(scale, context._recipe.mmie.boost)
        return self._module(context, hmm, objective, data.n_labelled, scale), data

    def _keep(self, context: StageContext) -> None:
        factor = context._chosen[self.name] / context._recipe.emission_scale
        context._parts = replace(
            context._parts, emission_scale=context._parts.emission_scale * factor
        )
