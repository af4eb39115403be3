"""The container of all files: safetensors, with a versioned JSON description and a checksum."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save

from harhmm._errors import InputError
from harhmm._io.files import PathLike, replacing

VERSIONS = {"model": 4, "stream": 1, "hmm": 3}
Tensors = dict[str, torch.Tensor]
_FOLDER = Path(__file__).with_name("ready_made")


def _bytes(tensor: torch.Tensor) -> bytes:
    tensor = tensor.detach().cpu()
    return (
        (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy().tobytes()
    )


def checksum(tensors: Tensors, text: str) -> str:
    """Hash a description together with each tensor's name and bytes."""
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + _bytes(tensors[name]))
    return digest.hexdigest()


def write(path: PathLike, kind: str, tensors: Tensors, description: dict[str, Any]) -> None:
    """Write a file atomically. The same content gives the same bytes."""
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    try:
        text = json.dumps(description, sort_keys=True)
    except TypeError as error:
        raise InputError(
            f"{path}: only plain numbers, text and lists can be stored as options ({error})"
        ) from None
    header = {
        "kind": kind,
        "version": VERSIONS[kind],
        "sha256": checksum(tensors, text),
        "content": description,
    }
    content = save(tensors, {"harhmm": json.dumps(header, sort_keys=True)})
    with replacing(path) as draft:
        draft.write_bytes(content)


@contextmanager
def read(path: PathLike, kind: str) -> Iterator[tuple[Tensors, dict[str, Any], int]]:
    """Yield the tensors, the description and the version. An error in the block names the file."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such {kind} file")
    try:
        with safe_open(path, "pt") as file:
            if "harhmm" not in (file.metadata() or {}):
                raise InputError(f"a safetensors file, but not a harhmm {kind}")
            header = json.loads(file.metadata()["harhmm"])
            if header["kind"] != kind:
                raise InputError(f"a harhmm {header['kind']} file, not a {kind}")
            if header["version"] > VERSIONS[kind]:
                raise InputError(
                    f"has format version {header['version']}, and this harhmm reads up to "
                    f"{VERSIONS[kind]}; upgrade harhmm"
                )
            tensors = {name: file.get_tensor(name).clone() for name in file.offset_keys()}
        if checksum(tensors, json.dumps(header["content"], sort_keys=True)) != header["sha256"]:
            raise InputError("is damaged: its content does not match its checksum")
        yield tensors, header["content"], header["version"]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (SafetensorError, OSError, LookupError, TypeError, ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"{path}: not a whole harhmm {kind} file ({cause})") from None


def model_file(name: PathLike) -> Path:
    """Resolve a model's file, a run's folder, or the name of a ready-made model. A path wins."""
    path = Path(name)
    if isinstance(name, str) and name.isidentifier() and not path.exists():
        shipped = _FOLDER / f"{name}.safetensors"
        return shipped if shipped.exists() else path
    return path / "model.safetensors" if path.is_dir() else path
