"""From recordings to the features of their windows, and the projection that reduces those."""

from harhmm.data import Windows
from harhmm.features._augment import augmentations as augmentations
from harhmm.features._banks import FeatureBank
from harhmm.features._computing import dependencies as dependencies
from harhmm.features._computing import window_features as window_features
from harhmm.features._corpus import leave_out as leave_out
from harhmm.features._corpus import training_corpus as training_corpus
from harhmm.features._extractor import FeatureExtractor
from harhmm.features._extractor import extractor_from as extractor_from
from harhmm.features._extractor import extractor_with as extractor_with
from harhmm.features._extractor import labelled_windows as labelled_windows
from harhmm.features._extractor import preferring_layouts as preferring_layouts
from harhmm.features._extractor import remember_layouts as remember_layouts
from harhmm.features._extractor import typical_rate as typical_rate
from harhmm.features._framer import Framer as Framer
from harhmm.features._framer import Frames as Frames
from harhmm.features._matching import find_columns as find_columns
from harhmm.features._matching import match_recording as match_recording
from harhmm.features._projection import PROJECTION_METHODS as PROJECTION_METHODS
from harhmm.features._projection import Projection
from harhmm.features._settings import FeatureSettings as FeatureSettings
from harhmm.features._settings import complete_settings as complete_settings
from harhmm.features._settings import describe_layout as describe_layout
from harhmm.features._windowing import ENCODED_SUFFIX as ENCODED_SUFFIX
from harhmm.features._windowing import collect as collect
from harhmm.features._windowing import feature_blocks as feature_blocks
from harhmm.features._windowing import framer_for as framer_for
from harhmm.features._windowing import identity as identity
from harhmm.features._windowing import no_windows as no_windows
from harhmm.features._windowing import windows_of as windows_of

__all__ = ["FeatureBank", "FeatureExtractor", "Projection", "Windows"]
