"""Modules that map features [..., feature] to log scores [..., state]."""

from harhmm.emissions._autoregressive import Autoregressive
from harhmm.emissions._base import Emission, Examples
from harhmm.emissions._base import Statistics as Statistics
from harhmm.emissions._base import accumulate as accumulate
from harhmm.emissions._base import centre_and_spread as centre_and_spread
from harhmm.emissions._base import unit_free as unit_free
from harhmm.emissions._bernoulli import Bernoulli
from harhmm.emissions._calling import lagged_for as lagged_for
from harhmm.emissions._calling import log_scores as log_scores
from harhmm.emissions._calling import needs_sequences as needs_sequences
from harhmm.emissions._categorical import Categorical
from harhmm.emissions._classifiers import ExtremeLearningMachine, Logistic, SupportVectors, Trees
from harhmm.emissions._combined import Combined as Combined
from harhmm.emissions._combined import WeightedSum
from harhmm.emissions._distribution import Distribution
from harhmm.emissions._gaussian import Gaussian
from harhmm.emissions._hydrocarbon import Compound as Compound
from harhmm.emissions._hydrocarbon import Hydrocarbon
from harhmm.emissions._hydrocarbon import Mixture as Mixture
from harhmm.emissions._hydrocarbon import Molecule as Molecule
from harhmm.emissions._mixture import GaussianMixture
from harhmm.emissions._neural import Perceptron
from harhmm.emissions._poisson import Poisson
from harhmm.emissions._product import Product
from harhmm.emissions._regression import Regression
from harhmm.emissions._student import StudentT
from harhmm.emissions._weighted import WeightedObservation
from harhmm.emissions._wrappers import BackOff, Bias, PerActivity, Projected

__all__ = [
    "Autoregressive",
    "BackOff",
    "Bernoulli",
    "Bias",
    "Categorical",
    "Distribution",
    "Emission",
    "Examples",
    "ExtremeLearningMachine",
    "Gaussian",
    "GaussianMixture",
    "Hydrocarbon",
    "Logistic",
    "PerActivity",
    "Perceptron",
    "Poisson",
    "Product",
    "Projected",
    "Regression",
    "StudentT",
    "SupportVectors",
    "Trees",
    "WeightedObservation",
    "WeightedSum",
]
