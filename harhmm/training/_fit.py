"""From labelled windows to a trained, calibrated model."""

import hashlib
import sys
from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

from harhmm._errors import InputError, require_range
from harhmm.data._windows import Windows, activities_in, with_copies
from harhmm.features._cache import identity
from harhmm.models._activity import ActivityModel
from harhmm.objectives import MAPPrior, MMIELoss
from harhmm.training import _validation
from harhmm.training._batches import Batches
from harhmm.training._modules import BaumWelchModule, HMMModule
from harhmm.training._recipe import Recipe
from harhmm.training._runner import Runner
from harhmm.training._stage import Stage
from harhmm.training._start import fit_novelty, novelty_margin, start

History = dict[str, list[dict[str, float]]]
# Arguments of the trainer that say where a run happens, not what comes of it.
_WHERE = ("accelerator", "devices", "num_nodes", "strategy", "callbacks", "logger", "plugins")


def fit(
    corpus: Sequence[Windows], recipe: Recipe, seed: int, runner: Runner
) -> tuple[ActivityModel, tuple[str, ...], History]:
    """The model, its activities, and each stage's figures by epoch.

    A first pass leaves validation data out, to find how long MMIE helps, and to calibrate the
    confidence and the test for unknown activities. With `recipe.refit`, a second pass then trains
    on everything for that long.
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
    history: History = {}
    epochs, calibration, margin = recipe.mmie.epochs, None, 1.0
    parts = _validation.split(corpus, recipe.validation, seed)
    if runner.watches_validation and not parts:
        raise InputError("trainer.callbacks monitor the validation data, and there is none")
    if parts:
        model, epochs = _train(*parts, recipe, epochs, seed, runner, history)
        calibration = _validation.calibrate(
            model, Batches(parts[1], recipe.piece_windows, recipe.batch_windows)
        )
        fit_novelty(model, parts[0], recipe, seed)
        margin = novelty_margin(model, parts[1], recipe, seed)
    if not parts or recipe.refit:
        model, _ = _train(corpus, None, recipe, epochs, seed, runner, history)
    if calibration is not None:
        model.calibration.copy_(calibration)
    fit_novelty(model, corpus, recipe, seed)
    model.novelty.radius *= margin
    return model, activities, history


def _train(
    corpus: Sequence[Windows],
    held: Sequence[Windows] | None,
    recipe: Recipe,
    mmie_epochs: int,
    seed: int,
    runner: Runner,
    history: History,
) -> tuple[ActivityModel, int]:
    corpus = with_copies(corpus)
    model: ActivityModel = runner.from_first(partial(start, corpus, recipe, seed))
    batches = partial(
        Batches, piece_windows=recipe.piece_windows, batch_windows=recipe.batch_windows
    )
    training = batches(corpus, seed=seed)
    validation = batches(held) if held else None
    fingerprint = _fingerprint(corpus, recipe, seed, runner) | {"code": _digest_of_code(model)}

    def run(name: str, stage: Stage) -> None:
        title = f"validation_{name}" if held else name
        runner.run(stage, title, fingerprint | {"epochs": str(stage.epochs)})
        history[title] = stage.progress["history"]

    if recipe.em.epochs:
        # Without the labels every window is unlabelled, and none could move the emission.
        weight = recipe.em.unlabelled_weight or float(not recipe.em.use_labels)
        em = BaumWelchModule(model, recipe.em.use_labels, weight)
        watched = validation if runner.watches_validation else None
        run("em", Stage(em, batches(corpus), recipe.em.epochs, seed, validation=watched))
    if not mmie_epochs:
        return model, 0
    mmie = recipe.mmie
    module = HMMModule(
        model,
        MMIELoss(mmie.emission_scale, mmie.boost, mmie.noise),
        MAPPrior(model, mmie.pull * training.n_labelled, isotropic=True),
        learning_rate=mmie.learning_rate,
        n_labelled=training.n_labelled,
    )
    options: Any = {"validation": validation, "patience": mmie.patience, "groups": mmie.parameters}
    run("mmie", stage := Stage(module, training, mmie_epochs, seed, **options))
    return model, stage.progress["best_epoch"]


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
