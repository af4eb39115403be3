"""One pass of training: initialise a model, run the stages on it, and weigh its members."""

import gc
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from harhmm._errors import InputError, counted
from harhmm._torch.devices import memory_of
from harhmm._torch.modes import is_trainable
from harhmm._torch.seeds import private_rng
from harhmm.data import Windows, with_copies
from harhmm.models import (
    EMISSION_GROUPS,
    HMM,
    classifiers_of,
    emission_of,
    has_em_update,
    members_of,
    projection_of,
    require_trained,
    training_only,
)
from harhmm.recipes._compile import stages_of
from harhmm.recipes._context import StageContext
from harhmm.recipes._fingerprint import fingerprint
from harhmm.recipes._initialization import add_encoder, encoder_model, fit_durations, initialize
from harhmm.recipes._network_stages import EncoderStage
from harhmm.recipes._optimization import Schedule
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._stages import BaumWelchStage, Stage
from harhmm.recipes._weighting import Factors, initial_factors, tune
from harhmm.training import CorpusEncoder, Fit, Runner

_TITLES = {
    "mmie": "MMIE of the emission",
    "free_mmie": "MMIE of all its parameters",
    "joint": "fine-tuning of the network",
}
_LARGE_CORPUS = 50_000  # windows
_BYTES_PER_VALUE = 256  # a dozen temporaries in float64, and room to spare
_MOST_BATCH_WINDOWS = 1 << 17
_PROJECTION = "emission.members.0.projection."


class Pass(NamedTuple):
    """A trained model, and the windows of its pass, encoded if the model has an encoder."""

    hmm: HMM
    training: list[Windows]
    validation: list[Windows]


def _require_training(hmm: HMM, stages: Sequence[Stage]) -> None:
    """Refuse an emission that no stage would train, and warn of such transitions."""
    by_em = any(isinstance(stage, BaumWelchStage) for stage in stages)
    groups = {g for s in stages if not isinstance(s, BaumWelchStage) for g in s.parameters}
    if not groups & {"emission", "means"}:
        message = (
            "{} trains by gradient alone, and this model would leave it as it is; use hmm_neural, "
            "or give mmie.epochs and mmie.parameters=[emission], or freeze it with "
            "requires_grad_(False)"
        )
        require_trained(emission_of(hmm), message, by_em=by_em, initialized=True)
    if (
        is_trainable(hmm.transitions)
        and not has_em_update(hmm.transitions)
        and "transitions" not in groups
    ):
        name = type(hmm.transitions).__name__
        warnings.warn(f"{name} has no EM update, and no stage trains it by gradient", stacklevel=1)


def _resume_projection(hmm: HMM, tensors: dict[str, torch.Tensor]) -> None:
    """Take the projection of a checkpoint, which another machine may have rounded otherwise."""
    saved = {k[len(_PROJECTION) :]: v for k, v in tensors.items() if k.startswith(_PROJECTION)}
    present = projection_of(hmm).state_dict()
    if {k: v.shape for k, v in saved.items()} == {k: v.shape for k, v in present.items()}:
        projection_of(hmm).load_state_dict(saved)


def _add_member(stage: Stage, context: StageContext, weight_factor: float) -> None:
    """Put a stage's new member right after the emission, in place of any of the same name."""
    with private_rng(context.seed):
        if (new := stage.new_member(context)) is None:
            return
    members, name = members_of(context.hmm), stage.member_name
    if name in (*EMISSION_GROUPS, "encoder", "bias"):
        raise InputError(f"model.stages.{stage.name}: a new member cannot be named {name!r}")
    if not (isinstance(new, tuple) and len(new) == 2):
        raise InputError(f"{type(stage).__name__}.new_member must return a module and its weight")
    if name in members:
        del members[name]
    members.add(name, new[0], new[1] * weight_factor, index=1)


