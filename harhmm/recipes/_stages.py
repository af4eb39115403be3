"""The stages of a recipe. Each builds a LightningModule and its data for one `trainer.fit`."""

import re
from collections.abc import Sequence
from typing import Any

import lightning.pytorch as pl
import torch
from torch import nn

from harhmm._config.targets import TARGET, Spec, as_spec, instantiate, stated_options
from harhmm._errors import InputError
from harhmm.models import (
    EMISSION_GROUPS,
    HMM,
    emission_hmm,
    emission_of,
    has_em_update,
    members_of,
    parameters_in,
)
from harhmm.objectives import MAPPrior, MMIELoss
from harhmm.recipes._context import StageContext
from harhmm.recipes._optimization import build_objective, optimizer_factory, scheduler_factory
from harhmm.recipes._recipe import BaumWelchSettings, require_limits
from harhmm.training import BaumWelchModule, HMMModule, PieceBatches

StageSetup = tuple[pl.LightningModule, pl.LightningDataModule]


class Stage:
    """One `trainer.fit` of a recipe. A subclass says in `build` what Lightning trains.

    The hooks are called in the order `new_member`, `trained_parameters`, `build`, and after the fit
    `keep_result`; once in the pass with validation data, and once in the pass without.

    Args:
        name: of the stage's checkpoint and log.
        epochs: the maximum number of epochs. A stage with 0 is left out.
        parameters: the groups that may change: "means", "covariances", "emission", "projection",
            "transitions", or the name of a member, such as "network". All others are frozen.
            By default the stage's new member if it defines `new_member`, and else "emission".
        patience: keep the model of the epoch with the least `expected_error` on the validation
            data, and stop so many epochs after it. The model from before the stage competes as
            epoch 0. The second pass then trains for as many epochs as were kept.
        needs_validation: whether to leave the stage out if there is no validation data.

    Attributes:
        member_name: the name that the result of `new_member` gets; by default the stage's.

    Examples:
        >>> GradientStage("mmie", epochs=5, parameters=["means"], patience=2).name
        'mmie'
    """

    def __init__(
        self,
        name: str,
        epochs: int,
        parameters: Sequence[str] | None = None,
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
        if parameters is None:
            parameters = "emission" if type(self).new_member is Stage.new_member else self.name
        self.parameters = [parameters] if isinstance(parameters, str) else list(parameters)
        self.member_name = self.name
        self.needs_validation, self._key = needs_validation, f"model.stages.{name}"
        require_limits(self._key, {"epochs": epochs, "patience": patience})

    def new_member(self, context: StageContext) -> tuple[nn.Module, float] | None:
        """Make a module that joins the model's `WeightedSum`, under the name `member_name`.

        Args:
            context: the model and its data.

        Returns:
            The module, which maps features [..., feature] to log scores [..., state], and its
            weight, which `model.tune` then adjusts. By default None, for no new member.
        """
        return None

    def trained_parameters(self, context: StageContext) -> list[nn.Parameter]:
        """Choose the parameters that may change. All others are frozen during the stage.

        Args:
            context: the model and its data.

        Returns:
            By default those of the groups in `parameters`. Without any, the stage is skipped.
        """
        return parameters_in(context.hmm, self.parameters)

    def build(self, context: StageContext) -> StageSetup:
        """Set up the fit.

        Args:
            context: the model and its data.

        Returns:
            The `LightningModule` and the `LightningDataModule`.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a build method")

    def keep_result(self, context: StageContext) -> None:
        """Finish the model, after a fit of which at least one epoch was kept.

        Args:
            context: the model and its data. By default nothing changes.
        """

    def summary(self, epochs: int) -> dict[str, str]:
        """Describe a stage without a patience, for the table "Chosen in training".

        Args:
            epochs: how many it has run.

        Returns:
            Rows of that table by their titles; by default none.
        """
        return {}


class BaumWelchStage(Stage):
    """Maximum-likelihood training of those parts that have an EM update, one update an epoch.

    Args:
        name: of the stage, in logs and in its checkpoint's file.
        epochs: the maximum number of epochs.
        patience: stop so many epochs after the best one on the validation data, and keep that one.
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
        epochs: int = BaumWelchSettings.epochs,
        patience: int | None = None,
        use_labels: bool = BaumWelchSettings.use_labels,
        unlabelled_weight: float = BaumWelchSettings.unlabelled_weight,
    ) -> None:
        super().__init__(name, epochs, ["emission", "transitions"], patience)
        self.use_labels = use_labels
        self.unlabelled_weight = unlabelled_weight if use_labels or unlabelled_weight else 1.0

    def trained_parameters(self, context: StageContext) -> list[nn.Parameter]:
        parts = filter(has_em_update, (emission_of(context.hmm), context.hmm.transitions))
        return [parameter for part in parts for parameter in part.parameters()]

    def build(self, context: StageContext) -> StageSetup:
        size = context.summing_windows // context.batch_factor
        hmm, data = context.emission_problem(project=True, shuffle=False, batch_windows=size)
        scale = context.recipe.emission_scale
        return BaumWelchModule(hmm, self.use_labels, self.unlabelled_weight, scale=scale), data


