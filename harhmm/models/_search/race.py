"""EM on several candidates at once, whose states stand side by side in one wide emission."""

from typing import NamedTuple

import torch
from torch import Tensor

from harhmm.emissions import Emission, Examples
from harhmm.models._ragged import Ragged
from harhmm.models._search.clusters import reduced

# Each state also takes in so much of an average step, so that none wins by shrinking to a point.
_AVERAGE_STEPS = 0.02
_ORDINARY = 5.0  # standard deviations; steps beyond are left out of that average
_SETTLED = 0.02  # nats in an iteration


class Sample(NamedTuple):
    """The steps that a search sees, as the emission takes them."""

    features: Tensor
    ragged: Ragged


class Candidates(NamedTuple):
    """Ways to explain a sample. A state has several parts if it is a mixture, and else one."""

    weights: Tensor  # [step, candidate, part, state]
    counts: Tensor  # [candidate, from, to]
    totals: Tensor  # [candidate]: the log-likelihood
    scores: Tensor  # [step, candidate, state]: the log emissions

    @classmethod
    def of(cls, weights: Tensor, counts: Tensor | None = None) -> "Candidates":
        """Not yet run. Without `counts` they are as the weights suggest, and somewhat sticky."""
        states = weights.sum(2)
        if counts is None:
            counts = states[:-1].permute(1, 2, 0) @ states[1:].transpose(0, 1)
            counts = counts + torch.diag_embed(counts.sum(2) / 2) + counts.mean(2, keepdim=True) / 8
        return cls(weights, counts, counts.new_full(counts.shape[:1], -torch.inf), states)

    @property
    def posteriors(self) -> Tensor:
        """[step, candidate, state]."""
        return self.weights.sum(2)

    def best(self, count: int = 1) -> "Candidates":
        """So many, the best first."""
        top = self.totals.argsort(descending=True, stable=True)[:count]
        return Candidates(
            self.weights[:, top], self.counts[top], self.totals[top], self.scores[:, top]
        )

    def beside(self, other: "Candidates") -> "Candidates":
        """Both sets as one."""
        pairs = zip(self, other, (1, 0, 0, 1), strict=True)
        return Candidates(*(torch.cat([mine, theirs], axis) for mine, theirs, axis in pairs))


class Race:
    """Fits copies of a pattern emission to one sample, with free transitions."""

    def __init__(self, pattern: Emission, sample: Sample, generator: torch.Generator) -> None:
        self.pattern, self.sample, self.generator = pattern, sample, generator
        self.points = reduced(pattern._coordinates(sample.features))
        ordinary = (self.points.abs() < _ORDINARY * self.points.std(0, False) + 1e-6).all(1)
        self._average = (ordinary * _AVERAGE_STEPS / len(ordinary))[:, None]
        self._wide: dict[int, Emission] = {}

    def scores_for(self, weights: Tensor, afresh: bool = True) -> Tensor:
        """[step, any]: the log emissions of states that are fitted to these weights."""
        features, count = self.sample.features, weights.shape[1]
        if count not in self._wide:
            self._wide[count] = self.pattern._with_states(count).to(features.device)
            few = features[:: 1 + len(features) // 256]
            self._wide[count].initialize(Examples(few, torch.zeros_like(few[:, 0]).long()))
        wide, weights = self._wide[count], weights + self._average
        if afresh:
            wide._fit_afresh(features, weights)
        else:
            wide.update(wide.statistics(features, weights))
        return wide.forward(features).float().clamp_(min=-1e30)

    def run(self, candidates: Candidates, iterations: int) -> Candidates:
        """So many iterations, or fewer once the best has settled."""
        for iteration in range(iterations):
            before = candidates.totals
            candidates = self._step(candidates, afresh=not iteration)
            gains = candidates.totals - before
            reach = candidates.totals + 3 * (iterations - iteration) * gains
            if iteration and gains[reach >= candidates.totals.max()].le(_SETTLED).all():
                break
        return candidates

    def _step(self, candidates: Candidates, afresh: bool) -> Candidates:
        weights = candidates.weights
        parts = self.scores_for(weights.flatten(1), afresh).view_as(weights)
        scores = parts[:, :, 0]
        if weights.shape[2] > 1:
            sizes = weights.sum(0) + 1e-3
            parts = parts + (sizes / sizes.sum(1, keepdim=True)).log()
            top = parts.amax(2, keepdim=True)
            parts = (parts - top).clamp_(min=-40).exp_()
            mass = parts.sum(2, keepdim=True)
            parts, scores = parts / mass, (top + mass.log())[:, :, 0]
        chains = (candidates.counts + 0.01).log().log_softmax(2)
        start = torch.zeros_like(chains[0, 0]).log_softmax(0)
        results = [
            self.sample.ragged.smooth(own, chain, start, counts=True)
            for own, chain in zip(scores.unbind(1), chains, strict=True)
        ]
        totals, posteriors, counts = zip(*results, strict=True)
        states = torch.stack(posteriors, 1)[:, :, None]
        states = torch.threshold_(states, 1e-12, 0)  # subnormal numbers are slow
        weights = states if weights.shape[2] == 1 else states * parts
        return Candidates(weights, torch.stack(counts), torch.stack(totals).sum(1), scores)

    def winner(self, candidates: Candidates, iterations: int) -> Candidates:
        """After each round the better third goes on, for a round that is twice as long."""
        while True:
            candidates = self.run(candidates, iterations)
            if len(candidates.totals) <= 2:
                return candidates.best()
            candidates, iterations = (
                candidates.best(max(2, len(candidates.totals) // 3)),
                2 * iterations,
            )
