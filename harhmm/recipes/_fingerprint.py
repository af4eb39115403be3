"""Describe all that changes a stage's result, so that no other run's checkpoint is resumed."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

from torch import nn

from harhmm._config.targets import TARGET, imported
from harhmm.data import Windows
from harhmm.features import identity
from harhmm.recipes._recipe import SPEC_KEYS, Recipe


def _digest_of_code(things: Iterable[Any]) -> str:
    """Hash the files that define a user's own classes and functions among these."""
    kinds = (kind for thing in things for kind in getattr(thing, "__mro__", (thing, object))[:-1])
    modules = {getattr(kind, "__module__", "harhmm") for kind in kinds}
    digest = hashlib.sha256()
    for name in sorted(m for m in modules if m.partition(".")[0] not in ("harhmm", "torch")):
        file = getattr(sys.modules.get(name), "__file__", None)
        digest.update(Path(file).read_bytes() if file and Path(file).is_file() else name.encode())
    return digest.hexdigest()


def _targets(value: Any) -> Iterator[Any]:
    if isinstance(value, dict) and TARGET in value:
        yield imported(value[TARGET])
    for item in value.values() if isinstance(value, dict) else value:
        if isinstance(item, dict | list):
            yield from _targets(item)


def named_files(value: Any) -> Iterator[Path]:
    """Yield the files that a recipe's values name, such as a pretrained encoder or weights."""
    if isinstance(value, str) and os.path.isfile(value):  # noqa: PTH113 (it takes any text)
        yield Path(value)
    items = vars(value) if is_dataclass(value) else value
    if isinstance(items, dict | list):
        for item in items.values() if isinstance(items, dict) else items:
            yield from named_files(item)


def _digest_of_files(recipe: Recipe) -> str:
    digest = hashlib.sha256()
    for path in named_files(recipe):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _flat(key: str, value: Any) -> dict[str, str]:
    if not is_dataclass(value):
        return {key: repr(sorted(value.items()) if isinstance(value, dict) else value)}
    parts = (_flat(f"{key}.{name}", item) for name, item in vars(value).items())
    return {name: text for part in parts for name, text in part.items()}


def fingerprint(
    corpus: Sequence[Windows], recipe: Recipe, seed: int, model: nn.Module
) -> dict[str, str]:
    """Describe the data, the recipe and the user's code. Stored checkpoints fix these keys."""
    data = hashlib.sha256()
    for windows in corpus:
        data.update(identity(windows) + windows.subject.encode())
        data.update(windows.labels.astype("<i8").tobytes() + windows.visible.tobytes())
    return _flat("model", recipe) | {
        "data": data.hexdigest(),
        "seed": str(seed),
        "files": _digest_of_files(recipe),
        "code": _digest_of_code(map(type, model.modules())),
        "training_code": _digest_of_code(_targets([getattr(recipe, key) for key in SPEC_KEYS])),
    }
