"""Initialise mixtures: fit each component as a state, then group them by their transitions."""

import numpy as np
import torch
from torch import Tensor

from harhmm.models._fitting.multistart import split_merge
from harhmm.models._fitting.multistart.em import Candidates, MultiStartEM, split_weights

_RESEEDINGS = 4


def search(em: MultiStartEM, n_states: int, n_components: int, n_init: int) -> Candidates:
    """Find the best start for an HMM with `n_components` Gaussians in each state."""
    states = split_merge.initial_weights(em, n_states, max(1, n_init // 3))[:, :, 0]
    first = Candidates.of(_split_into_components(em, states, n_components))
    if n_init == 1:
        return first
    flat = split_merge.search(em, n_states * n_components, n_init)
    first = first.concat(Candidates.of(_group(em, flat, n_states, n_components)))
    best = em.successive_halving(first, 4)
    for _ in range(3):
        proposal = _reseed_components(em, best)
        if n_states > 2:
            proposal = proposal.concat(_regroup(em, proposal)).best()
        gain = proposal.totals[0] - best.totals[0]
        best = best.concat(proposal).best()
        if gain < split_merge.MIN_GAIN:
            break
    return best


def _split_into_components(em: MultiStartEM, posteriors: Tensor, n_components: int) -> Tensor:
    """Cluster posteriors [step, candidate, state] into [step, candidate, component, state]."""
    components = split_weights(em.points, posteriors.flatten(1), [1], n_components, em.generator)[
        :, 0
    ]
    return torch.unflatten(components, 2, posteriors.shape[1:]).transpose(1, 2).contiguous()


def _reseed_components(em: MultiStartEM, best: Candidates) -> Candidates:
    """Cluster each state anew, several times, and give it the best of its mixtures."""
    posteriors, n_components = best.posteriors, best.weights.shape[2]
    weights = _split_into_components(em, posteriors.expand(-1, _RESEEDINGS, -1), n_components)
    tried = Candidates.of(weights, best.counts.expand(_RESEEDINGS, -1, -1))
    tried = em.run(tried, 6).concat(best)
    chosen = (posteriors * tried.scores.clamp(min=-1e4)).sum(0).argmax(0)
    weights = tried.weights.gather(1, chosen.expand_as(best.weights))
    return em.run(tried.best().concat(Candidates.of(weights, best.counts)), 8).best()


def _regroup(em: MultiStartEM, best: Candidates) -> Candidates:
    """Split every state, fit the halves' components, and group all of those anew."""
    posteriors, n_components = best.posteriors[:, 0], best.weights.shape[2]
    size = posteriors.shape[1]
    halves = split_weights(em.points, posteriors, [9], 2, em.generator)[:, 0]
    doubled = em.run(
        Candidates.of(_split_into_components(em, halves.flatten(1)[:, None], n_components)), 5
    )
    components = doubled.weights[:, 0].flatten(1)
    counts = (components[:-1].T @ components[1:]).double().cpu().numpy()
    groups = torch.from_numpy(_brown_clusters(counts, size))
    joined = components @ torch.nn.functional.one_hot(groups).to(components)
    return em.run(Candidates.of(_split_into_components(em, joined[:, None], n_components)), 10)


def _group(em: MultiStartEM, flat: Candidates, n_states: int, n_components: int) -> Tensor:
    """Weights of candidates in which the `flat` states are the components."""
    counts, components = flat.counts[0].double().cpu().numpy(), flat.posteriors[:, 0]
    groups = _brown_clusters(counts, n_states)
    members = torch.nn.functional.one_hot(torch.from_numpy(groups)).to(components)
    weights = _split_into_components(
        em, (components @ members)[:, None].expand(-1, 2, -1), n_components
    )
    for state in range(n_states):
        if (groups == state).sum() == n_components:
            weights[:, 0, :, state] = components[:, members[:, state] > 0]
    balanced = torch.from_numpy(_balance(counts, groups, n_components)).to(components.device)
    ordered = components[:, balanced.argsort(stable=True)].unflatten(1, (n_states, n_components))
    return torch.cat([weights, ordered.mT[:, None]], 1)


def _mutual_information(counts: np.ndarray, groupings: np.ndarray) -> np.ndarray:
    """The mutual information of successive groups, for each of groupings [any, component]."""
    members = np.eye(groupings.max() + 1)[groupings]
    pairs = members.mT @ counts @ members + 1e-9
    independent = pairs.sum(1, keepdims=True) * pairs.sum(2, keepdims=True)
    return np.asarray((pairs * np.log(pairs / independent)).sum((1, 2)))


def _brown_clusters(counts: np.ndarray, n_groups: int) -> np.ndarray:
    """A group for each component, by the merges of Brown et al. 1992."""
    groups = np.arange(len(counts))
    for size in range(len(counts), n_groups, -1):
        kept, lost = np.triu_indices(size, 1)
        options = np.where(groups == lost[:, None], kept[:, None], groups)
        groups = np.unique(
            options[_mutual_information(counts, options).argmax()], return_inverse=True
        )[1]
    return groups


def _balance(counts: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """Give each group `size` components by greedy reassignment, then improve by swaps."""
    while (sizes := np.bincount(groups)).max() > size:
        moved, targets = np.nonzero((sizes[groups] > size)[:, None] & (sizes < size))
        options = np.tile(groups, (len(moved), 1))
        options[np.arange(len(moved)), moved] = targets
        groups = options[_mutual_information(counts, options).argmax()]
    for _ in groups:
        first, second = np.triu_indices(len(groups))  # the first swap changes nothing
        options, rows = np.tile(groups, (len(first), 1)), np.arange(len(first))
        options[rows, first], options[rows, second] = groups[second], groups[first]
        if not (choice := _mutual_information(counts, options).round(6).argmax()):
            break
        groups = options[choice]
    return groups
