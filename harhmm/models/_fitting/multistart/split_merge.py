"""Split-and-merge EM: escape a local optimum by splitting all states and merging back."""

from itertools import cycle, islice

import torch
from torch import Tensor

from harhmm.models._fitting.multistart.em import Candidates, MultiStartEM, split_weights

_WIDTHS = (1, 9, 3, 25)  # steps that are averaged before clustering
_MAX_ROUNDS = 4
MIN_GAIN = 1.0  # nats


def initial_weights(em: MultiStartEM, n_states: int, count: int) -> Tensor:
    """Responsibilities [step, candidate, 1, state] for `count` starts, by k-means."""
    widths = list(islice(cycle(_WIDTHS), count))
    uniform = torch.ones_like(em.points[:, :1])
    weights = split_weights(em.points, uniform, widths, n_states, em.generator).mT
    return (1 - em.template.initial_smoothing) * weights + em.template.initial_smoothing / n_states


def search(em: MultiStartEM, n_states: int, n_init: int, patience: int = 1) -> Candidates:
    """The best of `n_init` starts, refined until `patience` rounds have brought no gain."""
    starts = Candidates.of(initial_weights(em, n_states, n_init))
    if n_init == 1 or n_states == 1:
        return starts.best()
    best = em.successive_halving(starts, 3)
    for number in range(_MAX_ROUNDS):
        widths = (1, 9) if number % 2 == 0 else (3, 25)
        proposal = em.successive_halving(_merge(em, _split(em, best, widths), n_states), 6)
        gain = proposal.totals[0] - best.totals[0]
        best = best.concat(proposal).best()
        patience -= int(gain < MIN_GAIN)
        if not patience:
            break
    return best


def _split(em: MultiStartEM, best: Candidates, widths: tuple[int, ...]) -> Candidates:
    """For each width, a candidate with twice the states."""
    halves = split_weights(em.points, best.posteriors[:, 0], widths, 2, em.generator)
    halves = halves.lerp(halves.flip(2), em.template.initial_smoothing / 2)
    return em.run(Candidates.of(halves.flatten(2)[:, :, None]), 5)


def _merge(em: MultiStartEM, candidates: Candidates, n_states: int) -> Candidates:
    """Merge the pairs of states that lose the least likelihood, half of the excess at a time."""
    while (size := candidates.counts.shape[1]) > n_states:
        pairs, losses = _merge_losses(em, candidates)
        n_merges = (size - n_states + 1) // 2
        merge = torch.stack([
            _merge_matrix(options[order].tolist(), size, n_merges)
            for options, order in zip(pairs, losses.argsort(1), strict=True)
        ]).to(candidates.counts)  # fmt: skip
        weights = torch.einsum("tkps,ksn->tkpn", candidates.weights, merge)
        candidates = Candidates.of(weights, merge.mT @ candidates.counts @ merge)
        if size - n_merges > n_states:
            candidates = em.run(candidates, 2)
    return candidates


def _merge_losses(em: MultiStartEM, candidates: Candidates) -> tuple[Tensor, Tensor]:
    """Some close pairs [candidate, pair, 2], and the likelihood that each would lose by a merge.

    The loss is estimated as by Petrov et al. 2006: as if each step alone got the merged emission.
    """
    posteriors, scores = candidates.posteriors, candidates.scores
    size = scores.shape[2]
    relative = (scores - scores.amax(2, keepdim=True)).clamp(min=-1e4)
    cross = posteriors.permute(1, 2, 0) @ relative.transpose(0, 1)
    divergences = (cross.diagonal(dim1=1, dim2=2)[..., None] - cross).clamp(min=1e-6)
    distances = 1 / (1 / divergences + 1 / divergences.mT)
    all_pairs = torch.triu_indices(size, size, 1, device=scores.device)
    nearest = distances[:, all_pairs[0], all_pairs[1]].argsort(1)[:, : 2 * size]
    pairs = all_pairs.T[nearest]
    indices = [pairs[None, ..., side].expand(len(scores), -1, -1) for side in (0, 1)]
    gammas = [posteriors.gather(2, index) for index in indices]
    merged = em.fit_and_score((gammas[0] + gammas[1]).flatten(1)).view_as(gammas[0])
    ratios = (1 - gammas[0] - gammas[1]).clamp_(min=1e-9)
    for gamma, index in zip(gammas, indices, strict=True):
        ratios += gamma * (merged - scores.gather(2, index)).clamp_(-30, 20).exp_()
    return pairs, -ratios.log_().sum(0)


def _merge_matrix(pairs: list[list[int]], size: int, n_merges: int) -> Tensor:
    """A one-hot map [old state, new state] that merges the first pairs, disjoint ones first."""
    groups = torch.arange(size)
    used: set[int] = set()
    last_resort = [[0, state] for state in range(size)]
    for may_overlap, candidates in ((False, pairs), (True, pairs + last_resort)):
        for first, second in candidates:
            if (
                n_merges
                and groups[first] != groups[second]
                and (may_overlap or not {first, second} & used)
            ):
                groups[groups == groups[second]] = int(groups[first])
                used |= {first, second}
                n_merges -= 1
    return torch.nn.functional.one_hot(groups.unique(return_inverse=True)[1])
