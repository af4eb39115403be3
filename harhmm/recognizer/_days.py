"""Cut a timeline into calendar days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from harhmm._types import Array
from harhmm.data import Clock
from harhmm.recognizer._timeline import UNKNOWN, UNWORN

_DAY = 86_400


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
