"""Train a pipeline: run its recipe, and then fit the confidence and the test for novelty."""

import json
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._config.settings import from_preset
from harhmm._config.targets import as_spec
from harhmm._errors import InputError, first_few
from harhmm._parts.kmeans import kmeans
from harhmm.data import Windows, activities_in, activity_index, activity_key, complete_windows
from harhmm.features import FeatureExtractor, describe_layout
from harhmm.models import (
    HMM,
    class_weights_of,
    emission_of,
    members_hmm,
    members_of,
    projection_of,
    set_class_weights,
)
from harhmm.recipes import SPEC_KEYS, Recipe
from harhmm.recognizer._confidence import NoveltyDetector, calibrate
from harhmm.recognizer._model_file import description_of
from harhmm.recognizer._operating_point import weight_for_sensitivity
from harhmm.recognizer._pipeline import Pipeline
from harhmm.supervision import with_aligned_labels
from harhmm.training import PieceBatches, encoding_in, sample_windows

if TYPE_CHECKING:
    from harhmm.recipes import Trained
    from harhmm.training import Runner

_CLUSTERED_WINDOWS = 4000  # suffice to place the centres for unknown activities


def recipe_for(model: str, changes: dict[str, Any]) -> Recipe:
    """Change a preset. Unlike on the command line, the changes may be classes and modules."""
    from harhmm.recipes import check_unread_keys

    given = {key: changes.pop(key) for key in SPEC_KEYS if changes.get(key) is not None}
    specs = {
        key: as_spec(value) for key, value in given.items() if key not in ("stages", "encoder")
    }
    recipe = from_preset(Recipe, "model", model, changes | specs)
    recipe.stages = list(given["stages"]) if "stages" in given else recipe.stages
    if "encoder" in given:
        is_file = isinstance(encoder := given["encoder"], str | os.PathLike)
        recipe.encoder = os.fspath(encoder) if is_file else as_spec(encoder)
    check_unread_keys(recipe, [from_preset(Recipe, "model", model)])
    return recipe


@torch.no_grad()
def _projected_sample(hmm: HMM, corpus: Sequence[Windows], seed: int) -> Tensor:
    sample = sample_windows(corpus, _CLUSTERED_WINDOWS, seed, hmm.device)[0]
    return torch.as_tensor(projection_of(hmm)(sample.features))


def fit_novelty(hmm: HMM, corpus: Sequence[Windows], recipe: Recipe, seed: int) -> NoveltyDetector:
    """Place the centres that tell known activities from unknown ones."""
    features = _projected_sample(hmm, corpus, seed)
    if recipe.unknown_centres == "kmeans":
        centres: Any = kmeans(features, hmm.n_states, seed)[0]
    else:
        centres = emission_of(hmm).centres
    detector = NoveltyDetector(centres.detach().to("cpu", features.dtype, copy=True))
    return detector.enclosing(features, recipe.unknown_deviations)


def _novelty_margin(
    hmm: HMM, corpus: list[Windows], validation: list[Windows], recipe: Recipe, seed: int
) -> float:
    """Measure how much farther from the centres new wearers lie than the training windows do."""
    detector = fit_novelty(hmm, corpus, recipe, seed)
    wider = detector.enclosing(_projected_sample(hmm, validation, seed), recipe.unknown_deviations)
    return max(1.0, float(wider.radius / detector.radius.clamp(min=1e-6)))


def _outcomes(hmm: HMM, validation: list[Windows], recipe: Recipe) -> tuple[Tensor, Tensor]:
    """Return the posterior of the answer for each labelled window, and whether that is right."""
    answered, right = [], []
    hmm = members_hmm(hmm, members_of(hmm).names)  # without the encoder, which has run already
    for x, labels, lengths in PieceBatches(validation, recipe.piece_windows, recipe.batch_windows):
        answers, posteriors = (result.cpu()[labels >= 0] for result in hmm.classify(x, lengths))
        answered.append(posteriors.gather(1, answers[:, None])[:, 0])
        right.append(answers == labels[labels >= 0])
    return torch.cat(answered), torch.cat(right)


def _aligned(
    corpus: Sequence[Windows], extractor: FeatureExtractor, seed: int
) -> tuple[Sequence[Windows], dict[str, str]]:
    if extractor.bank is None and any(windows.unknown_offset for windows in corpus):
        raise InputError("label_offset=auto needs raw samples, and this data holds features")
    return with_aligned_labels(
        corpus, extractor.window_s if extractor.bank else 0, extractor.hop_s, seed
    )


