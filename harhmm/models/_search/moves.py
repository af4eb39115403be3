"""First candidates, and a way out of a local optimum: split every state, and merge back."""

from itertools import cycle, islice

import torch
from torch import Tensor

from harhmm.models._search.clusters import clustered
from harhmm.models._search.race import Candidates, Race

_WIDTHS = (1, 9, 3, 25)  # steps that are averaged before clustering
_MOST_ROUNDS = 4
WORTHWHILE = 1.0  # nats


def first_weights(race: Race, n_states: int, count: int) -> Tensor:
    """[step, candidate, 1, state], from clusters."""
    widths = list(islice(cycle(_WIDTHS), count))
    everything = torch.ones_like(race.points[:, :1])
    weights = clustered(race.points, everything, widths, n_states, race.generator).mT
    return (1 - race.pattern._BLUR) * weights + race.pattern._BLUR / n_states


def best(race: Race, n_states: int, n_init: int, patience: int = 1) -> Candidates:
    """The winner among `n_init` starts, improved until so many rounds have not paid."""
    first = Candidates.of(first_weights(race, n_states, n_init))
    if n_init == 1 or n_states == 1:
        return first.best()
    leader = race.winner(first, 3)
    for number in range(_MOST_ROUNDS):
        widths = (1, 9) if number % 2 == 0 else (3, 25)
        rival = race.winner(_merged(race, _split(race, leader, widths), n_states), 6)
        gain = rival.totals[0] - leader.totals[0]
        leader = leader.beside(rival).best()
        patience -= int(gain < WORTHWHILE)
        if not patience:
            break
    return leader


def _split(race: Race, leader: Candidates, widths: tuple[int, ...]) -> Candidates:
    """For each width, a candidate with twice the states."""
    halves = clustered(race.points, leader.posteriors[:, 0], widths, 2, race.generator)
    halves = halves.lerp(halves.flip(2), race.pattern._BLUR / 2)
    return race.run(Candidates.of(halves.flatten(2)[:, :, None]), 5)


def _merged(race: Race, candidates: Candidates, n_states: int) -> Candidates:
    """Join the pairs of states that lose least by it, half of the excess at a time."""
    while (size := candidates.counts.shape[1]) > n_states:
        pairs, losses = _merge_losses(race, candidates)
        wanted = (size - n_states + 1) // 2
        into = torch.stack([
            _joining(own[order].tolist(), size, wanted)
            for own, order in zip(pairs, losses.argsort(1), strict=True)
        ]).to(candidates.counts)  # fmt: skip
        weights = torch.einsum("tkps,ksn->tkpn", candidates.weights, into)
        candidates = Candidates.of(weights, into.mT @ candidates.counts @ into)
        if size - wanted > n_states:
            candidates = race.run(candidates, 2)
    return candidates


def _merge_losses(race: Race, candidates: Candidates) -> tuple[Tensor, Tensor]:
    """Some close pairs [candidate, pair, 2], and the likelihood that each would lose by a merge.

    The loss is estimated as by Petrov et al. 2006: as if each step alone got the joint emission.
    """
    posteriors, scores = candidates.posteriors, candidates.scores
    size = scores.shape[2]
    tame = (scores - scores.amax(2, keepdim=True)).clamp(min=-1e4)
    crossed = posteriors.permute(1, 2, 0) @ tame.transpose(0, 1)
    regret = (crossed.diagonal(dim1=1, dim2=2)[..., None] - crossed).clamp(min=1e-6)
    distances = 1 / (1 / regret + 1 / regret.mT)
    every = torch.triu_indices(size, size, 1, device=scores.device)
    nearest = distances[:, every[0], every[1]].argsort(1)[:, : 2 * size]
    pairs = every.T[nearest]
    places = [pairs[None, ..., side].expand(len(scores), -1, -1) for side in (0, 1)]
    shares = [posteriors.gather(2, place) for place in places]
    joint = race.scores_for((shares[0] + shares[1]).flatten(1)).view_as(shares[0])
    ratios = (1 - shares[0] - shares[1]).clamp_(min=1e-9)
    for share, place in zip(shares, places, strict=True):
        ratios += share * (joint - scores.gather(2, place)).clamp_(-30, 20).exp_()
    return pairs, -ratios.log_().sum(0)


def _joining(pairs: list[list[int]], size: int, wanted: int) -> Tensor:
    """[old state, new state] after `wanted` merges, of the first pairs that share no state."""
    groups = torch.arange(size)
    used: set[int] = set()
    for anywhere in (False, True):
        for first, second in pairs + anywhere * [[0, state] for state in range(size)]:
            if (
                wanted
                and groups[first] != groups[second]
                and (anywhere or not {first, second} & used)
            ):
                groups[groups == groups[second]] = int(groups[first])
                used |= {first, second}
                wanted -= 1
    return torch.nn.functional.one_hot(groups.unique(return_inverse=True)[1])
