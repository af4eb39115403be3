"""Features, a model and the names of its activities: predict, adapt, stream, save and load."""

from harhmm.recognizer._recognizer import Recognizer
from harhmm.recognizer._stream import Stream

__all__ = ["Recognizer", "Stream"]
