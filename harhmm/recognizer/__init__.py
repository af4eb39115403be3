"""Features, an HMM and the names of its activities: predict, adapt, stream, save and load."""

from ._aligning import align as align
from ._model_file import load_pipeline as load_pipeline
from ._model_file import save_pipeline as save_pipeline
from ._pipeline import Pipeline as Pipeline
from ._recognizer import Recognizer
from ._smoothing import smooth as smooth
from ._stream import Stream
from ._timeline import seconds_by_activity as seconds_by_activity
from ._timeline import summary as summary
from ._timeline import table as table
from ._training import fit_novelty as fit_novelty
from ._training import train_pipeline as train_pipeline

__all__ = ["Recognizer", "Stream"]
