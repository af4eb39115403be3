"""Features, a model and the names of its activities: predict, adapt, stream, save and load."""

from harhmm.recognizer.recognizer import Recognizer
from harhmm.recognizer.stream import Stream

__all__ = ["Recognizer", "Stream"]
