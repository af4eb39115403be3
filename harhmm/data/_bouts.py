"""A recording's labels as stretches of time."""

from typing import NamedTuple

import numpy as np

from harhmm.data._recording import UNLABELLED, Array, Recording, longest_step


class Bouts(NamedTuple):
    """Runs of labelled samples without a gap. A sample lasts until the next one."""

    starts: Array
    ends: Array
    labels: Array  # indices into `activities`
    activities: tuple[str, ...]

    @classmethod
    def of(cls, recording: Recording) -> "Bouts":
        """Those of a recording; none if it has no labels."""
        if recording.labels is None or not len(recording):
            return cls(np.empty(0), np.empty(0), np.empty(0, np.int64), ())
        times, labels = recording.times, recording.labels
        before_gap = np.diff(times, append=np.inf) > longest_step(recording.rate_hz)
        lasts = np.flatnonzero(before_gap | (labels != np.roll(labels, -1)))
        firsts = np.append(0, lasts[:-1] + 1)
        ends = np.where(
            before_gap[lasts], times[lasts] + 1 / recording.rate_hz, np.roll(times, -1)[lasts]
        )
        known = labels[firsts] != UNLABELLED
        return cls(times[firsts][known], ends[known], labels[firsts][known], recording.activities)
