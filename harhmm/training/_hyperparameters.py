"""Store the arguments of a LightningModule in its checkpoint as plain data.

`save_hyperparameters` would pickle the modules, and the file would not load with `weights_only`.
"""

import json
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NoReturn

import torch

from harhmm import models, objectives, storage
from harhmm._errors import InputError
from harhmm._parts.configurable import arguments_of

KEY = "harhmm_module"
_HOMES = {
    "objective": objectives,
    "prior": objectives,
    "optimizer": torch.optim,
    "scheduler": torch.optim.lr_scheduler,
}


def _call_of(value: Any) -> tuple[Any, Mapping[str, Any]]:
    """Return the class behind an argument, and its options."""
    if isinstance(value, objectives.MAPPrior):
        return type(value), {k: getattr(value, k) for k in ("weight", "shift_weight", "isotropic")}
    if isinstance(value, objectives.Objective):
        return type(value), arguments_of(value).arguments if hasattr(value, "_arguments") else {}
    return (value.func, value.keywords) if isinstance(value, partial) else (value, {})


def _described(role: str, value: Any) -> Any:
    if role == "hmm":
        return storage.serialize(value, value.get_params())
    if role not in _HOMES or value is None:
        return value
    kind, options = _call_of(value)
    if getattr(_HOMES[role], name := getattr(kind, "__name__", ""), None) is not kind:
        raise TypeError
    return {"class": name, "options": dict(options)}


def describe(arguments: Mapping[str, Any]) -> dict[str, str | None]:
    """Return each argument as JSON, or None where only the user can supply it again."""
    described: dict[str, str | None] = {}
    for role, value in arguments.items():
        try:
            described[role] = json.dumps(_described(role, value))
        except (TypeError, InputError):
            described[role] = None
    return described


def _refuse(path: Any, role: str, *_: Any, **__: Any) -> NoReturn:
    raise InputError(f"{path}: its {role} is your own; pass {role}= to load_from_checkpoint")


def restore(path: Any, classes: Iterable[Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Build the stored arguments that are not among those `given`."""
    storage.require_whole(path)
    checkpoint = torch.load(path, "cpu", weights_only=given.get("weights_only") is not False)
    if hasattr(path, "seek"):
        path.seek(0)
    arguments = dict(given)
    for role, text in checkpoint.get(KEY, {}).items():
        if role in given:
            continue
        if text is None and role not in ("optimizer", "scheduler"):
            _refuse(path, role)
        if text is None:  # it is needed only to train on
            arguments[role] = partial(_refuse, path, role)
        elif not isinstance(stored := json.loads(text), dict):
            arguments[role] = stored
        elif role == "hmm":
            state = checkpoint["state_dict"].items()
            tensors = {key[len("hmm.") :]: value for key, value in state if key.startswith("hmm.")}
            kind = models.WOHMM if stored["class"] == "WOHMM" else models.HMM
            arguments[role] = storage.deserialize(kind, stored, tensors, classes)
        else:
            make = partial(getattr(_HOMES[role], stored["class"]), **stored["options"])
            built = {"objective": lambda m: m(), "prior": lambda m: m(arguments["hmm"])}
            arguments[role] = built.get(role, lambda m: m)(make)
    return arguments
