"""Give an HMM's emission its first parameters."""

import torch
from torch import Tensor

from harhmm.emissions import Emission, Examples
from harhmm.emissions._base import kmeans
from harhmm.models import _kinds
from harhmm.models._hmm import HMM
from harhmm.models._sequences import Sequences

_START_STEPS = 20_000  # clustered to start a fit


def split_labels(features: Tensor, labels: Tensor, owner: Tensor, seed: int) -> Tensor:
    """A state for each labelled step: k-means shares a label's steps among its states."""
    states = torch.zeros_like(labels)
    for label in labels.unique():
        members, own = (owner == label).nonzero()[:, 0], labels == label
        states[own] = members[
            kmeans(features[own], len(members), seed)[1] if len(members) > 1 else 0
        ]
    return states


@torch.no_grad()
def fit_classifier(hmm: HMM, data: Sequences) -> None:
    """Fit an emission that learns in one go to the labelled steps."""
    assert isinstance(hmm.emission, Emission)
    assert data.labels is not None
    known = data.labels >= 0
    features = hmm._project(data.steps)[known].to(hmm.transitions._dtype())
    sequence = torch.repeat_interleave(data.ragged.lengths)[known]
    states = split_labels(features, data.labels[known], hmm.transitions.owner, hmm.seed)
    # Predictions out of fold need every state in more than one sequence.
    spread = torch.stack([states, sequence]).unique(dim=1)[0].bincount().min() > 2
    hmm.emission.initialize(
        Examples(features, states, None, sequence if spread else None, hmm.seed)
    )


@torch.no_grad()
def start(hmm: HMM, data: Sequences) -> None:
    """Build the emission that the HMM names, and fit it to clusters or labels."""
    assert hmm._kind is not None
    steps, labels = hmm._project(data.steps), data.labels
    n_symbols = int(steps.nan_to_num(0).max().clamp(0, 1e7)) + 1
    emission = _kinds.build(hmm._kind, hmm.n_states, steps.shape[1], n_symbols, hmm._options)
    dtype = torch.promote_types(steps.dtype, hmm.transitions._dtype())
    emission.to(steps.device, dtype)
    generator = torch.Generator().manual_seed(hmm.seed)
    chosen = torch.randperm(len(steps), generator=generator).to(steps.device)
    if labels is not None and len(labels[labels >= 0].unique()) == hmm.transitions.n_labels:
        chosen = chosen[labels[chosen] >= 0]
        sample = steps[chosen]
        states = split_labels(sample, labels[chosen], hmm.transitions.owner, hmm.seed)
    else:
        sample = steps[chosen[:_START_STEPS]].to(dtype)
        if hmm._kind == "categorical":  # symbols have no distance; deal them out
            symbols = sample[:, 0].nan_to_num(-1).unique(return_inverse=True)[1]
            order = torch.randperm(int(symbols.max()) + 1, generator=generator).to(symbols)
            states = order[symbols] % hmm.n_states
        else:
            states = kmeans(sample, hmm.n_states, hmm.seed)[1]
    emission.initialize(Examples(sample, states, seed=hmm.seed))
    hmm.emission = emission
    hmm.to(dtype)
