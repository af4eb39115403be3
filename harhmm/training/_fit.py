"""From labelled windows to a trained, calibrated model."""

import hashlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from harhmm._errors import InputError, counted, require_range
from harhmm.data._windows import Windows, activities_in, with_copies
from harhmm.features._cache import identity
from harhmm.models._activity import ActivityModel
from harhmm.objectives import MAPPrior, MMIELoss
from harhmm.training import _validation
from harhmm.training._balance import Balance, choose, for_bouts
from harhmm.training._batches import Batches, projected
from harhmm.training._modules import BaumWelchModule, HMMModule
from harhmm.training._network import second_opinion
from harhmm.training._recipe import Recipe
from harhmm.training._runner import Runner
from harhmm.training._stage import Stage
from harhmm.training._start import bout_lengths, fit_novelty, novelty_margin, start

_JOINT_PIECE, _JOINT_BATCH = 64, 2048
_MOST_PROJECTED = 1 << 27  # values that are projected once, and kept in memory
# Arguments of the trainer that say where a run happens, not what comes of it.
_WHERE = ("accelerator", "devices", "num_nodes", "strategy", "callbacks", "logger", "plugins")


class History(dict[str, list[dict[str, float]]]):
    """Each stage's figures by epoch. `choices` says in words what the first pass decided."""

    def __init__(self) -> None:
        super().__init__()
        self.choices: dict[str, str] = {}


@dataclass
class _Plan:
    """What the first pass finds out for the second."""

    mmie_epochs: int
    joint_epochs: int = 0
    balance: Balance = field(default_factory=Balance)


