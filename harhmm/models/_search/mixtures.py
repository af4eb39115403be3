"""Mixtures: find the components as states of their own, and group those that go on alike."""

import numpy as np
import torch
from torch import Tensor

from harhmm.models._search import moves
from harhmm.models._search.clusters import clustered
from harhmm.models._search.race import Candidates, Race

_RESEEDINGS = 4


def best(race: Race, n_states: int, n_parts: int, n_init: int) -> Candidates:
    """As `moves.best`, with `n_parts` Gaussians in each state."""
    states = moves.first_weights(race, n_states, max(1, n_init // 3))[:, :, 0]
    first = Candidates.of(with_parts(race, states, n_parts))
    if n_init == 1:
        return first
    flat = moves.best(race, n_states * n_parts, n_init)
    first = first.beside(Candidates.of(_grouped(race, flat, n_states, n_parts)))
    leader = race.winner(first, 4)
    for _ in range(3):
        rival = _with_other_parts(race, leader)
        if n_states > 2:
            rival = rival.beside(_regrouped(race, rival)).best()
        gain = rival.totals[0] - leader.totals[0]
        leader = leader.beside(rival).best()
        if gain < moves.WORTHWHILE:
            break
    return leader


def with_parts(race: Race, posteriors: Tensor, n_parts: int) -> Tensor:
    """[step, candidate, part, state] from [step, candidate, state], by clusters in each state."""
    parts = clustered(race.points, posteriors.flatten(1), [1], n_parts, race.generator)[:, 0]
    return torch.unflatten(parts, 2, posteriors.shape[1:]).transpose(1, 2).contiguous()


def _with_other_parts(race: Race, leader: Candidates) -> Candidates:
    """Cluster each state anew, several times, and give it the best of its mixtures."""
    posteriors, n_parts = leader.posteriors, leader.weights.shape[2]
    weights = with_parts(race, posteriors.expand(-1, _RESEEDINGS, -1), n_parts)
    tried = Candidates.of(weights, leader.counts.expand(_RESEEDINGS, -1, -1))
    tried = race.run(tried, 6).beside(leader)
    chosen = (posteriors * tried.scores.clamp(min=-1e4)).sum(0).argmax(0)
    weights = tried.weights.gather(1, chosen.expand_as(leader.weights))
    return race.run(tried.best().beside(Candidates.of(weights, leader.counts)), 8).best()


def _regrouped(race: Race, leader: Candidates) -> Candidates:
    """Split every state, fit the halves' components, and group all of those anew."""
    posteriors, n_parts = leader.posteriors[:, 0], leader.weights.shape[2]
    size = posteriors.shape[1]
    halves = clustered(race.points, posteriors, [9], 2, race.generator)[:, 0]
    doubled = race.run(Candidates.of(with_parts(race, halves.flatten(1)[:, None], n_parts)), 5)
    components = doubled.weights[:, 0].flatten(1)
    counts = (components[:-1].T @ components[1:]).double().cpu().numpy()
    groups = torch.from_numpy(_by_successors(counts, size))
    joined = components @ torch.nn.functional.one_hot(groups).to(components)
    return race.run(Candidates.of(with_parts(race, joined[:, None], n_parts)), 10)


def _grouped(race: Race, flat: Candidates, n_states: int, n_parts: int) -> Tensor:
    """Weights of candidates in which the `flat` states are the components."""
    counts, components = flat.counts[0].double().cpu().numpy(), flat.posteriors[:, 0]
    groups = _by_successors(counts, n_states)
    members = torch.nn.functional.one_hot(torch.from_numpy(groups)).to(components)
    weights = with_parts(race, (components @ members)[:, None].expand(-1, 2, -1), n_parts)
    for state in range(n_states):
        if (groups == state).sum() == n_parts:
            weights[:, 0, :, state] = components[:, members[:, state] > 0]
    even = torch.from_numpy(_evened(counts, groups, n_parts)).to(components.device)
    ordered = components[:, even.argsort(stable=True)].unflatten(1, (n_states, n_parts))
    return torch.cat([weights, ordered.mT[:, None]], 1)


def _information(counts: np.ndarray, groupings: np.ndarray) -> np.ndarray:
    """For each grouping [any, component]: what one step's group says about the next one's."""
    members = np.eye(groupings.max() + 1)[groupings]
    pairs = members.mT @ counts @ members + 1e-9
    chance = pairs.sum(1, keepdims=True) * pairs.sum(2, keepdims=True)
    return np.asarray((pairs * np.log(pairs / chance)).sum((1, 2)))


def _by_successors(counts: np.ndarray, n_groups: int) -> np.ndarray:
    """A group for each component, by the merges of Brown et al. 1992."""
    groups = np.arange(len(counts))
    for size in range(len(counts), n_groups, -1):
        kept, lost = np.triu_indices(size, 1)
        options = np.where(groups == lost[:, None], kept[:, None], groups)
        groups = np.unique(options[_information(counts, options).argmax()], return_inverse=True)[1]
    return groups


def _evened(counts: np.ndarray, groups: np.ndarray, size: int) -> np.ndarray:
    """With `size` components in every group, by the cheapest moves, and then by swaps."""
    while (sizes := np.bincount(groups)).max() > size:
        moved, targets = np.nonzero((sizes[groups] > size)[:, None] & (sizes < size))
        options = np.tile(groups, (len(moved), 1))
        options[np.arange(len(moved)), moved] = targets
        groups = options[_information(counts, options).argmax()]
    for _ in groups:
        first, second = np.triu_indices(len(groups))  # the first swap changes nothing
        options, rows = np.tile(groups, (len(first), 1)), np.arange(len(first))
        options[rows, first], options[rows, second] = groups[second], groups[first]
        if not (choice := _information(counts, options).round(6).argmax()):
            break
        groups = options[choice]
    return groups
