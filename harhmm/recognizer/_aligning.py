"""Forced alignment of a recording with its rough labels, by a trained model."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from harhmm._errors import InputError, counted, prefix_messages
from harhmm._types import Array
from harhmm.data import Bouts, Recording, RoughLabels
from harhmm.recognizer._pipeline import Pipeline
from harhmm.recognizer._timeline import Decoded, crossings, spans
from harhmm.supervision import align_bouts, mean_lengths, transcript_of
from harhmm.training import score_windows

_ROUNDS = 3  # each estimates the mean lengths from the one before
_BOUNDARY_S = 0.5  # a boundary counts as right if it is this close, or within a hop


def _rough(recording: Recording) -> RoughLabels:
    """Return the rough labels; of exact ones a mark in each bout, or under auto their order."""
    if recording.rough_labels is not None:
        return recording.rough_labels
    if not len((bouts := Bouts.of(recording)).labels):
        raise InputError(f"{recording.name}: has no labels to align; see the option label_kind")
    kept = "their order" if recording.unknown_offset else "the middle of each"
    warnings.warn(
        f"{recording.name}: its labels were read as intervals, of which only {kept} is used; if "
        "they are taps, give label_kind=marks",
        stacklevel=1,
    )
    middles = (bouts.starts + bouts.ends) / 2
    return RoughLabels(bouts.labels, None if recording.unknown_offset else middles)


def _support(likeliest: Array, answers: Array, opens: Array) -> Array:
    """Give each window the share of its segment's windows whose own scores agree with it."""
    segment = opens.cumsum() - 1
    return np.asarray((np.bincount(segment, likeliest == answers) / np.bincount(segment))[segment])


def _confidence(posteriors: Array, answers: Array, opens: Array, reach: int) -> Array:
    """Give each window the least posterior of its segment's activity, away from the boundaries."""
    firsts, segment = np.flatnonzero(opens), opens.cumsum() - 1
    lasts, steps = np.append(firsts[1:], len(answers)) - 1, np.arange(len(answers))
    margin = np.minimum(reach, (lasts - firsts) // 2)[segment]
    inner = (steps >= firsts[segment] + margin) & (steps <= lasts[segment] - margin)
    least = np.minimum.reduceat(np.where(inner, posteriors[steps, answers], 1), firsts)
    # A segment is doubtful too if its activity may well reach beyond its boundaries.
    for outside in (firsts - 1 - reach, lasts + 1 + reach):
        at = outside.clip(0, len(answers) - 1)
        spill = posteriors[at, answers[firsts]] * (answers[at] != answers[firsts])
        least = np.minimum(least, 1 - spill)
    return np.asarray(least[segment])


@torch.no_grad()
def align(pipeline: Pipeline, recording: Recording) -> tuple[Array, Array, Decoded]:
    """Return the starts and ends of the named bouts in seconds, with activity and confidence."""
    extractor, activities = pipeline.extractor, pipeline.activities
    (windows,) = pipeline.corpus([recording], any_length=True)
    windows = replace(windows, rough_labels=_rough(recording))
    transcript = transcript_of(
        [windows], activities, extractor.window_s / 2 if extractor.bank else 0
    )
    by_state = score_windows(pipeline.hmm, windows.features, windows.lengths)
    scores = (by_state[..., None] + pipeline.hmm.transitions.membership().log()).logsumexp(1).cpu()
    guess = transcript.guess_labels(torch.tensor([len(windows)]))
    posteriors = torch.nn.functional.one_hot(guess, len(activities) + 1).float()
    with prefix_messages(recording.name):
        for _ in range(_ROUNDS):
            lengths = mean_lengths([posteriors], transcript)
            trellis = align_bouts([scores], transcript, lengths, 1.0)
            (posteriors,) = trellis.posteriors()
    (answers,) = (path.numpy() for path in trellis.viterbi().states)
    if (answers < 0).any():
        raise InputError(f"{recording.name}: the model rules out an activity that its labels name")
    shares, reach = posteriors.double().numpy(), max(1, round(_BOUNDARY_S / extractor.hop_s))
    opens = windows.opens | (answers != np.roll(answers, 1))  # the first window of each segment
    confidence = _confidence(shares, answers, opens, reach)
    # A mark forces its activity, so the posteriors cannot doubt it.
    support = _support(scores.argmax(1).numpy(), answers, opens)
    contradicted = (support < 0.5) & (answers < len(activities))
    confidence[contradicted] = np.minimum(confidence, support)[contradicted]
    if count := int((contradicted & (np.diff(answers, prepend=-1) != 0)).sum()):
        warnings.warn(
            f"{recording.name}: in {counted(count, 'segment')} the model mostly sees another "
            f"activity, first in one of {activities[answers[contradicted.argmax()]]!r}",
            stacklevel=1,
        )
    decoded = Decoded(answers, confidence, crossings(answers, shares))
    starts, ends, segments = spans(windows, extractor, decoded)
    named = segments.activities < len(activities)
    return (
        starts[named],
        ends[named],
        Decoded(segments.activities[named], segments.confidence[named]),
    )
