"""Score, project and sample the windows of recordings, in bounded memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from harhmm._torch.modes import evaluating
from harhmm._types import Array
from harhmm.data import Windows, per_recording
from harhmm.emissions import Examples, log_scores, needs_sequences
from harhmm.inference import Ragged, Trellis
from harhmm.models import HMM, projection_of
from harhmm.transitions import Transitions

_CHUNK_WINDOWS = 4096


def chunks(features: Array, device: torch.device) -> Iterator[Tensor]:
    """Yield features [window, feature], which may be memory-mapped, in parts on a device."""
    for at in range(0, len(features), _CHUNK_WINDOWS):
        yield torch.from_numpy(np.array(features[at : at + _CHUNK_WINDOWS])).to(device)


@torch.no_grad()
def uses_context(hmm: HMM, n_features: int) -> bool:
    """Say whether a window's scores depend on its neighbours, as under a recurrent network."""
    assert hmm.emission is not None
    probe = torch.linspace(-1, 1, 16 * n_features).mul(1e3).sin().view(16, -1)
    return needs_sequences(hmm.emission, probe.to(hmm.device), hmm.n_states)


@torch.no_grad()
def score_windows(hmm: HMM, features: Array, lengths: Array | None = None) -> Tensor:
    """Compute the log emissions [window, state] of sequences that lie end to end."""
    assert hmm.emission is not None
    parts = chunks(features, hmm.device)
    with evaluating(hmm):
        if lengths is not None and uses_context(hmm, features.shape[1]):
            ragged = Ragged(torch.from_numpy(lengths), device=hmm.device)
            return log_scores(hmm.emission, torch.cat(list(parts)), ragged, hmm.n_states)
        return torch.cat([log_scores(hmm.emission, part, None, hmm.n_states) for part in parts])


def trellis_of(transitions: Transitions, scores: Tensor, lengths: Array) -> Trellis:
    """Join scores [window, state], which were computed already, with a model's transitions."""
    chain = transitions.log_transition(), transitions.log_initial()
    return Trellis(scores, *chain, lengths, owner=transitions.owner, n_labels=transitions.n_labels)


@torch.no_grad()
def project_windows(hmm: HMM, windows: Windows) -> Tensor:
    """Project the features of a whole recording, as the emission sees them."""
    return torch.cat(list(map(projection_of(hmm), chunks(windows.features, hmm.device))))


def fair_sample(labels: Array, size: int, seed: int) -> Array:
    """Choose at most `size` indices, in order. The commonest labels are thinned first."""
    order = np.random.default_rng(seed).permutation(len(labels))
    order = order[np.argsort(labels[order], kind="stable")]
    rank = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return np.sort(order[np.argsort(rank, kind="stable")[:size]])


def sample_windows(
    corpus: Sequence[Windows], size: int, seed: int, device: torch.device | None = None
) -> tuple[Examples, Tensor]:
    """Take a `fair_sample` of the labelled windows.

    Returns:
        The examples, whose states are the activities and whose groups are the subjects; and how
        far through its bout each one lies, from 0 to below 1.
    """
    labels = np.concatenate([windows.labels for windows in corpus])
    rows = np.flatnonzero(np.concatenate([windows.labelled for windows in corpus]))
    taken = np.zeros(len(labels), bool)
    taken[rows[fair_sample(labels[rows], size, seed)]] = True
    subjects = np.unique([windows.subject for windows in corpus], return_inverse=True)[1]
    features, groups, positions = [], [], []
    for (windows, chosen), subject in zip(per_recording(corpus, taken), subjects, strict=True):
        picked, bouts = np.flatnonzero(chosen), windows.runs
        first, end = (np.searchsorted(bouts, bouts[picked], side) for side in ("left", "right"))
        features.append(windows.features[picked])
        groups.append(np.full(len(picked), subject))
        positions.append((picked - first) / (end - first))
    values, activities, wearers, progress = (
        torch.from_numpy(np.concatenate(arrays)).to(device)
        for arrays in (features, [labels[taken]], groups, positions)
    )
    return Examples(values, activities, groups=wearers, seed=seed), progress
