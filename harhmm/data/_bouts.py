"""A recording's labels as time intervals."""

from typing import NamedTuple

import numpy as np

from harhmm._types import Array
from harhmm.data._recording import UNLABELLED, Recording, longest_step

MAX_OFFSET_S = 10  # how far `label_offset=auto` moves labels


class Bouts(NamedTuple):
    """Runs of samples with one label and no gap. A sample lasts until the next one."""

    starts: Array
    ends: Array
    labels: Array  # indices into `activities`
    activities: tuple[str, ...]
    guessed: bool = False  # from marks or an order

    @classmethod
    def of(cls, recording: Recording) -> "Bouts":
        """Find the bouts of a recording. Rough labels give a guess, and no labels give none."""
        times, labels, rough = recording.times, recording.labels, recording.rough_labels
        labels = labels if rough is None else rough.guess(times)
        if labels is None or not len(recording):
            return cls(np.empty(0), np.empty(0), np.empty(0, np.int64), ())
        before_gap = np.diff(times, append=np.inf) > longest_step(recording.rate_hz)
        lasts = np.flatnonzero(before_gap | (labels != np.roll(labels, -1)))
        firsts = np.append(0, lasts[:-1] + 1)
        ends = np.where(
            before_gap[lasts], times[lasts] + 1 / recording.rate_hz, np.roll(times, -1)[lasts]
        )
        kept = labels[firsts] != UNLABELLED
        spans = times[firsts][kept], ends[kept]
        return cls(*spans, labels[firsts][kept], recording.activities, rough is not None)
