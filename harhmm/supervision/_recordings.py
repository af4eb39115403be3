"""Turn the rough labels of a corpus into a label for each window, by repeated alignment."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import MAX_OFFSET_S, UNLABELLED, Bouts, Windows, activity_key, natural_order
from harhmm.supervision._alignment import align_bouts, mean_lengths
from harhmm.supervision._classifier import HeldOutClassifier
from harhmm.supervision._flat_start import flat_start
from harhmm.supervision._transcript import Transcript

# Each round's principal components, and the scale of its scores. Low scales keep the boundaries
# soft, so that they can still move.
_ROUNDS = (*[(40, 0.08)] * 2, *[(160, 0.08)] * 3, (160, 0.15))
_FULL_SCALE_WINDOWS = 20  # errors come in runs, so longer bouts get a lower scale
# Other subjects may misjudge a whole bout. So their posteriors have a floor, and a model of the
# subject's own windows adds its scores.
_FLOOR, _PERSONAL_WEIGHT = 0.02, 0.35
_FLAT_START_COMPONENTS = 24
_MARK_WEIGHT = 2.0  # a mark is certain, so it counts for so many bouts of aligned windows
_CONFIDENT = 0.7  # a window with a lower posterior stays unlabelled
_OFFSETS_S = np.arange(-50 * MAX_OFFSET_S, 50 * MAX_OFFSET_S + 1) / 50
_MAX_OFFSET_ROUNDS = 25  # with short bouts, the first rounds correct only a few recordings each


def transcript_of(
    corpus: Sequence[Windows], activities: Sequence[str], centre_s: float
) -> Transcript:
    """Express rough labels in windows, which have their centre `centre_s` after their start."""
    codes, bouts, marks = {activity_key(name): n for n, name in enumerate(activities)}, [], []
    for windows in corpus:
        assert windows.rough_labels is not None
        labels, times = windows.rough_labels
        names = [windows.activities[label] for label in labels]
        if unknown := [name for name in names if activity_key(name) not in codes]:
            raise InputError(
                f"{windows.name}: the model does not know the activity {unknown[0]!r}; it knows "
                f"{', '.join(activities)}"
            )
        bouts.append([codes[activity_key(name)] for name in names])
        # Two bouts of one activity need a window between them.
        places = np.cumsum(1 + (np.diff(bouts[-1], prepend=-1) == 0)) - 1
        if places[-1] >= len(windows):
            raise InputError(
                f"{windows.name}: {len(labels)} bouts do not fit into its {len(windows)} windows"
            )
        if times is not None:
            centres = windows.starts + centre_s
            nearest = np.searchsorted((centres[1:] + centres[:-1]) / 2, times)
            times = places + np.maximum.accumulate(nearest - places).clip(
                0, len(windows) - 1 - places[-1]
            )
        marks.append(times)
    return Transcript(bouts, marks, filler=len(activities))


def _labels_at(bouts: Bouts, times: Array) -> Array:
    index = np.searchsorted(bouts.starts, times, "right") - 1
    return np.where((index >= 0) & (times < bouts.ends[index]), bouts.labels[index], UNLABELLED)


def _best_offset(bouts: Bouts, centres: Array, posteriors: Array, hop_s: float) -> float:
    """Find the offset at which the labels agree with the posteriors for the most seconds."""
    edges = np.append(centres - hop_s / 2, centres[-1] + hop_s / 2)
    totals = np.vstack([np.zeros(posteriors.shape[1]), hop_s * posteriors.cumsum(0)])
    agreement = np.zeros(len(_OFFSETS_S))
    for label in np.unique(bouts.labels[bouts.labels != UNLABELLED]):
        for times, sign in ((bouts.ends, 1), (bouts.starts, -1)):
            moved = times[bouts.labels == label, None] + _OFFSETS_S
            agreement += sign * np.interp(moved, edges, totals[:, label]).sum(0)
    offset, gain = _OFFSETS_S[agreement.argmax()], agreement.max() - agreement[len(agreement) // 2]
    # A true offset gains about its own length at each boundary; chance gains far less.
    is_clear = abs(offset) > hop_s / 2 and gain > 0.2 * abs(offset) * max(1, len(bouts.labels) - 1)
    return float(offset) if is_clear else 0.0


class _Corpus:
    """The present label weights [window, activity] of each recording, and ways to improve them."""

    def __init__(
        self, corpus: Sequence[Windows], activities: Sequence[str], centre_s: float, seed: int
    ) -> None:
        self.corpus, self.activities, self._centre_s = corpus, activities, centre_s
        self.labels = [self._first_labels(windows) for windows in corpus]
        self._weights = list(map(self._one_hot, self.labels))
        self._classifier = HeldOutClassifier(corpus, self.labels, seed)

    def _one_hot(self, labels: Array) -> Tensor:
        return one_hot(torch.from_numpy(labels) + 1, len(self.activities) + 1)[:, 1:].float()

    def _codes(self, names: Sequence[str]) -> Array:
        codes = {activity_key(name): code for code, name in enumerate(self.activities)}
        return np.array([*(codes.get(activity_key(n), UNLABELLED) for n in names), UNLABELLED])

    def _first_labels(self, windows: Windows) -> Array:
        rough = windows.rough_labels
        labels = windows.labels if rough is None else rough.guess(windows.starts + self._centre_s)
        return np.where(windows.visible, self._codes(windows.activities)[labels], UNLABELLED)

    def find_offsets(self, hop_s: float) -> dict[int, float]:
        """Shift the labels of each recording whose clock may be off, and return the offsets."""
        given = {
            n: own._replace(labels=self._codes(own.activities)[own.labels])
            for n, w in enumerate(self.corpus)
            if w.unknown_offset and w.bouts and len(w.bouts.labels)
            for own in [w.label_intervals or w.bouts]
        }
        offsets = dict.fromkeys(given, 0.0)
        for _ in range(_MAX_OFFSET_ROUNDS if given else 0):
            scores, before = self._classifier.scores(self._weights), dict(offsets)
            for number, bouts in given.items():
                windows = self.corpus[number]
                centres = windows.starts + self._centre_s
                posteriors = scores[number].softmax(1).numpy() * windows.visible[:, None]
                offsets[number] = _best_offset(bouts, centres, posteriors, hop_s)
                moved = _labels_at(bouts, centres - offsets[number])
                self.labels[number] = np.where(windows.visible, moved, UNLABELLED)
                self._weights[number] = self._one_hot(self.labels[number])
            if all(abs(offsets[n] - before[n]) < hop_s / 8 for n in given):
                break
        return offsets

    def _held_out_scores(
        self, rough: list[int], transcript: Transcript, lengths: Tensor, n_components: int
    ) -> list[Tensor]:
        weights = list(self._weights)
        for number, labels, marks in zip(rough, transcript.bouts, transcript.marks, strict=True):
            if marks is not None:
                weights[number] = weights[number].clone()
                weights[number][marks, labels] += _MARK_WEIGHT * lengths.mean()
        scores = self._classifier.scores(weights, n_components)
        return [scores[number] for number in rough]

    def _start_orders(self, orders: dict[int, Array]) -> None:
        """Replace the equal parts of the recordings that have these bouts and no marks."""
        weights = [
            torch.zeros_like(w) if number in orders else w for number, w in enumerate(self._weights)
        ]
        shown = torch.cat(weights).sum(0) > 0
        if shown[np.concatenate(list(orders.values()))].all():
            scores = self._classifier.scores(weights)
            transcript = Transcript(list(orders.values()), filler=len(self.activities))
            lengths = mean_lengths([self._weights[n] for n in orders], transcript)
            trellis = align_bouts([scores[n] for n in orders], transcript, lengths, 0.2, stages=1)
            starts = [posteriors[:, :-1] for posteriors in trellis.posteriors()]
        else:
            points = [self._classifier.points[n][:, :_FLAT_START_COMPONENTS] for n in orders]
            scripts = Counter(tuple(dict.fromkeys(bouts.tolist())) for bouts in orders.values())
            script, count = scripts.most_common(1)[0]
            if len(script) > 1 and 2 * count > len(orders):
                warnings.warn(
                    "the labels give one order for most recordings, so training may confuse "
                    "neighbouring activities; check the result with `harhmm align --plot`",
                    stacklevel=1,
                )
            starts = flat_start(points, list(orders.values()), len(self.activities))
        for number, start in zip(orders, starts, strict=True):
            self._weights[number] = start

    def align(self) -> None:
        """Train on the present alignment and align anew, in turns."""
        if not (rough := [n for n, windows in enumerate(self.corpus) if windows.rough_labels]):
            return
        transcript = transcript_of([self.corpus[n] for n in rough], self.activities, self._centre_s)
        listed = zip(rough, transcript.bouts, transcript.marks, strict=True)
        if orders := {n: np.asarray(bouts) for n, bouts, marks in listed if marks is None}:
            self._start_orders(orders)
        for n_components, scale in _ROUNDS:
            lengths = mean_lengths([self._weights[n] for n in rough], transcript)
            held_out = self._held_out_scores(rough, transcript, lengths, n_components)
            personal = self._classifier.personal_scores(self._weights)
            scores = [
                (others.softmax(1) + _FLOOR).log() + _PERSONAL_WEIGHT * personal[number]
                for number, others in zip(rough, held_out, strict=True)
            ]
            factor = scale * min(1.0, _FULL_SCALE_WINDOWS / float(lengths.mean()))
            aligned = align_bouts(scores, transcript, lengths, factor)
            for number, posteriors in zip(rough, aligned.posteriors(), strict=True):
                self._weights[number] = posteriors[:, :-1]
        # A subject's own model takes unnamed stretches into the bouts; the others' does not.
        by_others = align_bouts(held_out, transcript, lengths, 2 * factor).posteriors()
        for number, posteriors in zip(rough, by_others, strict=True):
            confidence, best = self._weights[number].max(1)
            is_sure = (confidence > _CONFIDENT) & (posteriors[:, -1] < 0.5)
            self.labels[number] = best.where(is_sure, UNLABELLED).numpy()


def with_aligned_labels(
    corpus: Sequence[Windows], window_s: float, hop_s: float, seed: int
) -> tuple[list[Windows], dict[str, str]]:
    """Label the windows of the roughly labelled recordings, and say in words what was done."""
    names = {activity_key(name): name for windows in corpus[::-1] for name in windows.activities}
    state = _Corpus(corpus, [names[key] for key in natural_order(names)], window_s / 2, seed)
    offsets, words = state.find_offsets(hop_s), {}
    state.align()
    if offsets:
        moved = {corpus[number].name: offset for number, offset in offsets.items() if offset}
        listed = ", ".join(f"{name} {offset:+.2f} s" for name, offset in moved.items())
        words["label offsets"] = (
            f"{listed or 'none'}; {len(offsets) - len(moved)} left as they were"
        )
        warnings.warn(
            f"label_offset=auto added to the labels' times: {words['label offsets']}", stacklevel=2
        )
    results = list(corpus)
    for number, windows in enumerate(corpus):
        if windows.rough_labels or offsets.get(number):
            labels, known = state.labels[number], tuple(state.activities)
            copies = tuple(
                replace(c, labels=labels[c.origins], activities=known) for c in windows.copies
            )
            results[number] = replace(
                windows, labels=labels, activities=known, copies=copies, rough_labels=None
            )
    if aligned := [r.labelled for r, w in zip(results, corpus, strict=True) if w.rough_labels]:
        words["rough labels"] = (
            f"aligned; {100 * np.concatenate(aligned).mean():.0f}% of their windows got a label"
        )
    return results, words
