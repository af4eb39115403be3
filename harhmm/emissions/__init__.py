"""Modules that map features [..., feature] to log scores [..., state]."""

from harhmm.emissions._autoregressive import Autoregressive
from harhmm.emissions._base import Emission, Examples
from harhmm.emissions._bernoulli import Bernoulli
from harhmm.emissions._categorical import Categorical
from harhmm.emissions._classifiers import ExtremeLearningMachine, Logistic, SupportVectors, Trees
from harhmm.emissions._combined import WeightedSum
from harhmm.emissions._gaussian import Gaussian
from harhmm.emissions._hydrocarbon import Hydrocarbon
from harhmm.emissions._mixture import GaussianMixture
from harhmm.emissions._neural import Perceptron
from harhmm.emissions._poisson import Poisson
from harhmm.emissions._product import Product
from harhmm.emissions._student import StudentT
from harhmm.emissions._weighted import WeightedObservation

__all__ = [
    "Autoregressive",
    "Bernoulli",
    "Categorical",
    "Emission",
    "Examples",
    "ExtremeLearningMachine",
    "Gaussian",
    "GaussianMixture",
    "Hydrocarbon",
    "Logistic",
    "Perceptron",
    "Poisson",
    "Product",
    "StudentT",
    "SupportVectors",
    "Trees",
    "WeightedObservation",
    "WeightedSum",
]