class Passes:
    """Runs the stages on one split after another, and keeps what validation has decided."""

    def __init__(
        self,
        recipe: Recipe,
        seed: int,
        runner: Runner,
        encode: CorpusEncoder,
        layout: dict[str, Any],
        describe: Callable[[HMM, tuple[str, ...]], str] | None,
        check: Callable[[nn.Module], None] | None,
    ) -> None:
        self._recipe, self._seed, self._runner = recipe, seed, runner
        self._encode, self._describe, self._check = encode, describe, check
        self._epochs: dict[str, int] = {}  # that were kept, for the stages with a patience
        self._rates: dict[str, Sequence[float]] = {}  # each stage's learning rate by epoch
        self._factors, self._layout, self._chosen = Factors(), layout, dict[str, float]()
        self.history: dict[str, list[dict[str, float]]] = {}
        self.choices: dict[str, str] = {}

    def run(self, corpus: list[Windows], validation: list[Windows] | None) -> Pass:
        """Train a model. A pass with `validation` data makes the choices for the next."""
        recipe, runner, seed = self._recipe, self._runner, self._seed
        initial = initial_factors(with_copies(corpus)) if recipe.tune else Factors()
        stages, encoding = stages_of(recipe, initial.network), None
        if stages and isinstance(first := stages[0], EncoderStage):
            encoding = self._start(partial(encoder_model, corpus, recipe, self._layout, seed))
            self._run_stages([stages.pop(0)], encoding, corpus, validation, 1.0)
            corpus = self._encode(encoding, corpus)
            validation = validation and self._encode(encoding, validation)
        augmented = with_copies(corpus)
        n_encoded = 0 if encoding is None else projection_of(encoding).n_outputs
        hmm = self._start(partial(initialize, augmented, recipe, seed, runner.home, n_encoded))
        _require_training(hmm, stages)
        if self._check is not None:
            self._check(emission_of(hmm))
        members_of(hmm).set_weight("emission", recipe.emission_scale * initial.emission)
        if encoding is not None and isinstance(first, EncoderStage):
            add_encoder(hmm, encoding, first.weight * initial.network)
        self._run_stages(stages, hmm, augmented, validation, initial.network)
        if recipe.durations:
            hmm.transitions = fit_durations(hmm.transitions, augmented, recipe.durations)
        if recipe.tune and validation:
            self._factors, errors = runner.group.broadcast(partial(tune, hmm, validation))
            text = "{validation_error:.1f}%, and {without_chain:.1f}% with each window by itself"
            self.choices["validation error"] = text.format(**errors)
        self._factors.apply_to(hmm)
        return Pass(hmm.eval(), corpus, validation or [])

    def _start(self, build: Callable[[], HMM]) -> HMM:
        """Build a model in the first process, and give it to all."""
        return self._runner.group.broadcast(build).to(self._runner.home)

    def _summing_windows(self, hmm: HMM, corpus: list[Windows]) -> int:
        """Size the batches of EM and validation. Where a limit counts batches, they stay."""
        runner, size = self._runner, self._recipe.batch_windows
        runs_encoder = hmm.encoder is not None and "head" not in members_of(hmm)
        if runs_encoder or any(
            key.startswith(("limit_", "overfit", "fast_dev")) for key in runner.trainer
        ):
            return size
        # A smaller size may have been given for lack of memory.
        if runner.home.type != "cpu" and size >= Recipe.batch_windows:
            width = corpus[0].features.shape[1] + hmm.n_states * projection_of(hmm).n_outputs
            fitting = min(runner.group.all_gather(memory_of(runner.home))) // (
                _BYTES_PER_VALUE * width
            )
            size = max(size, min(fitting, _MOST_BATCH_WINDOWS))
        return size * runner.group.size

    def _run_stages(
        self,
        stages: list[Stage],
        hmm: HMM,
        corpus: list[Windows],
        validation: list[Windows] | None,
        weight_factor: float,
    ) -> None:
        """Run stages on a model. `weight_factor` multiplies the weight of each new member."""
        recipe, runner, seed = self._recipe, self._runner, self._seed
        growth = runner.group.size if recipe.grow_batches else 1
        context = StageContext(
            corpus,
            validation,
            seed,
            hmm,
            recipe,
            self._layout,
            runner.trainer,
            growth,
            self._chosen,
            summing_windows=self._summing_windows(hmm, corpus),
        )
        identity = {"growth": str(growth)}
        identity |= fingerprint(corpus, recipe, seed, hmm) if runner.folder else {}
        for stage in stages:
            default = 0 if stage.needs_validation and not validation else stage.epochs
            if epochs := self._epochs.setdefault(stage.name, default):
                self._run_stage(stage, context, identity | {"epochs": str(epochs)}, weight_factor)
                if sum(map(len, corpus)) > _LARGE_CORPUS:
                    gc.collect()  # Lightning's objects form cycles, which hold the stage's sample

    def _run_stage(
        self, stage: Stage, context: StageContext, identity: dict[str, str], weight_factor: float
    ) -> None:
        hmm, runner, epochs = context.hmm, self._runner, self._epochs[stage.name]
        name = f"validation_{stage.name}" if context.validation else stage.name
        saved = runner.find_checkpoint(name, identity)
        if saved and "projection" not in stage.parameters:
            _resume_projection(hmm, saved["model"])
        _add_member(stage, context, weight_factor)
        if not (trained := stage.trained_parameters(context)):
            return
        stretch = runner.capped(stage.epochs) / runner.capped(epochs)
        context.schedule = Schedule(stretch, self._rates.get(stage.name, ()))
        description = self._describe and self._describe(hmm, context.training[0].activities)
        with training_only(hmm.eval(), trained):
            with private_rng(self._seed):
                setup = stage.build(context)
            if not (isinstance(setup, tuple) and len(setup) == 2):
                raise InputError(f"{type(stage).__name__}.build must return a module and its data")
            fit = Fit(*setup, hmm, epochs, bool(context.validation), stage.patience)
            outcome = runner.fit(
                fit, name, self._seed, fingerprint=identity, saved=saved, description=description
            )
        self._rates[stage.name] = outcome["rates"]
        if outcome["history"]:
            self.history[name] = outcome["history"]
        if stage.patience or runner.monitors_validation:
            self._epochs[stage.name] = outcome["epochs"]
        if outcome["epochs"]:
            stage.keep_result(context)

    def in_words(self, hmm: HMM, validated: bool) -> dict[str, str]:
        """Say which stages were kept for how long, and how the members are weighted."""
        reason = (
            "it did not help the validation subjects" if validated else "it needs validation data"
        )
        words = {}
        for stage in stages_of(self._recipe):
            epochs = self._runner.capped(self._epochs[stage.name])
            if stage.patience:
                kept = counted(epochs, "epoch") if epochs else f"dropped: {reason}"
                words[_TITLES.get(stage.name, stage.name)] = kept
            else:
                words |= stage.summary(epochs)
        states = hmm.transitions.owner.bincount().tolist()
        words["states"] = (
            f"{sum(states)} ({', '.join(map(str, states))} for the activities in order)"
        )
        if self._recipe.tune:
            words["weights"] = ", ".join(
                f"{'encoder' if name == 'head' else name} {members_of(hmm).weight_of(name):.3g}"
                for name in ("emission", *classifiers_of(hmm))
            )
        dropped = self._factors.switch is None and self._recipe.chain
        return words | ({"chain": f"dropped: {reason}"} if dropped else {})
