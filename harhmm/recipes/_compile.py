"""Turn the `model` section into its list of stages, and find the keys that none would read."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from harhmm._config.targets import TARGET, Spec, accepts, instantiate, stated_options, target_of
from harhmm._errors import InputError
from harhmm.models import require_groups
from harhmm.objectives import MMIELoss
from harhmm.recipes._network_stages import EncoderStage, NetworkStage
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._stages import BaumWelchStage, FreeMMIEStage, GradientStage, Stage
from harhmm.training import GRADIENT_ARGUMENTS, GRADIENT_CALLBACKS, as_list
from harhmm.transitions import ActivityGraph, Transitions

_JOINT_PIECE, _JOINT_BATCH = 64, 2048
_A_STAGE = {TARGET: GradientStage, "_recursive_": False}  # a stage builds its parts when it runs
# If these would have no effect, they are refused. For backward compatibility, the others only warn.
_REFUSED = ("objective", "optimizer", "scheduler")
_NO_JOINT_STAGE = "the network's MMIE needs epochs and validation data"
_FOR_VALIDATION = ("limit_val_batches", "check_val_every_n_epoch", "val_check_interval")
# These also hold for what happens outside the stages.
_OUTSIDE_STAGES = ("accelerator", "devices", "num_nodes", "strategy", "logger", "fast_dev_run")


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


def _unread_keys(recipe: Recipe) -> dict[str, str]:
    """Name the keys under `model` that this recipe does not read, each with the reason."""
    unread: dict[str, str] = {}

    def add(reason: str, *keys: str, section: str = "", but: tuple[str, ...] = ()) -> None:
        every = (f.name for f in fields(getattr(recipe, section))) if section and not keys else keys
        for key in (key for key in every if key not in but):
            unread.setdefault(f"{section}.{key}".lstrip("."), reason)

    stages, network = stages_of(recipe), recipe.network
    if recipe.stages is not None:
        for section in ("em", "mmie", "network"):
            add("model.stages takes its place", section=section)
    if not recipe.em.epochs:
        add("model.em.epochs is 0", section="em", but=("epochs",))
    if not recipe.mmie.epochs:
        add("model.mmie.epochs is 0", section="mmie", but=("epochs",))
    if not recipe.encoder:
        add("there is no model.encoder", section="encoder_training")
    if not network.hidden:
        add("model.network.hidden is 0", section="network", but=("hidden",))
    if not (network.mmie_epochs and recipe.validation):
        add(_NO_JOINT_STAGE, "network.mmie_learning_rate", "network.mmie_boost")
    if not recipe.validation:
        add(_NO_JOINT_STAGE, "network.mmie_epochs")
        add("model.validation is 0", "refit", "mmie.patience")
    if recipe.validation_subjects is not None:
        add("model.validation_subjects takes its place", "validation")
    if not (by_gradient := [stage for stage in stages if isinstance(stage, GradientStage)]):
        add("no stage trains by gradient", *_REFUSED)
    for role in _REFUSED:
        readers = [
            s
            for s in by_gradient
            if role != "objective" or not isinstance(s, NetworkStage | EncoderStage)
        ]
        if all(role in stage.specs for stage in readers) and recipe.stages is not None:
            add("every stage has its own", role)
    if "lr" in recipe.optimizer:
        rates = "mmie.learning_rate", "network.learning_rate", "network.mmie_learning_rate"
        add("model.optimizer.lr takes its place", *rates, "encoder_training.learning_rate")
    if "scale" not in objective_of(recipe, scale=1.0):
        keys = "mmie.emission_scale", "mmie.boost", "mmie.noise", "network.mmie_boost"
        add("model.objective takes its place", *keys)
    if not isinstance(recipe.states, int) or recipe.states == 1:
        add("model.states fixes the states", "windows_per_state", "reference_hop_s")
    if not recipe.chain:
        add("model.chain is false", "switch_probability", "bigram")
    graph = target_of({TARGET: ActivityGraph} | recipe.transitions, "model.transitions")
    graph_keys = "switch_probability", "bigram", "chain"
    ignored = (k for k in graph_keys if k in recipe.transitions or not _takes(graph, k))
    add("model.transitions takes its place", *ignored)
    if recipe.projection.method != "lda":
        add("only LDA has a shrinkage", "projection.shrinkage")
    if recipe.projection.method == "none":
        add("model.projection.method is none", "projection.components")
    return unread


def _takes(kind: Any, name: str) -> bool:
    return isinstance(kind, type) and accepts(kind, name)


def _flat(settings: Any, prefix: str = "") -> dict[str, Any]:
    if not is_dataclass(settings):
        return {prefix.rstrip("."): settings}
    sections = (_flat(value, f"{prefix}{name}.") for name, value in vars(settings).items())
    return {key: value for section in sections for key, value in section.items()}


def check_unread_keys(recipe: Recipe, presets: Sequence[Recipe]) -> None:
    """Object to each key that differs from all these presets, although the recipe ignores it."""
    given, unchanged = _flat(recipe), [_flat(preset) for preset in (*presets, Recipe())]
    for key, reason in _unread_keys(recipe).items():
        if all(given[key] != values[key] for values in unchanged):
            if key in _REFUSED:
                raise InputError(f"model.{key} would have no effect, since {reason}")
            warnings.warn(f"model.{key} has no effect, since {reason}", stacklevel=3)


def check_unread_arguments(recipe: Recipe, trainer: Mapping[str, Any]) -> None:
    """Warn of each argument of the `Trainer` that no stage of the recipe would read."""
    stages = stages_of(recipe)
    unread: dict[str, str] = {}
    if not recipe.validation:
        unread |= dict.fromkeys(_FOR_VALIDATION, "model.validation is 0")
    if all(isinstance(stage, BaumWelchStage) for stage in stages):
        unread |= dict.fromkeys(GRADIENT_ARGUMENTS, "no stage trains by gradient")
        if any(isinstance(c, GRADIENT_CALLBACKS) for c in as_list(trainer.get("callbacks"))):
            warnings.warn("a callback needs a stage that trains by gradient", stacklevel=3)
    longest = max((stage.epochs for stage in stages), default=0)
    for name in ("max_epochs", "min_epochs"):
        if isinstance(epochs := trainer.get(name), int) and not 0 < epochs <= longest:
            unread[name] = f"each stage has its own epochs under model, here at most {longest}"
    if not stages:
        unread = dict.fromkeys(trainer.keys() - _OUTSIDE_STAGES, "this model trains in no stage")
    for name in (name for name in trainer if name in unread):
        warnings.warn(f"trainer.{name} has no effect, since {unread[name]}", stacklevel=3)
