"""A pipeline as a model file; `docs/formats.md` describes it."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from harhmm import _container
from harhmm._files import PathLike
from harhmm._settings import stored_settings
from harhmm.features._extractor import Extractor
from harhmm.features._projection import Projection
from harhmm.models import _spec
from harhmm.models._activity import ActivityModel
from harhmm.recognizer._pipeline import Pipeline
from harhmm.training._recipe import Recipe
from harhmm.training._start import assemble, second_opinion_for
from harhmm.transitions._lengths import Lengths


def save(pipeline: Pipeline, path: PathLike) -> None:
    """Write the pipeline to a safetensors file, atomically."""
    _container.write(path, "model", pipeline.model.state_dict(), _description(pipeline))


def _description(pipeline: Pipeline) -> dict[str, Any]:
    model = pipeline.model
    recipe = replace(
        pipeline.recipe,
        emission={},
        emission_scale=model.emission_scale,
        decoder=model.decoder,
        chain=model.graph.chain,
        durations=pipeline.recipe.durations * (model.lengths is not None),
    )
    return {
        "activities": pipeline.activities,
        "input": pipeline.extractor._layout(),
        "recipe": asdict(recipe),
        "emission": _spec.described(model.emission_spec),
        "general": model.general_spec and _spec.described(model.general_spec),
        "states": model.graph.states,
        "projected": model.projection.matrix is not None,
    }


def load(path: PathLike, classes: Iterable[type | nn.Module] = ()) -> Pipeline:
    """From a file or a run's folder. `classes` are the user's own emissions."""
    classes = list(classes)
    path = Path(path, "model.safetensors") if Path(path).is_dir() else path
    with _container.read(path, "model") as (tensors, content):
        emission = _spec.resolved(content["emission"], classes)
        recipe = replace(stored_settings(Recipe, "model", content["recipe"]), emission=emission)
        outputs = tensors["projection.matrix"].shape[1] if content["projected"] else None
        projection = Projection(len(tensors["projection.mean"]), outputs)
        with torch.random.fork_rng([]):
            model = assemble(recipe, content["states"], projection)
            model.second_opinion = second_opinion_for(recipe, model)
            if recipe.durations:
                least = tensors["lengths.least"].tolist()
                model.lengths = Lengths(len(least), least, recipe.durations)
            if content["general"]:
                model.general_spec = spec = _spec.resolved(content["general"], classes)
                model.general = _spec.build(spec, len(model.graph.owner), projection.n_outputs)
        _fill(model, tensors)
        extractor = Extractor._from_layout(content["input"])
        return Pipeline(extractor, model.eval(), tuple(content["activities"]), recipe)


def _fill(model: ActivityModel, tensors: _container.Tensors) -> None:
    for name, buffer in list(model.named_buffers()):
        if not buffer.numel() and name in tensors:  # its size came from the data
            owner, _, attribute = name.rpartition(".")
            setattr(model.get_submodule(owner), attribute, tensors[name])
    model.to(tensors["calibration"].dtype).load_state_dict(tensors)
