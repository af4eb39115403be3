"""From labelled windows to a trained, calibrated model."""

import hashlib
from collections.abc import Sequence
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from harhmm._errors import InputError, require_range
from harhmm.data._windows import Windows, activities_in, with_copies
from harhmm.features._cache import identity
from harhmm.models import _objectives
from harhmm.models._activity import ActivityModel
from harhmm.training import _validation
from harhmm.training._batches import Batches
from harhmm.training._recipe import Recipe
from harhmm.training._runner import Runner
from harhmm.training._stage import Data, Descent, Stage
from harhmm.training._start import fit_novelty, novelty_margin, start

History = dict[str, list[dict[str, float]]]
# Arguments of the trainer that say where a run happens, not what comes of it.
_WHERE = ("accelerator", "devices", "num_nodes", "strategy", "callbacks", "logger", "plugins")


def _squared_distance(model: ActivityModel, origin: ActivityModel) -> Tensor:
    """Half the sum of squares by which the parameters in training have moved."""
    pairs = zip(model.parameters(), origin.parameters(), strict=True)
    moved = [(new - old).square().sum() for new, old in pairs if new.requires_grad]
    return 0.5 * torch.stack(moved).sum()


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
    if parts := _validation.split(corpus, recipe.validation, seed):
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
    settings = recipe.mmie
    descent = Descent(
        partial(
            _objectives.mmie,
            scale=settings.emission_scale,
            boost=settings.boost,
            noise=settings.noise,
        ),
        lambda model, origin: (
            settings.pull * training.n_labelled * _squared_distance(model, origin)
        ),
        settings.parameters,
        settings.learning_rate,
        settings.patience,
    )
    fingerprint = _fingerprint(corpus, recipe, seed, runner)
    best_epoch = 0
    for name, rule, data, epochs in (
        ("em", recipe.em, Data(batches(corpus)), recipe.em.epochs),
        ("mmie", descent, Data(training, batches(held) if held else None), mmie_epochs),
    ):
        if epochs:
            stage = Stage(model, rule, data, epochs, seed)
            title = f"validation_{name}" if held else name
            runner.run(stage, title, fingerprint | {"epochs": str(epochs)})
            history[title], best_epoch = stage.progress["history"], stage.progress["best_epoch"]
    return model, best_epoch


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
