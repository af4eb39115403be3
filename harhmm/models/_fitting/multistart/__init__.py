"""Initialise a fit by multi-start EM, and refine the best start by split-and-merge EM.

A candidate is a soft assignment of the steps to states, so the search serves any emission with EM.
"""

import torch

from harhmm.emissions import Emission, GaussianMixture
from harhmm.inference import Sequences
from harhmm.models._fitting.multistart import mixtures, split_merge
from harhmm.models._fitting.multistart.em import Candidates, MultiStartEM

__all__ = ["Candidates", "search"]


def search(emission: Emission, sample: Sequences, n_init: int, seed: int) -> Candidates:
    """The best candidate found from `n_init` starts. The emission is only a template."""
    generator = torch.Generator().manual_seed(seed)
    if isinstance(emission, GaussianMixture):
        em = MultiStartEM(emission.components, sample, generator)
        return mixtures.search(em, emission.n_states, emission.logits.shape[1], n_init)
    patience = 1 + emission.n_states // 5  # more states have more local optima
    return split_merge.search(
        MultiStartEM(emission, sample, generator), emission.n_states, n_init, patience
    )