def fit(
    corpus: Sequence[Windows], recipe: Recipe, seed: int, runner: Runner
) -> tuple[ActivityModel, tuple[str, ...], History]:
    """The model, its activities, and each stage's figures by epoch.

    A first pass leaves validation data out: to find how long MMIE helps, to weigh the model's
    parts, and to calibrate the confidence and the test for unknown activities. With `recipe.refit`,
    a second pass then trains on everything in the same way.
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
    history, plan = History(), _Plan(recipe.mmie.epochs)
    calibration, margin = None, 1.0
    parts = _validation.split(corpus, recipe.validation, seed)
    if runner.watches_validation and not parts:
        raise InputError("trainer.callbacks monitor the validation data, and there is none")
    if parts:
        model = _Pass(*parts, recipe, seed, runner, history).train(plan)
        calibration = _validation.calibrate(
            model, Batches(parts[1], recipe.piece_windows, recipe.batch_windows)
        )
        fit_novelty(model, parts[0], recipe, seed)
        margin = novelty_margin(model, parts[1], recipe, seed)
    if not parts or recipe.refit:
        model = _Pass(corpus, None, recipe, seed, runner, history).train(plan)
    if calibration is not None:
        model.calibration.copy_(calibration)
    fit_novelty(model, corpus, recipe, seed)
    model.novelty.radius *= margin
    history.choices |= _in_words(model, recipe, plan, validated=bool(parts))
    return model, activities, history


def _in_words(model: ActivityModel, recipe: Recipe, plan: _Plan, validated: bool) -> dict[str, str]:
    dropped = (
        "dropped: it did not help the validation subjects"
        if validated
        else "dropped: it needs validation data"
    )
    stages = {
        "MMIE of the emission": (recipe.mmie.epochs, plan.mmie_epochs),
        "MMIE of the network": (recipe.network.mmie_epochs * model.has_network, plan.joint_epochs),
    }
    words = {
        name: counted(int(kept), "epoch") if kept else dropped
        for name, (wanted, kept) in stages.items()
        if wanted
    }
    if recipe.tune:
        words["weights"] = f"emission {model.emission_scale:.3g}"
        if model.second_opinion is not None and model.has_network:
            words["weights"] += f", network {float(model.second_opinion.weight):.3g}"
    return words | ({"chain": dropped} if recipe.chain and not model.graph.chain else {})


class _Pass:
    """All stages on one split. With validation data, it writes what it finds into the plan."""

    def __init__(
        self,
        corpus: Sequence[Windows],
        held: Sequence[Windows] | None,
        recipe: Recipe,
        seed: int,
        runner: Runner,
        history: History,
    ) -> None:
        self._corpus, self._held = with_copies(corpus), held
        self._recipe, self._seed, self._runner, self._history = recipe, seed, runner, history
        made = partial(start, self._corpus, recipe, seed, runner.home)
        self._model = runner.team.broadcast(made).to(runner.home)
        self._growth = runner.team.size if recipe.grow_batches else 1
        self._fingerprint = _fingerprint(self._corpus, recipe, seed, runner)
        self._fingerprint |= {"code": _digest_of_code(self._model), "growth": str(self._growth)}

    def train(self, plan: _Plan) -> ActivityModel:
        model, recipe, runner = self._model, self._recipe, self._runner
        self._train_emission(plan)
        made = partial(second_opinion, model, self._corpus, recipe, self._seed)
        model.second_opinion = runner.team.broadcast(made)
        if model.second_opinion is not None:
            model.second_opinion.to(runner.home).weight.fill_(recipe.network.weight)
        if recipe.tune:
            for_bouts(self._corpus).apply(model)
        if model.has_network:
            self._train_network(plan)
        if recipe.tune and self._held:
            plan.balance, errors = runner.team.broadcast(partial(choose, model, self._held))
            text = "{validation_error:.1f}%, and {without_chain:.1f}% without the chain"
            self._history.choices["validation error"] = text.format(**errors)
        plan.balance.apply(model)
        if recipe.durations and model.graph.chain:
            model.lengths = bout_lengths(self._corpus, recipe.durations).to(runner.home)
        return model

    def _run(self, name: str, stage: Stage) -> int:
        """Returns the best epoch; without validation data, the last."""
        title = f"validation_{name}" if self._held else name
        self._runner.run(stage, title, self._fingerprint | {"epochs": str(stage.epochs)})
        self._history[title] = stage.progress["history"]
        return int(stage.progress["best_epoch"]) if self._held else stage.epochs_done

    def _train_emission(self, plan: _Plan) -> None:
        model, recipe, seed, mmie = self._model, self._recipe, self._seed, self._recipe.mmie
        corpus, held = self._corpus, self._held
        if not (recipe.em.epochs or plan.mmie_epochs):
            return
        size = sum(map(len, [*corpus, *(held or ())])) * model.n_projected
        if "projection" not in mmie.parameters and size <= _MOST_PROJECTED:
            corpus, held = _projected(model, corpus), held and _projected(model, held)
            model.trains_on = "projected"
        each = recipe.batch_windows * self._growth
        batches = partial(Batches, piece_windows=recipe.piece_windows, batch_windows=each)
        validation = batches(held) if held else None
        if recipe.em.epochs:
            # Without the labels every window is unlabelled, and none could move the emission.
            weight = recipe.em.unlabelled_weight or float(not recipe.em.use_labels)
            em = BaumWelchModule(model, recipe.em.use_labels, weight)
            watched = validation if self._runner.watches_validation else None
            self._run("em", Stage(em, batches(corpus), recipe.em.epochs, seed, validation=watched))
        if plan.mmie_epochs:
            training = batches(corpus, seed=seed)
            module = HMMModule(
                model,
                MMIELoss(mmie.emission_scale, mmie.boost, mmie.noise),
                MAPPrior(model, mmie.pull * training.n_labelled, isotropic=True),
                learning_rate=mmie.learning_rate,
                n_labelled=training.n_labelled,
            )
            options: Any = {"validation": validation, "patience": mmie.patience}
            stage = Stage(
                module, training, plan.mmie_epochs, seed, groups=mmie.parameters, **options
            )
            plan.mmie_epochs = self._run("mmie", stage)
        model.trains_on = "emission"

    def _train_network(self, plan: _Plan) -> None:
        """Through the chain, beside the emission as it stands."""
        model, settings = self._model, self._recipe.network
        if not (epochs := settings.mmie_epochs if self._held else plan.joint_epochs):
            return
        assert model.second_opinion is not None
        training = Batches(self._corpus, _JOINT_PIECE, _JOINT_BATCH * self._growth, self._seed)
        validation = self._held and Batches(
            self._held, self._recipe.piece_windows, self._recipe.batch_windows
        )
        module = HMMModule(
            model,
            MMIELoss(
                model.emission_scale, settings.mmie_boost * float(model.second_opinion.weight)
            ),
            learning_rate=settings.mmie_learning_rate,
            n_labelled=training.n_labelled,
        )
        model.trains_on = "everything"
        options: Any = {"validation": validation or None, "patience": 1, "groups": ["network"]}
        plan.joint_epochs = self._run(
            "joint", Stage(module, training, epochs, self._seed, **options)
        )
        model.trains_on = "emission"


def _projected(model: ActivityModel, corpus: Sequence[Windows]) -> list[Windows]:
    return [replace(windows, source=projected(model, windows).cpu().numpy()) for windows in corpus]


def _digest_of_code(model: ActivityModel) -> str:
    """Of the files that define a user's own modules."""
    classes = {kind for part in model.modules() for kind in type(part).__mro__[:-1]}
    modules = {kind.__module__ for kind in classes}
    digest = hashlib.sha256()
    for name in sorted(
        name for name in modules if name.partition(".")[0] not in ("harhmm", "torch")
    ):
        file = getattr(sys.modules.get(name), "__file__", None)
        digest.update(Path(file).read_bytes() if file and Path(file).is_file() else name.encode())
    return digest.hexdigest()


def _fingerprint(
    corpus: Sequence[Windows], recipe: Recipe, seed: int, runner: Runner
) -> dict[str, str]:
    """All that changes the result, so that no other run's checkpoint is resumed."""
    if runner.folder is None:
        return {}
    data = hashlib.sha256()
    for windows in corpus:
        data.update(identity(windows) + windows.subject.encode())
        data.update(windows.labels.astype("<i8").tobytes() + windows.visible.tobytes())
    trainer = sorted(item for item in runner.trainer.items() if item[0] not in _WHERE)
    run = {"data": data.hexdigest(), "seed": str(seed), "trainer": repr(trainer)}
    return run | _flat("model", recipe)


def _flat(key: str, value: Any) -> dict[str, str]:
    if not is_dataclass(value):
        return {key: repr(sorted(value.items()) if isinstance(value, dict) else value)}
    parts = (_flat(f"{key}.{name}", own) for name, own in vars(value).items())
    return {name: text for part in parts for name, text in part.items()}
