"""An HMM as a file: its tensors, and what builds its modules anew. Loading imports nothing."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from harhmm import _container, emissions, transitions
from harhmm._errors import InputError
from harhmm._files import PathLike
from harhmm._part import Part
from harhmm.models._estimator import Estimator

_OURS = {name: getattr(home, name) for home in (emissions, transitions) for name in home.__all__}


def _described(value: Any) -> Any:
    """As JSON. A `Part` is its class and arguments; any other module just its class's name."""
    if isinstance(value, nn.Module | type):
        kind = value if isinstance(value, type) else type(value)
        name = kind.__name__ if _OURS.get(kind.__name__) is kind else f"custom:{kind.__name__}"
        if isinstance(value, Part):
            return {"build": name, "arguments": _described(value._arguments)}
        return {"class" if value is kind else "module": name}
    if isinstance(value, Mapping):
        return {"mapping": {key: _described(own) for key, own in value.items()}}
    if isinstance(value, list | tuple | range):
        return [_described(own) for own in value]
    return value.tolist() if isinstance(value, Tensor | np.ndarray | np.generic) else value


def _built(value: Any, given: list[Any]) -> Any:
    """The reverse. Modules of the user's are taken out of `given`, in order."""
    if isinstance(value, list):
        return [_built(own, given) for own in value]
    if not isinstance(value, dict):
        return value
    if "mapping" in value:
        return {key: _built(own, given) for key, own in value["mapping"].items()}
    full = value.get("build") or value.get("class") or value["module"]
    name = full.removeprefix("custom:")
    if "class" not in value and name != full:
        for place, module in enumerate(given):
            if type(module).__name__ == name:
                return copy.deepcopy(given.pop(place))
    if "module" in value:
        raise InputError(f"it needs a {name} like the one that was saved: pass classes=[module]")
    known = _OURS | {f"custom:{kind.__name__}": kind for kind in given if isinstance(kind, type)}
    if full not in known:
        raise InputError(f"it needs the class {name}: pass classes=[{name}]")
    if "class" in value:
        return known[full]
    args, kwargs = _built(value["arguments"], given)
    return known[full](*args, **kwargs)


def save(hmm: Estimator, path: PathLike) -> None:
    """See `HMM.save`."""
    if hmm.emission is None:
        raise InputError("this HMM has no emission yet: call fit before you save it")
    content = {
        "class": type(hmm).__name__,
        "arguments": _described(hmm.get_params()),
        "frozen": [name for name, own in hmm.named_parameters() if not own.requires_grad],
        "history": [total for total in hmm.history if isinstance(total, float)],
        "flags": {name: getattr(hmm, name) for name in hmm._STORED_FLAGS},
    }
    _container.write(path, "hmm", hmm.state_dict(), content)


def load(kind: type[Estimator], path: PathLike, classes: Iterable[type | nn.Module]) -> Any:
    """See `HMM.load`."""
    with _container.read(path, "hmm") as (tensors, content), torch.random.fork_rng([]):
        if content["class"] != kind.__name__:
            raise InputError(f"holds a {content['class']}; open it with that class's load")
        hmm = kind(**_built(content["arguments"], list(classes)))
        for name, own in hmm.state_dict(keep_vars=True).items():
            if name in tensors and own.is_floating_point():
                own.data = own.data.to(tensors[name].dtype)
        hmm.load_state_dict(tensors)
        for name in content["frozen"]:
            hmm.get_parameter(name).requires_grad_(False)
        for name in hmm._STORED_FLAGS:
            setattr(hmm, name, content["flags"][name])
        hmm.history = content["history"]
        return hmm.eval()
