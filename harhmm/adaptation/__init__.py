"""Fit a subject-independent model to one wearer. The model that is given stays as it is."""

from harhmm._errors import require_choice

from ._base import Adaptation as Adaptation
from ._base import NoAdaptation
from ._base import Trial as Trial
from ._base import first_share as first_share
from ._community import CommunityAdaptation, SelfTraining
from ._map import MAPAdaptation, UnsupervisedAdaptation
from ._online import OnlineAdaptation
from ._online import online_estimator as online_estimator
from ._recursive import RecursiveEstimator as RecursiveEstimator
from ._settings import AdaptSettings as AdaptSettings

__all__: list[str] = []

METHODS: dict[str, type[Adaptation]] = {
    "none": NoAdaptation,
    "map": MAPAdaptation,
    "unsupervised": UnsupervisedAdaptation,
    "online": OnlineAdaptation,
    "community": CommunityAdaptation,
    "self_training": SelfTraining,
}


def method_of(settings: AdaptSettings) -> type[Adaptation]:
    """Return the class of the method that the settings name."""
    require_choice("adapt.method", settings.method, METHODS)
    return METHODS[settings.method]
