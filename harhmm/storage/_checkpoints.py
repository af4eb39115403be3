"""Read the checkpoint of a stage: Lightning's own, with one more entry that describes the model."""

import pickle
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import torch

from harhmm._errors import InputError
from harhmm._io.files import PathLike
from harhmm.storage._migrations import hmm_tensors

CHECKPOINT_KEY, CHECKPOINT_VERSION = "harhmm", 3
_MOST_STEPS = "model.network.most_steps"
# A command that left these keys at their former defaults must still find its checkpoints. Those
# are the ones whose fingerprint lacks `_SHIFT`.
_CHANGED_DEFAULTS = {
    (_MOST_STEPS, "2500"): "None",
    ("model.network.learning_rate", "0.002"): "0.003",
    ("model.network.cross_entropy", "0.1"): "0.5",
}
_SHIFT, _NO_SHIFT_OR_DEFAULT = "model.network.wearer_shift", ("0.0", "0.7")
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, pickle.UnpicklingError, OSError, EOFError),
    *(RuntimeError, LookupError, AttributeError, ValueError, TypeError, OverflowError),
)


def differing_keys(saved: Mapping[str, str], present: Mapping[str, str]) -> set[str]:
    """Compare a checkpoint's fingerprint, which may lack newer keys, with that of a run."""
    differing = {key for key, value in saved.items() if present.get(key) != value}
    if saved.get(_MOST_STEPS) == "1250" and present.get(_MOST_STEPS) == "None":
        differing.remove(_MOST_STEPS)  # the default, which used to be spelled out
    if _SHIFT in saved:
        return differing
    if present.get(_SHIFT, "0.0") not in _NO_SHIFT_OR_DEFAULT:
        differing.add(_SHIFT)
    for (key, old), new in _CHANGED_DEFAULTS.items():
        if saved.get(key) == old and present.get(key) == new:
            differing.remove(key)
    return differing


def _damaged(file: Any) -> InputError:
    return InputError(f"{file}: not a whole checkpoint; delete it to redo that stage")


def require_whole(file: Any) -> None:
    """Test the checksums that `torch.save` writes for a file's parts; `torch.load` does not."""
    try:
        with zipfile.ZipFile(file) as archive:
            is_whole = archive.testzip() is None
    except FileNotFoundError:
        raise InputError(f"{file}: no such checkpoint") from None
    except _SIGNS_OF_DAMAGE:
        is_whole = False
    if not is_whole:
        raise _damaged(file)
    if hasattr(file, "seek"):
        file.seek(0)


def read_checkpoint(file: PathLike) -> dict[str, Any]:
    """Return harhmm's entry; `docs/formats.md` lists its keys.

    Version 1 is not a Lightning checkpoint. Its entry has no `description`, but an `optimizer`.
    """
    require_whole(file)
    try:
        checkpoint = torch.load(file, "cpu", weights_only=True)
        entry: dict[str, Any] = checkpoint.get(CHECKPOINT_KEY, checkpoint)
        is_foreign = "version" not in entry and "state_dict" in entry
        version = 0 if is_foreign else int(entry["version"])
    except _SIGNS_OF_DAMAGE:
        raise _damaged(file) from None
    if is_foreign:
        raise InputError(f"{file}: a Lightning checkpoint, but not of a recognizer's training")
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{file}: written by a newer harhmm (format {version}); upgrade to resume")
    if version == 1:
        progress = entry["progress"]
        progress["best_model"] = progress["best_model"] and hmm_tensors(progress["best_model"])
        entry["model"] = hmm_tensors(entry["model"])
    return entry
