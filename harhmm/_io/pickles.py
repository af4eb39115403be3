"""Open what users have pickled, as with `torch.save(hmm)`, although modules and names change."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each former module, and where its classes are.
MOVED = {
    "harhmm._options": "harhmm._config.read_options",
    "harhmm._targets": "harhmm._config.targets",
    "harhmm.encoders._chunks": "harhmm.encoders._by_window",
    "harhmm.emissions._product": "harhmm.emissions._composite",
    "harhmm.emissions._combined": "harhmm.emissions._sum",
    "harhmm.emissions._bernoulli": "harhmm.emissions._discrete",
    "harhmm.emissions._poisson": "harhmm.emissions._discrete",
    "harhmm.emissions._neural": "harhmm.emissions._classifiers",
    "harhmm.transitions._stationary": "harhmm.transitions._dense",
    "harhmm.transitions._lengths": "harhmm.transitions._durations",
    "harhmm.recognizer._novelty": "harhmm.recognizer._confidence",
    "harhmm.data._rough": "harhmm.data._recording",
    "harhmm.data._bouts": "harhmm.data._recording",
    "harhmm.data._known_layout": "harhmm.data._recording",
    "harhmm.emissions._categorical": "harhmm.emissions._discrete",
}


class _FormerModules(Loader):
    """Python asks this finder last, so only for a module that does not exist."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        present = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in present.items() if not k.startswith("__")})


def keep_former_modules() -> None:
    """Make the modules in `MOVED` importable."""
    sys.meta_path.append(_FormerModules())


def upgraded_emission(state: dict[str, Any]) -> dict[str, Any]:
    """Rename the attributes of an emission that release 3 or an earlier one has pickled."""
    state = dict(state)
    if "_n_lags" in state:
        state["appended_lags"] = state.pop("_n_lags")
    if "_meaningless" in state:
        state["_fit_state"] = "blank" if state.pop("_meaningless") else "default"
    if state.pop("_fitted", False):
        state |= {"_fit_state": "fitted", "_first_values": None}
    return state
