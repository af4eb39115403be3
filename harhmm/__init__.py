"""Fast, exact, differentiable hidden Markov models for human activity recognition.

The names below are imported when they are first used, so that `import harhmm` is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from harhmm._errors import FitWarning, InputError
from harhmm._io import pickles as _pickles
from harhmm._version import __version__ as __version__

if TYPE_CHECKING:
    from harhmm.data import Recording, datasets, read_recording, read_recordings
    from harhmm.models import HMM, WOHMM
    from harhmm.recognizer import Recognizer, WindowClassifier, smooth

__all__ = [
    "HMM",
    "WOHMM",
    "FitWarning",
    "InputError",
    "Recognizer",
    "Recording",
    "WindowClassifier",
    "datasets",
    "read_recording",
    "read_recordings",
    "smooth",
]

_HOMES = {
    "HMM": "models",
    "WOHMM": "models",
    "Recognizer": "recognizer",
    "Recording": "data",
    "WindowClassifier": "recognizer",
    "read_recording": "data",
    "read_recordings": "data",
    "smooth": "recognizer",
}
_MODULES = {"datasets": "data.datasets"} | {
    name: name
    for name in (
        "cli",
        "data",
        "emissions",
        "encoders",
        "evaluation",
        "experiments",
        "features",
        "inference",
        "models",
        "objectives",
        "recipes",
        "recognizer",
        "supervision",
        "training",
        "transitions",
    )
}

_pickles.keep_former_modules()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"harhmm.{_MODULES[name]}")
    if name in _HOMES:
        return getattr(import_module(f"harhmm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'harhmm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES, "__version__"})
