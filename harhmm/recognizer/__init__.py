"""Features, an HMM and the names of its activities: predict, adapt, stream, save and load."""

from typing import TYPE_CHECKING, Any

from ._aligning import align as align
from ._model_file import load_pipeline as load_pipeline
from ._model_file import save_pipeline as save_pipeline
from ._pipeline import Pipeline as Pipeline
from ._recognizer import Recognizer
from ._reliance import reliance as reliance
from ._smoothing import smooth as smooth
from ._stream import Stream
from ._timeline import seconds_by_activity as seconds_by_activity
from ._timeline import summary as summary
from ._timeline import table as table
from ._training import fit_novelty as fit_novelty
from ._training import train_pipeline as train_pipeline

if TYPE_CHECKING:
    from ._classifier import WindowClassifier as WindowClassifier

__all__ = ["Recognizer", "Stream"]


def __getattr__(name: str) -> Any:
    if name != "WindowClassifier":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._classifier import WindowClassifier  # scikit-learn and Lightning are slow to import

    return WindowClassifier
