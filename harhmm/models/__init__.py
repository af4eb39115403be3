"""Models that stand alone in a notebook. Those of activities are reached through `Recognizer`."""

from harhmm.emissions.hydrocarbon import Compound, Mixture, Molecule
from harhmm.models.hmm import HMM
from harhmm.models.wohmm import WOHMM

__all__ = ["HMM", "WOHMM", "Compound", "Mixture", "Molecule"]