class GradientStage(Stage):
    """Training by gradient through the forward-backward algorithm, by default with MMIE.

    If another member than the emission is among the `parameters`, the objective sees the weighted
    sum of all members. Otherwise it sees the unscaled emission alone.

    Args:
        name: of the stage, in logs and in its checkpoint's file.
        epochs: the maximum number of epochs.
        parameters: the groups that may change: "means", "covariances", "emission", "projection",
            "transitions", or the name of a member.
        patience: stop so many epochs after the best one on the validation data, and keep that one.
        needs_validation: whether to leave the stage out if there is no validation data.
        objective, optimizer, scheduler: each a class, or a mapping with a `_target_` and options.
            By default those under `model`, or else `MMIELoss`, Adam and none. A scheduler's
            mapping may hold Lightning's `interval`, `frequency` and `monitor`.
        prior: likewise; it is built from the HMM, as `MAPPrior` is.
        pull: in place of a prior, the weight of half the squared distance from the parameters
            before the stage, for each labelled window.
        learning_rate: by default the optimizer's `lr`, or 0.01.
        piece_windows, batch_windows: by default those under `model`.

    Attributes:
        specs: those of the objective, optimizer and scheduler that the stage has of its own.

    Examples:
        >>> sgd = {"_target_": "torch.optim.SGD", "lr": 0.1, "momentum": 0.9}
        >>> GradientStage("fine", 4, ["emission", "transitions"], optimizer=sgd).epochs
        4
    """

    def __init__(
        self,
        name: str = "gradient",
        epochs: int = 10,
        parameters: Sequence[str] | None = None,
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
        self.specs = {role: as_spec(spec) for role, spec in given.items() if spec is not None}
        self._prior = None if prior is None else as_spec(prior)
        self.pull, self.learning_rate = pull, learning_rate
        self._sizes = {"piece_windows": piece_windows, "batch_windows": batch_windows}
        require_limits(self._key, {"pull": pull})
        if pull and prior is not None:
            raise InputError(f"{self._key}: give a prior or a pull, not both")
        if learning_rate is not None and "lr" in self.specs.get("optimizer", {}):
            raise InputError(f"{self._key}: give learning_rate or optimizer.lr, not both")

    def spec_of(self, role: str, context: StageContext) -> tuple[Spec, str]:
        """Describe the objective, the optimizer or the scheduler. Override it to change a default.

        Args:
            role: "objective", "optimizer" or "scheduler".
            context: the model and its data.

        Returns:
            The stage's own spec or else the recipe's, and the key of the configuration that it
            stands under, for error messages.
        """
        if role in self.specs:
            section = "model" if context.recipe.stages is None else self._key
            return self.specs[role], f"{section}.{role}"
        return getattr(context.recipe, role), f"model.{role}"

    def module_for(
        self, context: StageContext, hmm: HMM, objective: nn.Module, n_labelled: int, scale: float
    ) -> HMMModule:
        """Make the module that trains an HMM, with the stage's optimizer, scheduler and prior.

        Args:
            context: the model and its data.
            hmm, objective: what trains, and its loss.
            n_labelled: the labelled windows in an epoch.
            scale: of the log emissions, when the validation data is decoded.

        Returns:
            The module.
        """
        optimizer, key = self.spec_of("optimizer", context)
        prior = self._prior and instantiate(self._prior, f"{self._key}.prior", hmm)
        if self.pull:
            prior = MAPPrior(hmm, self.pull * n_labelled, isotropic=True)
        return HMMModule(
            hmm,
            objective,
            prior or None,
            learning_rate=self.learning_rate or stated_options(optimizer).get("lr"),
            optimizer=optimizer_factory(optimizer, key),
            scheduler=scheduler_factory(*self.spec_of("scheduler", context), context.schedule),
            n_labelled=n_labelled,
            scale=scale,
        )

    def build(self, context: StageContext) -> StageSetup:
        if set(self.parameters) - set(EMISSION_GROUPS):
            (hmm, data), scale = context.fused_problem(**self._sizes), 1.0  # type: ignore[arg-type]
        else:
            fixed = "projection" not in self.parameters
            hmm, data = context.emission_problem(project=fixed, **self._sizes)  # type: ignore[arg-type]
            scale = context.recipe.emission_scale
        spec, key = self.spec_of("objective", context)
        default = {TARGET: MMIELoss, "scale": scale} if TARGET not in spec else {}
        objective = build_objective(default | spec, key)
        return self.module_for(context, hmm, objective, data.n_labelled, scale), data


class FreeMMIEStage(GradientStage):
    """MMIE of all the emission's parameters, without noise or a prior, at a calibrated scale.

    Many correlated features under diagonal Gaussians underfit, and overstate their evidence by far.
    So this stage takes the scale under which the validation labels are likeliest. If it is kept,
    the model decodes with that scale too.

    Args:
        name: of the stage, in logs and in its checkpoint's file.
        epochs: the maximum number of epochs.
        patience: stop so many epochs after the best one on the validation data, and keep that one.
            Without validation data the stage is left out.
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
        hmm, losses = emission_hmm(context.hmm).eval(), torch.zeros(len(self._SCALES))
        for x, labels, lengths in PieceBatches(context.validation or (), 512, 1 << 14):
            trellis = hmm.trellis(x, lengths).centred()
            for number, scaled in enumerate(map(trellis.scaled, self._SCALES)):
                wrong = scaled.log_likelihood() - scaled.constrained(labels).log_likelihood()
                losses[number] += float(wrong.sum())
        return self._SCALES[losses.argmin()]

    def build(self, context: StageContext) -> StageSetup:
        if context.validation:
            context.choices[self.name] = self._calibrated_scale(context)
        scale, (hmm, data) = context.choices[self.name], context.emission_problem(project=True)
        objective = MMIELoss(scale, context.recipe.mmie.boost)
        return self.module_for(context, hmm, objective, data.n_labelled, scale), data

    def keep_result(self, context: StageContext) -> None:
        factor = context.choices[self.name] / context.recipe.emission_scale
        members = members_of(context.hmm)
        members.set_weight("emission", members.weight_of("emission") * factor)
