"""The HMM, the WOHMM that is made of it, and the parts of an artificial hydrocarbon network."""

from harhmm.emissions._hydrocarbon import Compound, Mixture, Molecule
from harhmm.models._hmm import HMM
from harhmm.models._wohmm import WOHMM

__all__ = ["HMM", "WOHMM", "Compound", "Mixture", "Molecule"]
