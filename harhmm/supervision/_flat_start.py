"""A first alignment of recordings of which only the order of activities is known.

If all follow one script, equal parts are wrong in the same way everywhere, and realignment only
confirms them. So the scale of the scores rises slowly (deterministic annealing), and a local search
then lets each activity in turn take over its neighbouring bouts.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._types import Array
from harhmm.supervision._alignment import align_bouts, mean_lengths, with_filler
from harhmm.supervision._classifier import LinearDiscriminant
from harhmm.supervision._transcript import Transcript

_ANNEALING = np.geomspace(0.01, 0.4, 30).tolist()
_AFTER_A_MOVE = [0.4] * 4
_MOST_MOVES = 6
_LEAST_GAIN = 0.015  # nats a step; further realignment alone may gain so much
_KEPT = 0.15  # the share of its steps that a neighbouring bout keeps
# The search runs on a sample of about so many steps, and not at all if its steps times bouts
# times activities exceed the second figure.
_SAMPLE_STEPS, _MOST_CELLS = 4000, 10_000_000


class _Alignment(NamedTuple):
    posteriors: list[Tensor]  # [step, activity and filler]
    score: float  # the mean log posterior that the classifier gives the aligned activities


def _realigned(
    points: Sequence[Tensor], transcript: Transcript, start: list[Tensor], scales: Iterable[float]
) -> _Alignment:
    """Fit a classifier and align with it, once for each scale, under geometric lengths."""
    posteriors, steps, sizes = start, torch.cat(list(points)), list(map(len, points))
    for scale in scales:
        weights = torch.cat(posteriors)[:, :-1]
        scores = LinearDiscriminant.of(LinearDiscriminant.statistics(steps, weights))(steps)
        lengths = mean_lengths(posteriors, transcript)
        trellis = align_bouts(list(scores.split(sizes)), transcript, lengths, scale, stages=1)
        posteriors = trellis.posteriors()
    return _Alignment(
        posteriors, float((torch.cat(posteriors) * with_filler(scores)).sum(1).mean())
    )


def _grown(posteriors: Tensor, activity: int, both_sides: bool) -> Tensor:
    """Extend each bout of an activity over most of its longer neighbour, or of both."""
    labels, filler = posteriors.argmax(1).numpy(), posteriors.shape[1] - 1
    edges = np.flatnonzero(np.diff(labels, prepend=-1, append=-1))
    named = labels[edges[:-1]] != filler
    starts, ends, bouts = edges[:-1][named], edges[1:][named], labels[edges[:-1]][named]
    # A neighbour may lie anywhere up to the bout beyond it, since the filler can hide its place.
    lows, highs = np.append([0, 0], ends), np.append(starts, [len(labels)] * 2)[2:]
    for n in np.flatnonzero(bouts == activity):
        before, after = (starts[n] - lows[n]) * (n > 0), (highs[n] - ends[n]) * (n + 1 < len(bouts))
        if before and (both_sides or before > after):
            labels[lows[n] : starts[n]] = activity
            labels[lows[n] : lows[n] + 1 + int(_KEPT * before)] = bouts[n - 1]
        if after and (both_sides or before <= after):
            labels[ends[n] : highs[n]] = activity
            labels[highs[n] - 1 - int(_KEPT * after) : highs[n]] = bouts[n + 1]
    return one_hot(torch.from_numpy(labels), filler + 1).float()


def _searched(points: Sequence[Tensor], transcript: Transcript, best: _Alignment) -> _Alignment:
    """Make the best move while one gains. The likelihood would prefer two models of a long bout."""
    for _ in range(_MOST_MOVES):
        starts = (
            [_grown(posteriors, activity, both_sides) for posteriors in best.posteriors]
            for activity in range(best.posteriors[0].shape[1] - 1)
            for both_sides in (False, True)
        )
        moves = (_realigned(points, transcript, start, _AFTER_A_MOVE) for start in starts)
        if (move := max(moves, key=lambda move: move.score)).score < best.score + _LEAST_GAIN:
            break
        best = _realigned(points, transcript, move.posteriors, _AFTER_A_MOVE)
    return best


def _sample(sizes: Sequence[int], bouts: Sequence[Array]) -> list[int]:
    """Choose evenly spaced recordings, and one more for each activity that they lack."""
    count = min(len(sizes), max(4, _SAMPLE_STEPS * len(sizes) // sum(sizes)))
    chosen = np.linspace(0, len(sizes) - 1, count).astype(int).tolist()
    covered = {label for number in chosen for label in bouts[number]}
    for number, labels in enumerate(bouts):
        if not covered.issuperset(labels):
            chosen.append(number)
            covered.update(labels)
    return list(chosen)


@torch.no_grad()
def flat_start(points: Sequence[Tensor], bouts: Sequence[Array], n_labels: int) -> list[Tensor]:
    """Align recordings [step, feature] with their bouts; return posteriors [step, activity]."""
    chosen = _sample(list(map(len, points)), bouts)
    sample = [points[n] for n in chosen]
    transcript = Transcript([bouts[n] for n in chosen], filler=n_labels)
    sizes = list(map(len, sample))
    equal_parts = (
        one_hot(transcript.guess_labels(torch.tensor(sizes)), n_labels + 1).float().split(sizes)
    )
    best = _realigned(sample, transcript, list(equal_parts), _ANNEALING)
    if n_labels * sum(len(points[n]) * len(bouts[n]) for n in chosen) <= _MOST_CELLS:
        best = _searched(sample, transcript, best)
    statistics = LinearDiscriminant.statistics(
        torch.cat(sample), torch.cat(best.posteriors)[:, :-1]
    )
    classifier = LinearDiscriminant.of(statistics)
    scores = [classifier(steps) for steps in points]
    lengths = mean_lengths(best.posteriors, transcript)
    trellis = align_bouts(scores, Transcript(bouts, filler=n_labels), lengths, _ANNEALING[-1])
    return [posteriors[:, :-1] for posteriors in trellis.posteriors()]
