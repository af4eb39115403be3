"""From recordings to the features of their windows, and the projection that reduces those."""

from harhmm.data import Windows
from harhmm.features._cache import identity as identity
from harhmm.features._corpus import training_corpus as training_corpus
from harhmm.features._extractor import FeatureExtractor
from harhmm.features._extractor import collect as collect
from harhmm.features._framer import Framer as Framer
from harhmm.features._framer import Frames as Frames
from harhmm.features._projection import PROJECTION_METHODS as PROJECTION_METHODS
from harhmm.features._projection import Projection
from harhmm.features._settings import FeatureSettings as FeatureSettings

__all__ = ["FeatureExtractor", "Projection", "Windows"]
