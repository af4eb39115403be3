"""Modules that map features [..., feature] to log scores [..., state]."""

from harhmm.emissions.base import Emission, Examples
from harhmm.emissions.categorical import Categorical
from harhmm.emissions.classifiers import ExtremeLearningMachine, Logistic, SupportVectors, Trees
from harhmm.emissions.gaussian import Gaussian
from harhmm.emissions.hydrocarbon import Hydrocarbon
from harhmm.emissions.mixture import GaussianMixture
from harhmm.emissions.neural import Perceptron
from harhmm.emissions.weighted import WeightedObservation

__all__ = [
    "Categorical",
    "Emission",
    "Examples",
    "ExtremeLearningMachine",
    "Gaussian",
    "GaussianMixture",
    "Hydrocarbon",
    "Logistic",
    "Perceptron",
    "SupportVectors",
    "Trees",
    "WeightedObservation",
]
