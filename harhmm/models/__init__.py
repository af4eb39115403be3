"""Models that stand alone in a notebook. Those of activities are reached through `Recognizer`."""

from harhmm.emissions._hydrocarbon import Compound, Mixture, Molecule
from harhmm.models._hmm import HMM
from harhmm.models._wohmm import WOHMM

__all__ = ["HMM", "WOHMM", "Compound", "Mixture", "Molecule"]
