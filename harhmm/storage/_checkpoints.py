"""Read the checkpoint of a stage: Lightning's own, with one more entry that describes the model."""

import pickle
from collections.abc import Mapping
from typing import Any

import torch

from harhmm._errors import InputError
from harhmm._files import PathLike
from harhmm.storage._migrations import hmm_tensors

CHECKPOINT_KEY, CHECKPOINT_VERSION = "harhmm", 2
# A command that left these keys at their former defaults must still find its checkpoints. Those
# are the ones whose fingerprint lacks `_NEWEST_KEY`.
_CHANGED_DEFAULTS = {
    ("model.network.most_steps", "2500"): "1250",
    ("model.network.learning_rate", "0.002"): "0.003",
    ("model.network.cross_entropy", "0.1"): "0.5",
}
_NEWEST_KEY = "model.network.wearer_shift"


def differing_keys(saved: Mapping[str, str], present: Mapping[str, str]) -> set[str]:
    """Compare a checkpoint's fingerprint with a run's. Keys that it lacks do not count."""
    changed = {} if _NEWEST_KEY in saved else _CHANGED_DEFAULTS
    return {
        key
        for key, value in saved.items()
        if present.get(key) not in (value, changed.get((key, value), value))
    }


def read_checkpoint(file: PathLike) -> dict[str, Any]:
    """Return harhmm's entry; `docs/formats.md` lists its keys.

    Version 1 is not a Lightning checkpoint. Its entry has no `description`, but an `optimizer`.
    """
    try:
        checkpoint = torch.load(file, "cpu", weights_only=True)
        entry: dict[str, Any] = checkpoint.get(CHECKPOINT_KEY, checkpoint)
        if "version" not in entry and "state_dict" in entry:
            raise InputError(f"{file}: a Lightning checkpoint, but not of a recognizer's training")
        version = entry["version"]
    except FileNotFoundError:
        raise InputError(f"{file}: no such checkpoint") from None
    except (OSError, RuntimeError, pickle.UnpicklingError, EOFError, LookupError, AttributeError):
        raise InputError(f"{file}: not a whole checkpoint; delete it to redo that stage") from None
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{file}: written by a newer harhmm (format {version}); upgrade to resume")
    if version == 1:
        progress = entry["progress"]
        progress["best_model"] = progress["best_model"] and hmm_tensors(progress["best_model"])
        entry["model"] = hmm_tensors(entry["model"])
    return entry
