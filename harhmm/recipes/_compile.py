"""Turn the `model` section into its list of stages."""

import warnings
from dataclasses import asdict, fields, is_dataclass
from typing import Any

from harhmm._errors import InputError
from harhmm._targets import TARGET, Spec, accepts, instantiate, target_of
from harhmm.objectives import MMIELoss
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._stages import BaumWelchStage, GradientStage, NetworkStage, Stage
from harhmm.transitions import ActivityGraph, Transitions

_JOINT_PIECE, _JOINT_BATCH = 64, 2048
_GRAPH_KEYS = ("topology", "switch_probability", "bigram", "chain")


def _objective(recipe: Recipe, **mmie: float) -> Spec:
    """Return the recipe's objective. If it is MMIE, it gets a stage's settings as defaults."""
    spec = {TARGET: MMIELoss} | recipe.objective
    kind = target_of(spec, "model.objective")
    is_mmie = isinstance(kind, type) and getattr(kind, "__init__", None) is MMIELoss.__init__
    return mmie | spec if is_mmie else spec


def _transitions_need_gradient(recipe: Recipe) -> bool:
    kind = target_of({TARGET: ActivityGraph} | recipe.transitions, "model.transitions")
    kind = kind if isinstance(kind, type) else type(kind)
    return getattr(kind, "update", None) is Transitions.update


def _compiled(recipe: Recipe, network_factor: float) -> list[Stage]:
    def rate(default: float) -> float | None:
        stated = recipe.optimizer | getattr(recipe.optimizer.get(TARGET), "keywords", {})
        return None if "lr" in stated else default

    mmie, network = recipe.mmie, recipe.network
    stages: list[Stage] = [
        BaumWelchStage("em", **asdict(recipe.em)),
        GradientStage(
            "mmie",
            mmie.epochs,
            [*mmie.parameters, *["transitions"] * _transitions_need_gradient(recipe)],
            mmie.patience,
            objective=_objective(
                recipe, scale=mmie.emission_scale, boost=mmie.boost, noise=mmie.noise
            ),
            pull=mmie.pull,
            learning_rate=rate(mmie.learning_rate),
        ),
    ]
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
            objective=_objective(recipe, boost=boost),
            learning_rate=rate(network.mmie_learning_rate),
            piece_windows=_JOINT_PIECE,
            batch_windows=_JOINT_BATCH,
        ),
    ]


def _given(number: int, given: Any) -> Stage:
    key = f"model.stages.{number}"
    stage = instantiate({TARGET: GradientStage} | given, key) if isinstance(given, dict) else given
    if not isinstance(stage, Stage):
        raise InputError(f"{key} must be a harhmm.recipes.Stage, or a mapping that describes one")
    return stage


def stages_of(recipe: Recipe, network_factor: float = 1.0) -> list[Stage]:
    """Return the stages that have epochs. `network_factor` multiplies a network's weight."""
    if recipe.stages is None:
        stages = _compiled(recipe, network_factor)
    else:
        stages = [_given(number, given) for number, given in enumerate(recipe.stages)]
    names = [stage.name for stage in stages]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"model.stages: two stages are named {repeated[0]!r}; give each a name")
    return [stage for stage in stages if stage.epochs]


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
    if not network.hidden:
        add("model.network.hidden is 0", section="network", but=("hidden",))
    if not (network.mmie_epochs and recipe.validation):
        keys = ("mmie_learning_rate", "mmie_boost", *["mmie_epochs"] * (not recipe.validation))
        add("the network's MMIE needs epochs and validation data", *keys, section="network")
    if not recipe.validation:
        add("model.validation is 0", "refit", "mmie.patience")
    if not any(isinstance(stage, GradientStage) for stage in stages):
        add("no stage trains by gradient", "objective", "optimizer", "scheduler")
    if "lr" in recipe.optimizer:
        rates = "mmie.learning_rate", "network.learning_rate", "network.mmie_learning_rate"
        add("model.optimizer.lr takes its place", *rates)
    if "scale" not in _objective(recipe, scale=1.0):
        keys = "mmie.emission_scale", "mmie.boost", "mmie.noise", "network.mmie_boost"
        add("model.objective takes its place", *keys)
    if not isinstance(recipe.states, int) or recipe.states == 1:
        add("model.states fixes the states", "windows_per_state", "reference_hop_s")
    if not recipe.chain:
        add("model.chain is false", "switch_probability", "bigram")
    graph = target_of({TARGET: ActivityGraph} | recipe.transitions, "model.transitions")
    ignored = (k for k in _GRAPH_KEYS[1:] if k in recipe.transitions or not _takes(graph, k))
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


def warn_of_unread_keys(recipe: Recipe, preset: Recipe) -> None:
    """Warn of each key that was changed from the preset, although the recipe does not read it."""
    given, unchanged = _flat(recipe), (_flat(preset), _flat(Recipe()))
    for key, reason in _unread_keys(recipe).items():
        if all(given[key] != values[key] for values in unchanged):
            warnings.warn(f"model.{key} has no effect, since {reason}", stacklevel=3)
