"""Modules that say how the hidden state moves: the other half of an `HMM`, beside its emission."""

from harhmm.transitions._base import Transitions
from harhmm.transitions._dense import Dense
from harhmm.transitions._durations import Durations
from harhmm.transitions._graph import ActivityGraph
from harhmm.transitions._input_driven import InputDriven

__all__ = ["ActivityGraph", "Dense", "Durations", "InputDriven", "Transitions"]
