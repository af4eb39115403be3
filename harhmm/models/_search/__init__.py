"""Search for the start of a fit: candidates race, and the best splits and merges its states.

A candidate is a soft assignment of the steps to states, so the search serves any emission with EM.
"""

import torch

from harhmm.emissions import Emission, GaussianMixture
from harhmm.models._search import mixtures, moves
from harhmm.models._search.race import Candidates, Race, Sample

__all__ = ["Candidates", "Sample", "search"]


def search(emission: Emission, sample: Sample, n_init: int, seed: int) -> Candidates:
    """The best candidate, out of `n_init` first ones. The emission serves only as a pattern."""
    generator = torch.Generator().manual_seed(seed)
    if isinstance(emission, GaussianMixture):
        race = Race(emission.components, sample, generator)
        return mixtures.best(race, emission.n_states, emission.logits.shape[1], n_init)
    patience = 1 + emission.n_states // 5  # more states have more ways to be wrong
    return moves.best(Race(emission, sample, generator), emission.n_states, n_init, patience)