def _usable(corpus: Sequence[Windows]) -> list[Windows]:
    """Keep the windows that have all sensors, and name any activity that has none of those."""
    if not (usable := complete_windows(corpus)):
        raise InputError(f"no window can train the model; in {corpus[0].name}, {corpus[0].cause}")
    seconds: dict[str, float] = defaultdict(float)
    for bouts in (w.bouts for w in corpus if w.bouts and not w.unknown_offset):
        for code in np.unique(bouts.labels):
            seconds[bouts.activities[code]] += (bouts.ends - bouts.starts)[
                bouts.labels == code
            ].sum()
    learned = set(map(activity_key, activities_in(usable)))
    if lost := [
        f"{name} ({s:,.1f} s)" for name, s in seconds.items() if activity_key(name) not in learned
    ]:
        warnings.warn(
            f"no training window is centred on the label {first_few(lost, 9)}, so the model lacks "
            "it; label more of it, or raise features.overlap",
            stacklevel=1,
        )
    return usable


def _reach_sensitivity(trained: "Trained", name: str, percent: float) -> str:
    """Weigh an activity in both passes' models, and say what that gives the validation data."""
    if trained.first_pass is None:
        raise InputError("model.sensitivity needs validation data, and there is too little for it")
    first, activity = trained.first_pass, activity_index(name, trained.activities, "activity")
    weight, *rates = weight_for_sensitivity(first.hmm, first.validation, activity, percent)
    weights = class_weights_of(first.hmm)
    weights[activity] *= weight
    for hmm in (first.hmm, trained.hmm):
        set_class_weights(hmm, weights)
    text = "{:.3g}, for a sensitivity of {:.1f}% and a specificity of {:.1f}% in validation"
    return text.format(weights[activity].item(), *rates)


def _finished(
    trained: "Trained", extractor: FeatureExtractor, recipe: Recipe, seed: int
) -> tuple[Pipeline, dict[str, Any]]:
    """Fit any operating point, the test for novelty and the confidence, and log the validation."""
    for name, percent in (recipe.sensitivity or {}).items():
        trained.choices[f"class weight of {name}"] = _reach_sensitivity(trained, name, percent)
    novelty = fit_novelty(trained.hmm, trained.corpus, recipe, seed)
    pipeline = Pipeline(extractor, trained.hmm, trained.activities, recipe, novelty=novelty)
    log: dict[str, Any] = {"validation_error": None, "validation_windows": 0}
    if trained.first_pass is not None:
        hmm, _, validation = trained.first_pass
        posteriors, right = _outcomes(hmm, validation, recipe)
        radius = novelty.radius * _novelty_margin(*trained.first_pass, recipe, seed)
        calibration, novelty = calibrate(posteriors, right), novelty._replace(radius=radius)
        pipeline = replace(pipeline, calibration=calibration, novelty=novelty)
        error = 100 * float((~right).double().mean())
        log = {"validation_error": error, "validation_windows": len(right)}
    return pipeline, log


def train_pipeline(
    extractor: FeatureExtractor,
    corpus: Sequence[Windows],
    recipe: Recipe,
    seed: int,
    runner: "Runner",
    check: Callable[[nn.Module], None] | None = None,
) -> tuple[Pipeline, dict[str, Any]]:
    """Train on the windows that `extractor` has made.

    Returns:
        The pipeline, and a log: the `stages` with their figures by epoch, what was `chosen` in
        words, and the first pass's `validation_error` in percent, over `validation_windows` of
        the `validation_subjects`, which lie `hop_s` apart.
    """
    from harhmm.recipes import train

    def describe(hmm: HMM, activities: tuple[str, ...]) -> str:
        return json.dumps(description_of(Pipeline(extractor, hmm, activities, recipe)))

    def check_emission(emission: nn.Module) -> None:
        if recipe.unknown_centres == "emission" and not hasattr(emission, "centres"):
            name = type(emission).__name__
            raise InputError(f"model.unknown_centres=emission, but {name} has no centres")
        if check is not None:
            check(emission)

    corpus = _usable(corpus)
    aligned: dict[str, str] = {}
    if any(windows.rough_labels or windows.unknown_offset for windows in corpus):
        corpus, aligned = runner.group.broadcast(lambda: _aligned(corpus, extractor, seed))
    for name in recipe.sensitivity or ():
        activity_index(name, activities_in(corpus), "activity in model.sensitivity")
    about: dict[str, Any] = {"layout": describe_layout(extractor), "describe": describe}
    with encoding_in(runner.folder, runner.group) as encode:
        trained = train(corpus, recipe, seed, runner, encode=encode, check=check_emission, **about)
        pipeline, log = _finished(trained, extractor, recipe, seed)
    chosen = {"windows": pipeline.facts()["windows"], **aligned, **trained.choices}
    if "validation error" not in chosen and log["validation_error"] is not None:
        chosen["validation error"] = f"{log['validation_error']:.1f}%"
    log["hop_s"] = extractor.hop_s
    log["validation_subjects"] = trained.validation_subjects
    return pipeline, {"stages": trained.stages, "chosen": chosen} | log
