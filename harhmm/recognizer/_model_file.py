"""A pipeline as a model file; `docs/formats.md` describes it."""

import json
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from harhmm import storage
from harhmm._config.settings import settings
from harhmm._errors import InputError
from harhmm._io.files import PathLike
from harhmm.data import KnownLayout
from harhmm.features import describe_layout, extractor_from, remember_layouts
from harhmm.models import HMM
from harhmm.recipes import SPEC_KEYS, Recipe
from harhmm.recognizer._confidence import NoveltyDetector
from harhmm.recognizer._pipeline import Pipeline, reads_rounding

_ZIP = b"PK\x03\x04"  # how the files of `torch.save` begin


def description_of(pipeline: Pipeline) -> dict[str, Any]:
    """Describe all of a pipeline but its tensors."""
    defaults = Recipe()
    plain = replace(pipeline.recipe, **{key: getattr(defaults, key) for key in SPEC_KEYS})
    recipe = asdict(plain)
    del recipe["validation_subjects"]  # a model that is passed on names no person
    return {
        "activities": pipeline.activities,
        "input": describe_layout(pipeline.extractor),
        "layouts": [layout.to_json() for layout in pipeline.extractor.known_layouts],
        "recipe": recipe,
        "hmm": storage.serialize(pipeline.hmm, pipeline.hmm.get_params()),
        "former_checksum": pipeline.former_checksums.get(pipeline.checksum())
        if pipeline.former_checksums
        else None,
    }


def save_pipeline(pipeline: Pipeline, path: PathLike) -> None:
    """Write the pipeline to a safetensors file, atomically."""
    tensors = {f"novelty.{name}": value for name, value in pipeline.novelty._asdict().items()}
    tensors |= {"calibration": pipeline.calibration, **pipeline.hmm.state_dict(prefix="hmm.")}
    storage.write(path, "model", tensors, description_of(pipeline))


def _built(content: dict[str, Any], tensors: storage.Tensors, classes: Iterable[Any]) -> Pipeline:
    extractor = extractor_from(content["input"])
    remember_layouts(extractor, map(KnownLayout.from_json, content.get("layouts", ())))
    hmm = storage.deserialize(HMM, content["hmm"], tensors, classes)
    extractor.reads_rounding = reads_rounding(hmm)
    return Pipeline(
        extractor,
        hmm,
        tuple(content["activities"]),
        settings(
            Recipe, "model", {k: v for k, v in content["recipe"].items() if k not in SPEC_KEYS}
        ),
    )


def _is_checkpoint(path: Path) -> bool:
    if path.suffix != ".ckpt" or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_ZIP)) == _ZIP


def _from_checkpoint(path: Path, classes: Iterable[Any]) -> Pipeline:
    saved = storage.read_checkpoint(path)
    if not saved.get("description"):
        raise InputError(f"{path}: this checkpoint describes no recognizer; it can only be resumed")
    try:
        return _built(json.loads(saved["description"]), saved["model"], classes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_pipeline(path: PathLike, classes: Iterable[type | nn.Module] = ()) -> Pipeline:
    """Read a model file, a run's folder or a checkpoint. `classes` are the user's own parts."""
    path = storage.model_file(path)
    if _is_checkpoint(path):
        return _from_checkpoint(path, classes)
    with storage.read(path, "model") as (tensors, content, version):
        if version < 3:
            tensors, content = storage.upgrade_model(tensors, content)
        state = {k.removeprefix("hmm."): v for k, v in tensors.items() if k.startswith("hmm.")}
        pipeline = _built(content, state, classes)
        former = content["former_checksum"]
        return replace(
            pipeline,
            calibration=tensors["calibration"],
            novelty=NoveltyDetector(tensors["novelty.centres"], tensors["novelty.radius"]),
            former_checksums={pipeline.checksum(): former} if former else {},
        )
