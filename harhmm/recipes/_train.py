"""Run a recipe: from labelled windows to a trained HMM."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import nn

from harhmm._errors import InputError, counted, require_range
from harhmm.data import Windows, activities_in, with_copies
from harhmm.models import HMM, ActivityParts, has_em_update, require_trained, training_only
from harhmm.recipes._compile import stages_of
from harhmm.recipes._context import StageContext
from harhmm.recipes._encoding import encoder_model, with_encoder
from harhmm.recipes._fingerprint import fingerprint
from harhmm.recipes._initialization import fit_durations, initialize
from harhmm.recipes._network_stages import EncoderStage, NetworkStage
from harhmm.recipes._optimization import Schedule
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._stages import BaumWelchStage, Stage
from harhmm.recipes._validation import split
from harhmm.recipes._weighting import Factors, initial_factors, tune
from harhmm.training import Fit, Runner, encode_windows

_TITLES = {
    "mmie": "MMIE of the emission",
    "free_mmie": "free MMIE of the emission",
    "joint": "fine-tuning on the sum",
}


@dataclass
class Trained:
    """The result of a recipe.

    Attributes:
        corpus: the training windows, with labels that index `activities`. If the model has an
            encoder, all windows here are encoded.
        first_pass: the model that was trained without the validation data, its training windows,
            and that validation data; or None if nothing could be held out.
        stages: each stage's figures by epoch.
        choices: what training decided by itself, in words.
        validation_subjects: empty if no whole subjects were held out.
    """

    hmm: HMM
    activities: tuple[str, ...]
    corpus: list[Windows]
    first_pass: tuple[HMM, list[Windows], list[Windows]] | None = None
    stages: dict[str, list[dict[str, float]]] = field(default_factory=dict)
    choices: dict[str, str] = field(default_factory=dict)
    validation_subjects: list[str] = field(default_factory=list)


def train(
    corpus: Sequence[Windows],
    recipe: Recipe,
    seed: int,
    runner: Runner,
    *,
    layout: Mapping[str, Any] | None = None,
    describe: Callable[[HMM, tuple[str, ...]], str] | None = None,
    check: Callable[[nn.Module], None] | None = None,
) -> Trained:
    """Train in two passes.

    The first holds validation data out, to find how many epochs of each stage help and to weigh the
    model's members. With `recipe.refit`, the second then trains on everything in the same way.

    Args:
        corpus, recipe, seed, runner: what to train on, and how.
        layout: of the features, for a recipe with an encoder.
        describe: gives the description of a model with these activities, for checkpoints.
        check: may refuse the initialised emission, before any stage runs.
    """
    require_range("seed", seed, 0, 2**31)
    corpus = [windows for windows in corpus if windows.visible.any()]
    activities = activities_in(corpus)
    if len(activities) < 2:
        found = f"only {activities[0]!r}" if activities else "none"
        raise InputError(
            f"training needs labelled windows of two activities or more, and there is {found}"
        )
    corpus = [windows.relabelled(activities) for windows in corpus]
    held_out = split(corpus, recipe.validation, seed, recipe.validation_subjects)
    if runner.monitors_validation and not held_out:
        raise InputError(
            "trainer.callbacks monitor the validation data, and there is none; monitor one of "
            "train_loss and your own metrics"
        )
    if recipe.grow_batches and runner.group.size == 1:
        warnings.warn("model.grow_batches has no effect, since one process trains", stacklevel=1)
    passes = _Passes(recipe, seed, runner, dict(layout or {}), describe, check)
    first = held_out and passes.run(held_out.training, held_out.validation)
    parts, encoded, rest = first if first and not recipe.refit else passes.run(corpus, None)
    first_pass = (first[0].to_hmm(), *first[1:]) if first else None
    if parts.encoder is not None:
        corpus = [encode_windows(parts.encoder, w) for w in corpus] if rest else encoded
    subjects = held_out.subjects if held_out else []
    choices = {"validation subjects": ", ".join(subjects) or "blocks of time"} if held_out else {}
    choices |= passes.choices | passes.in_words(parts, validated=bool(held_out))
    hmm, history = parts.to_hmm(), passes.history
    return Trained(hmm, activities, corpus, first_pass, history, choices, subjects)


def _require_training(parts: ActivityParts, stages: Sequence[Stage]) -> None:
    """Refuse an emission that no stage would train, and warn of such transitions."""
    by_em = any(isinstance(stage, BaumWelchStage) for stage in stages)
    groups = {g for s in stages if not isinstance(s, BaumWelchStage) for g in s.parameters}
    if not groups & {"emission", "means"}:
        message = (
            "{} trains by gradient alone, and this model would leave it as it is; use hmm_neural, "
            "or give mmie.epochs and mmie.parameters=[emission], or freeze it with "
            "requires_grad_(False)"
        )
        require_trained(parts.emission, message, by_em=by_em, initialized=True)
    trainable = any(parameter.requires_grad for parameter in parts.graph.parameters())
    if trainable and not has_em_update(parts.graph) and "transitions" not in groups:
        name = type(parts.graph).__name__
        warnings.warn(f"{name} has no EM update, and no stage trains it by gradient", stacklevel=1)


class _Passes:
    """Runs the stages on one split after another, and keeps what validation has decided."""

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        runner: Runner,
        layout: dict[str, Any],
        describe: Callable[[HMM, tuple[str, ...]], str] | None,
        check: Callable[[nn.Module], None] | None,
    ) -> None:
        self._recipe, self._seed, self._runner = recipe, seed, runner
        self._describe, self._check = describe, check
        self._epochs: dict[str, int] = {}  # that were kept, for the stages with a patience
        self._rates: dict[str, Sequence[float]] = {}  # each stage's learning rate by epoch
        self._factors, self._layout, self._chosen = Factors(), layout, dict[str, float]()
        self.history: dict[str, list[dict[str, float]]] = {}
        self.choices: dict[str, str] = {}

    def run(
        self, corpus: list[Windows], validation: list[Windows] | None
    ) -> tuple[ActivityParts, list[Windows], list[Windows]]:
        """Train a model and weigh its members. Return it with both corpora, encoded if need be."""
        recipe, runner, seed = self._recipe, self._runner, self._seed
        initial = initial_factors(with_copies(corpus)) if recipe.tune else Factors()
        stages, first = stages_of(recipe, initial.network), None
        if stages and isinstance(stage := stages[0], EncoderStage):
            first = self._start(partial(encoder_model, corpus, recipe, self._layout, seed))
            first = self._run_stages([stages.pop(0)], first, corpus, validation, 1.0)
            encode = partial(encode_windows, first.encoder)
            corpus, validation = (
                list(map(encode, corpus)),
                validation and list(map(encode, validation)),
            )
        augmented, n_encoded = with_copies(corpus), first.encoder.n_outputs if first else 0
        parts = self._start(partial(initialize, augmented, recipe, seed, runner.home, n_encoded))
        _require_training(parts, stages)
        if self._check is not None:
            self._check(parts.emission)
        parts = replace(parts, emission_scale=recipe.emission_scale * initial.emission)
        if first is not None and isinstance(stage, EncoderStage):
            parts = with_encoder(parts, first, stage.weight * initial.network)
        parts = self._run_stages(stages, parts, augmented, validation, initial.network)
        if recipe.durations:
            parts = replace(
                parts, transitions=fit_durations(parts.graph, augmented, recipe.durations)
            )
        if recipe.tune and validation:
            self._factors, errors = runner.group.broadcast(partial(tune, parts, validation))
            text = "{validation_error:.1f}%, and {without_chain:.1f}% without the chain"
            self.choices["validation error"] = text.format(**errors)
        return self._factors.applied_to(parts), corpus, validation or []

    def _start(self, build: Callable[[], ActivityParts]) -> ActivityParts:
        """Build a model in the first process, and give it to all."""
        hmm = self._runner.group.broadcast(lambda: build().to_hmm())
        return ActivityParts.of(hmm.to(self._runner.home))

    def _run_stages(
        self,
        stages: list[Stage],
        parts: ActivityParts,
        corpus: list[Windows],
        validation: list[Windows] | None,
        network_factor: float,
    ) -> ActivityParts:
        recipe, runner, seed = self._recipe, self._runner, self._seed
        context = StageContext(
            corpus,
            validation,
            seed,
            parts,
            recipe,
            runner,
            network_factor,
            self._layout,
            self._chosen,
        )
        identity = {"growth": str(context._growth)}
        identity |= fingerprint(corpus, recipe, seed, parts.to_hmm()) if runner.folder else {}
        for stage in stages:
            self._run_stage(stage, context, identity)
        return context._parts

    def _run_stage(self, stage: Stage, context: StageContext, identity: dict[str, str]) -> None:
        validates, runner = bool(context.validation), self._runner
        default = 0 if stage.needs_validation and not validates else stage.epochs
        epochs = self._epochs.setdefault(stage.name, default)
        if not epochs or (trained := stage._trained(context)) is None:
            return
        name = f"validation_{stage.name}" if validates else stage.name
        identity = identity | {"epochs": str(epochs)}
        stretch = runner.capped(stage.epochs) / runner.capped(epochs)
        context._schedule = Schedule(stretch, self._rates.get(stage.name, ()))
        saved = runner.find_checkpoint(name, identity)
        if saved and "projection" not in stage.parameters:
            context._resume_projection(saved["model"])
        before = context._parts.to_hmm()
        with training_only(before, trained):
            module, data = stage.build(context)
        model = context._parts.to_hmm()
        activities = context.training[0].activities
        description = self._describe and self._describe(model, activities)
        fit = Fit(module, data, model, epochs, validates, stage.patience)
        with training_only(before, trained):
            outcome: Any = runner.fit(
                fit, name, self._seed, fingerprint=identity, saved=saved, description=description
            )
        self._rates[stage.name] = outcome["rates"]
        if outcome["history"]:
            self.history[name] = outcome["history"]
        if stage.patience or runner.monitors_validation:
            self._epochs[stage.name] = outcome["epochs"]
        if outcome["epochs"]:
            stage._keep(context)

    def in_words(self, parts: ActivityParts, validated: bool) -> dict[str, str]:
        """Say which stages were kept for how long, and how the members are weighted."""
        reason = (
            "it did not help the validation subjects" if validated else "it needs validation data"
        )
        words = {}
        for stage in stages_of(self._recipe):
            epochs, title = (
                self._runner.capped(self._epochs[stage.name]),
                _TITLES.get(stage.name, stage.name),
            )
            if stage.patience:
                words[title] = counted(epochs, "epoch") if epochs else f"dropped: {reason}"
            elif isinstance(stage, NetworkStage | EncoderStage) and stage._uses_mmie:
                words[f"MMIE of the {title}"] = f"{counted(epochs, 'epoch')}, from the first step"
        states = parts.graph.owner.bincount().tolist()
        words["states"] = f"{sum(states)} ({', '.join(map(str, states))} by activity)"
        if self._recipe.tune:
            words["weights"] = f"emission {parts.emission_scale:.3g}"
            words["weights"] += f", network {parts.network_weight:.3g}" * bool(parts.network)
            words["weights"] += f", encoder {parts.head_weight:.3g}" * bool(parts.head)
        dropped = self._factors.switch is None and self._recipe.chain
        return words | ({"chain": f"dropped: {reason}"} if dropped else {})
