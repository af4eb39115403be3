"""Run a recipe: from labelled windows to a trained HMM."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from harhmm._errors import InputError, require_range
from harhmm.data import Windows, activities_in
from harhmm.models import HMM
from harhmm.recipes._passes import Pass, Passes
from harhmm.recipes._recipe import Recipe
from harhmm.recipes._validation import split
from harhmm.training import Runner, encode_windows


@dataclass
class Trained:
    """The result of a recipe.

    Attributes:
        corpus: the training windows, with labels that index `activities`. If the model has an
            encoder, all windows here are encoded.
        first_pass: the one without the validation data, or None if nothing could be held out.
        stages: each stage's figures by epoch.
        choices: what training decided by itself, in words.
        validation_subjects: empty if no whole subjects were held out.
    """

    hmm: HMM
    activities: tuple[str, ...]
    corpus: list[Windows]
    first_pass: Pass | None = None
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
    passes = Passes(recipe, seed, runner, dict(layout or {}), describe, check)
    first = held_out and passes.run(held_out.training, held_out.validation)
    last = first if first and not recipe.refit else passes.run(corpus, None)
    if last.hmm.encoder is not None:
        is_whole = not last.validation
        corpus = last.training if is_whole else [encode_windows(last.hmm, w) for w in corpus]
    subjects = held_out.subjects if held_out else []
    choices = {"validation subjects": ", ".join(subjects) or "blocks of time"} if held_out else {}
    choices |= passes.choices | passes.in_words(last.hmm, validated=bool(held_out))
    return Trained(last.hmm, activities, corpus, first, passes.history, choices, subjects)
