"""Run a recipe: hold validation data out, and train in two passes."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from harhmm._errors import InputError, counted, require_range
from harhmm.data import Windows, activities_in, matching_subjects, natural_order
from harhmm.models import HMM
from harhmm.recipes._passes import Pass, Passes
from harhmm.recipes._recipe import Recipe
from harhmm.training import CorpusEncoder, Runner

_BLOCK_WINDOWS = 20
_DRAWS = 200


class Split(NamedTuple):
    """The data of the first pass. `subjects` are those of `validation`, if they are whole."""

    training: list[Windows]
    validation: list[Windows]
    subjects: list[str]


def split(corpus: Sequence[Windows], share: float, seed: int, named: Any = None) -> Split | None:
    """Set validation data aside, or return None if nothing can be spared.

    That is the `named` subjects, or else a `share` of the subjects. With fewer than three, or if
    that would take all of an activity, it is blocks of time. A warning names each activity that the
    validation data lacks.
    """
    subjects = natural_order(windows.subject for windows in corpus if windows.labelled.any())
    if named is not None:
        held_out: Split | None = _of_named(corpus, subjects, named)
    elif share == 0:
        return None
    else:
        random = np.random.default_rng(seed)
        drawn = _draw_subjects(corpus, subjects, share, random)
        held_out = _by_subject(corpus, drawn) if drawn else _by_time(corpus, share, random)
    if held_out and (lacking := _lacking(held_out.validation, corpus)):
        warnings.warn(
            f"the validation data has no window of {lacking}, so the choice of epochs, weights and "
            "confidence cannot take that into account; hold out more with model.validation",
            stacklevel=1,
        )
    return held_out


def _lacking(part: Sequence[Windows], corpus: Sequence[Windows]) -> str:
    """Name the activities of the corpus that a part of it does not have."""
    present = activities_in(part)
    return ", ".join(name for name in activities_in(corpus) if name not in present)


def _by_subject(corpus: Sequence[Windows], aside: Sequence[str]) -> Split:
    return Split(
        [windows for windows in corpus if windows.subject not in aside],
        [windows for windows in corpus if windows.subject in aside],
        natural_order(aside),
    )


def _of_named(corpus: Sequence[Windows], subjects: list[str], named: Any) -> Split:
    key = "model.validation_subjects"
    try:
        aside = matching_subjects(named, subjects, key)
    except InputError as error:
        raise InputError(f"{error} (a test subject cannot validate)") from None
    if set(aside) == set(subjects):
        raise InputError(f"{key} names all training subjects, and leaves none to train on")
    held_out = _by_subject(corpus, aside)
    if lacking := _lacking(held_out.training, corpus):
        raise InputError(f"{key} leaves no window of {lacking} to train on")
    return held_out


def _draw_subjects(
    corpus: Sequence[Windows], subjects: list[str], share: float, random: np.random.Generator
) -> list[str]:
    """Of random draws that leave every activity in training, take the first with the most."""
    if len(subjects) < 3:
        return []
    has = np.zeros((len(subjects), len(corpus[0].activities)), bool)  # [subject, activity]
    for windows in (windows for windows in corpus if windows.labelled.any()):
        has[subjects.index(windows.subject), windows.labels[windows.labelled]] = True
    size = max(1, round(share * len(subjects)))
    draws = (random.choice(len(subjects), size, replace=False) for _ in range(_DRAWS))
    allowed = [rows for rows in draws if (np.delete(has, rows, 0).any(0) == has.any(0)).all()]
    best = max(allowed, key=lambda rows: has[rows].any(0).sum(), default=())
    return [subjects[row] for row in best]


def _by_time(corpus: Sequence[Windows], share: float, random: np.random.Generator) -> Split | None:
    period = round(1 / share)
    masks = [
        (np.arange(len(w)) // _BLOCK_WINDOWS + random.integers(period)) % period == 0
        for w in corpus
    ]
    rest = [windows.only(~mask) for windows, mask in zip(corpus, masks, strict=True)]
    held = [windows.only(mask) for windows, mask in zip(corpus, masks, strict=True)]
    usable = not _lacking(rest, corpus) and activities_in(held)
    return Split(rest, held, []) if usable else None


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
    encode: CorpusEncoder | None = None,
    layout: Mapping[str, Any] | None = None,
    describe: Callable[[HMM, tuple[str, ...]], str] | None = None,
    check: Callable[[nn.Module], None] | None = None,
) -> Trained:
    """Train in two passes.

    The first holds validation data out, to find how many epochs of each stage help and to weigh the
    model's members. With `recipe.refit`, the second then trains on everything in the same way.

    Args:
        corpus, recipe, seed, runner: what to train on, and how.
        encode: runs any encoder over a corpus; by default in memory.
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
    pieces = math.ceil(recipe.batch_windows / recipe.piece_windows)
    if not recipe.grow_batches and runner.group.size > 2 * pieces:
        warnings.warn(
            f"a batch of long recordings has about {counted(pieces, 'piece')}, so most of "
            f"the {runner.group.size} processes wait in each gradient step; see model.grow_batches",
            stacklevel=1,
        )
    encode = encode or CorpusEncoder(None, runner.group)
    passes = Passes(recipe, seed, runner, encode, dict(layout or {}), describe, check)
    first = held_out and passes.run(held_out.training, held_out.validation)
    last = first if first and not recipe.refit else passes.run(corpus, None)
    if last.hmm.encoder is not None:
        is_whole = not last.validation
        corpus = last.training if is_whole else encode(last.hmm, corpus)
    subjects = held_out.subjects if held_out else []
    choices = {"validation subjects": ", ".join(subjects) or "blocks of time"} if held_out else {}
    choices |= passes.choices | passes.in_words(last.hmm, validated=bool(held_out))
    return Trained(last.hmm, activities, corpus, first, passes.history, choices, subjects)
