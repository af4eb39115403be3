"""Tables of decoded windows: their segments, their days, and their time beside the truth."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from harhmm._errors import InputError, require_choice
from harhmm._types import Array
from harhmm.data import Clock, Windows, activity_key
from harhmm.features import FeatureExtractor

UNKNOWN, UNWORN = "unknown", "unworn"
_DAY = 86_400


class Decoded(NamedTuple):
    """Answers for a recording's windows.

    Attributes:
        activities: -1 is unknown, and -2 unworn.
        confidence: the probability that each is right.
        changes: where the activity changes, how far from the last window's centre toward this
            one's, between 0 and 1. If None, midway.
        posteriors: [window, activity], if they are known.
    """

    activities: Array
    confidence: Array
    changes: Array | None = None
    posteriors: Array | None = None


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
    """Make a table of intervals, with times in the clock's notation, and any posteriors."""
    columns = () if decoded.posteriors is None else zip(names, decoded.posteriors.T, strict=True)
    return pd.DataFrame({
        "start": clock.show(starts),
        "end": clock.show(ends, like=ends - 1e-6),
        "activity": pd.Series(named(names, decoded.activities), dtype=str),
        "confidence": decoded.confidence.astype(np.float64).round(4),
        **{f"p_{name}": column for name, column in columns},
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


def by_day(clock: Clock, starts: Array, ends: Array, activities: Array) -> pd.DataFrame:
    """Cut segments at midnight, into rows of `day`, `start` and `end` in hours, and `activity`.

    Days are the dates that the clock shows, in UTC for numbers since 1970 without a zone. Without
    dates they are "day 1" and so on: from midnight if there are times of day, and else from the
    first sample. Segments are also cut where the clock changes, so a day may have 23 or 25 hours.
    """
    dated = clock.has_dates
    if dated or clock.notation == "time":
        for change, _ in clock.shifts:
            cut = np.flatnonzero((starts < change) & (change < ends))
            starts, ends = np.insert(starts, cut + 1, change), np.insert(ends, cut, change)
            activities = np.insert(activities, cut, activities[cut])
        offsets = clock.origin_s + clock.shift(starts)
    else:
        offsets = -starts[:1]
    starts, ends = starts + offsets, ends + offsets
    first_days = (starts // _DAY).astype(np.int64)
    n_days = np.maximum(np.ceil(ends / _DAY).astype(np.int64) - first_days, 1)
    segment = np.repeat(np.arange(len(starts)), n_days)
    days = first_days[segment] + np.arange(len(segment)) - (n_days.cumsum() - n_days)[segment]
    names = days.astype("datetime64[D]").astype(str) if dated else [f"day {n + 1}" for n in days]
    hours = (np.clip(times[segment] - days * _DAY, 0, _DAY) / 3600 for times in (starts, ends))
    return pd.DataFrame(
        {"day": names, "start": next(hours), "end": next(hours), "activity": activities[segment]}
    )


def summary(days: pd.DataFrame, activities: Sequence[str]) -> pd.DataFrame:
    """Total each day's minutes of wear, of non-wear and of each activity, from `by_day`."""
    keys = [key for key in ("recording", "subject", "day") if key in days]
    minutes = 60 * (days["end"] - days["start"])
    table = minutes.groupby([days[key] for key in (*keys, "activity")], sort=False).sum()
    order = pd.MultiIndex.from_frame(days[keys].drop_duplicates())
    table = table.unstack(fill_value=0.0)
    table = table.reindex(order if len(keys) > 1 else order.get_level_values(0))
    reported = [*activities, UNKNOWN] if UNKNOWN in table else activities
    table = table.reindex(columns=list(dict.fromkeys([UNWORN, *reported])), fill_value=0.0)
    table.insert(0, "worn", table.drop(columns=UNWORN).sum(axis=1), allow_duplicates=True)
    return table.round(2).rename_axis(columns=None).reset_index(allow_duplicates=True)


def _holding(starts: Array, ends: Array, moments: Array) -> Array:
    """Return for each moment the interval that it lies in, or -1."""
    before = np.searchsorted(starts, moments, "right") - 1
    return np.where((before >= 0) & (moments < ends[before]), before, -1)


def seconds_beside_truth(
    windows: Windows, extractor: FeatureExtractor, names: Sequence[str], decoded: Decoded
) -> pd.DataFrame:
    """Cut the labelled time wherever `truth` or `predicted` changes, which is "" for no answer.

    A row has its `seconds`, its `start_s`, and its `start` and `end` in the clock's notation.
    Time that is nearest to a window which is not visible is not scored.
    """
    bouts = windows.bouts
    if bouts is None or not len(bouts.labels):
        return pd.DataFrame(columns=["subject", "truth", "predicted", "seconds"])
    spelling = {activity_key(name): name for name in names}
    truths = np.array([spelling.get(activity_key(name), name) for name in bouts.activities], object)

    def pieces(truth: Array, predicted: Array | str, starts: Array, ends: Array) -> pd.DataFrame:
        return pd.DataFrame({
            "subject": windows.subject,
            "recording": windows.name,
            "start": windows.clock.show(starts),
            "end": windows.clock.show(ends, like=ends - 1e-6),
            "truth": truth,
            "predicted": predicted,
            "start_s": starts,
            "seconds": ends - starts,
            "cause": f"{windows.name}: {windows.cause}",
        })  # fmt: skip

    if not len(windows):
        return pieces(truths[bouts.labels], "", bouts.starts, bouts.ends)
    starts, ends, segments = spans(windows, extractor, decoded)
    centres = windows.starts + extractor.window_s / 2
    between = (centres[1:] + centres[:-1]) / 2
    changes = between[np.diff(windows.visible)]
    edges = np.unique(np.concatenate([bouts.starts, bouts.ends, starts, ends, changes]))
    moments = (edges[1:] + edges[:-1]) / 2
    bout, segment = _holding(bouts.starts, bouts.ends, moments), _holding(starts, ends, moments)
    answers = np.where(segment >= 0, named(names, segments.activities[segment]), "")
    table = pieces(truths[bouts.labels[bout]], answers, edges[:-1], edges[1:])
    return table[(bout >= 0) & windows.visible[np.searchsorted(between, moments)]]


def renamed(
    windows: pd.DataFrame, seconds: pd.DataFrame, known: Sequence[str], rename: Mapping[str, str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Rename activities in the two tables of an evaluation, and among those that a model knows."""
    labels = [*windows["truth"].dropna().unique(), *seconds["truth"].unique()]
    spelling = {activity_key(name): name for name in (*labels, *known)}
    new: dict[str, str] = {}
    for old, name in rename.items():
        old = spelling.get(activity_key(str(old)), old)
        require_choice("activity to rename", old, spelling.values())
        new[old] = spelling.setdefault(activity_key(name), name) if name else ""
    answers = {old: name for old, name in new.items() if name}  # a dropped answer is just wrong
    windows, seconds = (t.replace({"truth": new, "predicted": answers}) for t in (windows, seconds))
    windows["truth"] = windows["truth"].mask(windows["truth"] == "")
    names = list(dict.fromkeys(answers.get(name, name) for name in known))
    if f"p_{known[0]}" in windows:
        columns = {f"p_{name}": f"p_{answers.get(name, name)}" for name in known}
        summed = windows[list(columns)].T.groupby(columns, sort=False).sum().T
        windows = windows.drop(columns=list(columns)).join(summed)
    if len(labels) and not set(names) & set(windows["truth"]):
        raise InputError(
            f"the labels ({', '.join(dict.fromkeys(labels))}) and the model ({', '.join(known)}) "
            "share no activity; the option rename maps names"
        )
    return windows, seconds[seconds["truth"] != ""], names
