"""Tables of decoded windows, and of the segments that they form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from harhmm._types import Array
from harhmm.data import Clock, Windows
from harhmm.features import FeatureExtractor

UNKNOWN, UNWORN = "unknown", "unworn"


class Decoded(NamedTuple):
    """Answers for a recording's windows.

    Attributes:
        activities: -1 is unknown, and -2 unworn.
        confidence: the probability that each is right.
        changes: where the activity changes, how far from the last window's centre toward this
            one's, between 0 and 1. If None, midway.
    """

    activities: Array
    confidence: Array
    changes: Array | None = None


def crossings(activities: Array, posteriors: Array) -> Array:
    """Find `Decoded.changes`: where the linearly interpolated posteriors cross."""
    rows, before = np.arange(len(activities)), np.roll(activities, 1)
    behind = (posteriors[rows - 1, before] - posteriors[rows - 1, activities]).clip(0)
    ahead = (posteriors[rows, activities] - posteriors[rows, before]).clip(0)
    return np.asarray(((behind + 1e-6) / (behind + ahead + 2e-6)).clip(0.1, 0.9))


def named(names: Sequence[str], codes: Array) -> Array:
    """Return the name for each of `Decoded.activities`."""
    return np.asarray(np.array([*names, UNWORN, UNKNOWN], object)[codes])


def table(
    clock: Clock, names: Sequence[str], starts: Array, ends: Array, decoded: Decoded
) -> pd.DataFrame:
    """Make a table of intervals, with times in the clock's notation."""
    return pd.DataFrame({
        "start": clock.show(starts),
        "end": clock.show(ends, like=ends - 1e-6),
        "activity": pd.Series(named(names, decoded.activities), dtype=str),
        "confidence": decoded.confidence.astype(np.float64).round(4),
    })  # fmt: skip


def window_table(
    windows: Windows, extractor: FeatureExtractor, names: Sequence[str], decoded: Decoded
) -> pd.DataFrame:
    """Make a row for each window, from its first sample to its end."""
    return table(
        windows.clock,
        names,
        windows.starts,
        np.fmin(windows.starts + extractor.window_s, windows.closes),
        decoded,
    )


def spans(
    windows: Windows, extractor: FeatureExtractor, decoded: Decoded
) -> tuple[Array, Array, Decoded]:
    """Return the segments' starts and ends in seconds, with activities and mean confidence.

    A change lies between two windows' centres. Segments reach to a gap, and not across it.
    """
    opens, last = windows.opens, ~np.isnan(windows.closes)
    changes = 0.5 if decoded.changes is None else decoded.changes
    offsets = extractor.window_s / 2 - (1 - changes) * extractor.hop_s
    begins = windows.starts + np.where(opens, 0, offsets)
    ends = np.where(last, windows.closes, np.roll(begins, -1))
    firsts = np.flatnonzero(opens | (decoded.activities != np.roll(decoded.activities, 1)))
    counts = np.diff(firsts, append=len(windows))
    confidence = np.add.reduceat(decoded.confidence.astype(np.float64), firsts) / counts
    return (
        begins[firsts],
        ends[firsts + counts - 1],
        Decoded(decoded.activities[firsts], confidence),
    )


def segment_table(
    windows: Windows, extractor: FeatureExtractor, names: Sequence[str], decoded: Decoded
) -> pd.DataFrame:
    """Make a row for each segment, which is a run of windows with one activity."""
    return table(windows.clock, names, *spans(windows, extractor, decoded))


def seconds_by_activity(
    extractor: FeatureExtractor, names: Sequence[str], windows: Windows, decoded: Decoded
) -> dict[str, float]:
    """Add up the time that the segments of each activity cover."""
    starts, ends, segments = spans(windows, extractor, decoded)
    totals = pd.Series(ends - starts).groupby(segments.activities).sum()
    return dict(zip(named(names, totals.index.to_numpy()), totals, strict=True))
