"""Turn the `model` section into its list of stages."""

from dataclasses import asdict
from typing import Any

from harhmm._config.targets import TARGET, Spec, instantiate, stated_options, target_of
from harhmm._errors import InputError
from harhmm.models import require_groups
from harhmm.objectives import MMIELoss
from harhmm.recipes._network_stages import EncoderStage, NetworkStage
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._stages import BaumWelchStage, FreeMMIEStage, GradientStage, Stage
from harhmm.transitions import ActivityGraph, Transitions

_JOINT_PIECE, _JOINT_BATCH = 64, 2048
_A_STAGE = {TARGET: GradientStage, "_recursive_": False}  # a stage builds its parts when it runs


def objective_of(recipe: Recipe, **mmie: float) -> Spec:
    """Return the recipe's objective. If it is MMIE, it gets a stage's settings as defaults."""
    spec = {TARGET: MMIELoss} | recipe.objective
    kind = target_of(spec, "model.objective")
    is_mmie = isinstance(kind, type) and getattr(kind, "__init__", None) is MMIELoss.__init__
    return mmie | spec if is_mmie else spec


def _transitions_need_gradient(recipe: Recipe) -> bool:
    kind = target_of({TARGET: ActivityGraph} | recipe.transitions, "model.transitions")
    kind = kind if isinstance(kind, type) else type(kind)
    return getattr(kind, "update", None) is Transitions.update


def searches_mmie(recipe: Recipe) -> bool:
    """Say whether free MMIE gets its try. After LDA there is little left for it to find."""
    is_default = recipe.mmie.parameters == ["means"] and not recipe.objective
    return recipe.mmie.search and is_default and recipe.projection.method != "lda"


def _rate_of_optimizer(recipe: Recipe) -> Spec:
    """Return the option under which a stage leaves the learning rate to `model.optimizer.lr`."""
    return {"learning_rate": None} if "lr" in stated_options(recipe.optimizer) else {}


def _compiled(recipe: Recipe, network_factor: float) -> list[Stage]:
    own_rate = _rate_of_optimizer(recipe)

    def rate(default: float) -> float | None:
        return None if own_rate else default

    mmie, network = recipe.mmie, recipe.network
    stages: list[Stage] = [
        BaumWelchStage("em", **asdict(recipe.em)),
        GradientStage(
            "mmie",
            mmie.epochs,
            [*mmie.parameters, "transitions"]
            if _transitions_need_gradient(recipe)
            else mmie.parameters,
            mmie.patience,
            objective=objective_of(
                recipe, scale=mmie.emission_scale, boost=mmie.boost, noise=mmie.noise
            ),
            pull=mmie.pull,
            learning_rate=rate(mmie.learning_rate),
        ),
    ]
    if searches_mmie(recipe):
        stages.append(FreeMMIEStage(epochs=2 * mmie.epochs, patience=mmie.patience, **own_rate))
    if not network.hidden:
        return stages
    options = {k: v for k, v in asdict(network).items() if not k.startswith("mmie_")}
    options["learning_rate"] = rate(network.learning_rate)
    boost = network.mmie_boost * network.weight * network_factor
    return [
        *stages,
        NetworkStage("network", **options),
        GradientStage(
            "joint",
            network.mmie_epochs,
            ["network"],
            patience=1,
            needs_validation=True,
            objective=objective_of(recipe, boost=boost),
            learning_rate=rate(network.mmie_learning_rate),
            piece_windows=_JOINT_PIECE,
            batch_windows=_JOINT_BATCH,
        ),
    ]


def _given(number: int, given: Any) -> Stage:
    key = f"model.stages.{number}"
    stage = instantiate(_A_STAGE | given, key) if isinstance(given, dict) else given
    if not isinstance(stage, Stage):
        raise InputError(f"{key} must be a harhmm.recipes.Stage, or a mapping that describes one")
    return stage


def stages_of(recipe: Recipe, network_factor: float = 1.0) -> list[Stage]:
    """Return the stages that have epochs. `network_factor` multiplies a network's weight."""
    if recipe.stages is None:
        stages = _compiled(recipe, network_factor)
    else:
        stages = [_given(number, given) for number, given in enumerate(recipe.stages)]
    if recipe.encoder and not (stages and isinstance(stages[0], EncoderStage)):
        options = asdict(recipe.encoder_training) | _rate_of_optimizer(recipe)
        stages = [EncoderStage(**options), *stages]
    later = stages[1:] if recipe.encoder else stages
    if any(isinstance(stage, EncoderStage) for stage in later):
        raise InputError("model.stages: an EncoderStage must come first, and needs model.encoder")
    names = [stage.name for stage in stages]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"model.stages: two stages are named {repeated[0]!r}; give each a name")
    for stage in later:
        require_groups(
            f"model.stages.{stage.name}.parameters", stage.parameters, member_names(stages)
        )
    return [stage for stage in stages if stage.epochs]


def member_names(stages: list[Stage]) -> list[str]:
    """Name the members that a model of these stages may have, beside its emission."""
    adding = (stage for stage in stages if type(stage).new_member is not Stage.new_member)
    head = [stage.member_name for stage in stages if isinstance(stage, EncoderStage)]
    return ["network", *head, *(stage.member_name for stage in adding)]
