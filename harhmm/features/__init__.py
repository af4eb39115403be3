"""From recordings to the features of their windows, and the projection that reduces those."""

from harhmm.data._windows import Windows
from harhmm.features._feature_extractor import FeatureExtractor
from harhmm.features._projection import Projection

__all__ = ["FeatureExtractor", "Projection", "Windows"]
