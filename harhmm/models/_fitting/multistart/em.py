"""Multi-start EM from clusters of the steps. All candidates' states share one wide emission."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from harhmm._parts.kmeans import batched_kmeans, nearest_centre
from harhmm.emissions import Emission, Examples
from harhmm.inference import Sequences, Trellis

_MAX_AXES = 16
_MAX_POINTS = 400  # are sampled to fit the centres; then all steps are assigned
_ITERATIONS = 6
# A prior worth this many average steps keeps a state from collapsing onto a single point.
_PRIOR_STEPS = 0.02
_OUTLIER = 5.0  # standard deviations; steps beyond are left out of that average
_TOLERANCE = 0.02  # nats per iteration


def principal_axes(points: Tensor) -> Tensor:
    """Project points [step, axis] onto a few axes, favouring those that persist over time."""
    if points.shape[1] <= _MAX_AXES:
        return points
    smoothed = (points + _moving_average(points, 9))[:: 1 + len(points) // 2000]
    axes: Tensor = torch.linalg.svd(smoothed, full_matrices=False).Vh[:_MAX_AXES]
    return points @ axes.T


def _moving_average(values: Tensor, width: int) -> Tensor:
    """The centred moving average along the first axis."""
    sums = torch.nn.functional.pad(values.T, (width // 2 + 1, width // 2)).cumsum(1)
    return ((sums[:, width:] - sums[:, :-width]) / width).T


def _local_features(points: Tensor, weights: Tensor, width: int) -> Tensor:
    """[group, step, axis]: standardised within each group, and averaged over `width` of its steps.

    Averaging reveals a persistent difference that noise hides. The absolute values are averaged
    too, so that states which differ only in variance separate.
    """
    normalised = (weights / weights.sum(0).clamp(min=1e-9)).T[:, None]
    centred = points - normalised @ points
    local = (centred / (normalised @ centred.square() + 1e-6).sqrt()).clamp_(-4, 4)
    magnitudes = local.abs()
    if width == 1:
        return torch.cat([local, torch.zeros_like(local)], 2)
    both = (
        torch.cat([local, magnitudes - normalised @ magnitudes], 2).transpose(0, 1)
        * weights[..., None]
    )
    averages = _moving_average(both.flatten(1), width).reshape(both.shape)
    return (averages / (_moving_average(weights, width)[..., None] + 0.1 / width)).transpose(0, 1)


def split_weights(
    points: Tensor, weights: Tensor, widths: Sequence[int], count: int, generator: torch.Generator
) -> Tensor:
    """Divide each group's weights [step, group] among `count` clusters, once for each width.

    Returns weights [step, width, cluster, group].
    """
    views = {width: _local_features(points, weights, width) for width in set(widths)}
    features = torch.cat([views[width] for width in widths])
    probabilities = (weights.T + 1e-9).repeat(len(widths), 1).cpu()
    indices = torch.multinomial(probabilities, _MAX_POINTS, True, generator=generator).to(
        features.device
    )
    subset = features.gather(1, indices[..., None].expand(-1, -1, features.shape[2]))
    centres = batched_kmeans(subset, count, _ITERATIONS, generator)
    members = torch.unflatten(nearest_centre(features, centres), 0, (len(widths), -1)).permute(
        2, 0, 3, 1
    )
    return members * weights[:, None, None]


class Candidates(NamedTuple):
    """A batch of models, as their E steps on a sample. Only mixtures have several components."""

    weights: Tensor  # [step, candidate, component, state]: the responsibilities
    counts: Tensor  # [candidate, from, to]: the expected transition counts
    totals: Tensor  # [candidate]: the log-likelihood
    scores: Tensor  # [step, candidate, state]: the log emissions

    @classmethod
    def of(cls, weights: Tensor, counts: Tensor | None = None) -> "Candidates":
        """Make unscored candidates. By default the counts follow the weights, and are sticky."""
        states = weights.sum(2)
        if counts is None:
            counts = states[:-1].permute(1, 2, 0) @ states[1:].transpose(0, 1)
            counts = counts + torch.diag_embed(counts.sum(2) / 2) + counts.mean(2, keepdim=True) / 8
        return cls(weights, counts, counts.new_full(counts.shape[:1], -torch.inf), states)

    @property
    def posteriors(self) -> Tensor:
        """The state posteriors [step, candidate, state]."""
        return self.weights.sum(2)

    def best(self, count: int = 1) -> "Candidates":
        """The `count` candidates of highest likelihood, the best first."""
        top = self.totals.argsort(descending=True, stable=True)[:count]
        return Candidates(
            self.weights[:, top], self.counts[top], self.totals[top], self.scores[:, top]
        )

    def reordered(self, order: Tensor) -> "Candidates":
        """The same candidates, with their states in this order."""
        counts = self.counts[:, order][:, :, order]
        return Candidates(self.weights[..., order], counts, self.totals, self.scores[..., order])

    def concat(self, other: "Candidates") -> "Candidates":
        """These candidates followed by the others."""
        pairs = zip(self, other, (1, 0, 0, 1), strict=True)
        return Candidates(*(torch.cat([left, right], axis) for left, right, axis in pairs))


class MultiStartEM:
    """Runs Baum-Welch on one sample for many candidates, each with a dense transition matrix."""

    def __init__(self, template: Emission, sample: Sequences, generator: torch.Generator) -> None:
        self.template, self.sample, self.generator = template, sample, generator
        self.points = principal_axes(template.clustering_points(sample.steps))
        inliers = (self.points.abs() < _OUTLIER * self.points.std(0, False) + 1e-6).all(1)
        self._prior = (inliers * _PRIOR_STEPS / len(inliers))[:, None]
        self._wide: dict[int, Emission] = {}

    def fit_and_score(self, weights: Tensor, cold_start: bool = True) -> Tensor:
        """Fit a state to each column of weights [step, state], and return their log emissions."""
        features, count = self.sample.steps, weights.shape[1]
        if count not in self._wide:
            self._wide[count] = self.template.with_states(count).to(features.device)
            subset = features[:: 1 + len(features) // 256]
            self._wide[count].initialize(Examples(subset, torch.zeros_like(subset[:, 0]).long()))
        wide, weights = self._wide[count], weights + self._prior
        if cold_start:
            wide.cold_update(features, weights)
        else:
            wide.update(wide.statistics(features, weights))
        return wide.forward(features).float().clamp_(min=-1e30)

    def run(self, candidates: Candidates, iterations: int) -> Candidates:
        """Run EM, and stop early once all that could still become the best have converged."""
        for iteration in range(iterations):
            before = candidates.totals
            candidates = self._step(candidates, cold_start=not iteration)
            gains = candidates.totals - before
            attainable = candidates.totals + 3 * (iterations - iteration) * gains
            if iteration and gains[attainable >= candidates.totals.max()].le(_TOLERANCE).all():
                break
        return candidates

    def _step(self, candidates: Candidates, cold_start: bool) -> Candidates:
        weights = candidates.weights
        components = self.fit_and_score(weights.flatten(1), cold_start).view_as(weights)
        scores = components[:, :, 0]
        if weights.shape[2] > 1:
            sizes = weights.sum(0) + 1e-3
            components = components + (sizes / sizes.sum(1, keepdim=True)).log()
            top = components.amax(2, keepdim=True)
            components = (components - top).clamp_(min=-40).exp_()
            mass = components.sum(2, keepdim=True)
            components, scores = components / mass, (top + mass.log())[:, :, 0]
        transitions = (candidates.counts + 0.01).log().log_softmax(2)
        start = torch.zeros_like(transitions[0, 0]).log_softmax(0)
        results = [
            Trellis.over(self.sample, emissions, (transition, start)).expectations()
            for emissions, transition in zip(scores.unbind(1), transitions, strict=True)
        ]
        totals, posteriors, counts = zip(*results, strict=True)
        states = torch.stack(posteriors, 1)[:, :, None]
        states = torch.threshold_(states, 1e-12, 0)  # subnormal numbers are slow
        weights = states if weights.shape[2] == 1 else states * components
        return Candidates(weights, torch.stack(counts), torch.stack(totals).sum(1), scores)

    def successive_halving(self, candidates: Candidates, iterations: int) -> Candidates:
        """Find the best candidate: each round keeps the top third, and doubles the iterations."""
        while True:
            candidates = self.run(candidates, iterations)
            if len(candidates.totals) <= 2:
                return candidates.best()
            candidates, iterations = (
                candidates.best(max(2, len(candidates.totals) // 3)),
                2 * iterations,
            )
