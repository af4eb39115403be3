"""Modules that map features [..., feature] to log scores [..., state]."""

from harhmm.emissions._autoregressive import Autoregressive
from harhmm.emissions._base import Emission, Examples
from harhmm.emissions._base import Statistics as Statistics
from harhmm.emissions._base import accumulate as accumulate
from harhmm.emissions._base import fits_in_one_go as fits_in_one_go
from harhmm.emissions._base import has_empty_buffers as has_empty_buffers
from harhmm.emissions._base import is_fitted as is_fitted
from harhmm.emissions._base import lags_of as lags_of
from harhmm.emissions._base import unit_free as unit_free
from harhmm.emissions._calling import lagged_for as lagged_for
from harhmm.emissions._calling import log_scores as log_scores
from harhmm.emissions._calling import needs_sequences as needs_sequences
from harhmm.emissions._classifiers import (
    ExtremeLearningMachine,
    Logistic,
    Perceptron,
    SupportVectors,
    Trees,
)
from harhmm.emissions._composite import Combined, Product
from harhmm.emissions._composite import needs_no_training as needs_no_training
from harhmm.emissions._correction import KernelCorrection
from harhmm.emissions._discrete import Bernoulli, Categorical, Poisson
from harhmm.emissions._distribution import Distribution
from harhmm.emissions._distribution import is_fixed_by_state as is_fixed_by_state
from harhmm.emissions._gaussian import Gaussian
from harhmm.emissions._hydrocarbon import Compound as Compound
from harhmm.emissions._hydrocarbon import Hydrocarbon
from harhmm.emissions._hydrocarbon import Mixture as Mixture
from harhmm.emissions._hydrocarbon import Molecule as Molecule
from harhmm.emissions._mixture import GaussianMixture
from harhmm.emissions._regression import Regression
from harhmm.emissions._student import StudentT
from harhmm.emissions._sum import WeightedSum
from harhmm.emissions._sum import name_by_class as name_by_class
from harhmm.emissions._weighted import WeightedObservation
from harhmm.emissions._wrappers import BackOff, Bias, PerActivity, Projected

__all__ = [
    "Autoregressive",
    "BackOff",
    "Bernoulli",
    "Bias",
    "Categorical",
    "Combined",
    "Distribution",
    "Emission",
    "Examples",
    "ExtremeLearningMachine",
    "Gaussian",
    "GaussianMixture",
    "Hydrocarbon",
    "KernelCorrection",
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
