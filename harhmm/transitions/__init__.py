"""Modules that give an `HMM` the Markov chain of its hidden states."""

from harhmm.transitions._base import Transitions
from harhmm.transitions._dense import Dense, Stationary
from harhmm.transitions._durations import Durations
from harhmm.transitions._graph import TOPOLOGIES as TOPOLOGIES
from harhmm.transitions._graph import ActivityGraph
from harhmm.transitions._input_driven import InputDriven

__all__ = ["ActivityGraph", "Dense", "Durations", "InputDriven", "Stationary", "Transitions"]
