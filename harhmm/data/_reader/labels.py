"""Label a recording from a file of annotations."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError, counted, require_choice
from harhmm._options import LONG_UNITS, TICKS, ReadOptions
from harhmm._types import Array
from harhmm.data._clock import epoch_unit
from harhmm.data._reader.annotations import Annotations
from harhmm.data._reader.columns import time_unit_in
from harhmm.data._reader.times import DatetimeParser
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._recording import UNLABELLED, Recording

_OPENS, _CLOSES = r"start|begin|onset|on", r"stop|end|offset|off"
_EDGE = re.compile(
    rf"(?i)(?P<before>{_OPENS}|{_CLOSES})[ _:-]+(?P<a>.+)|"
    r"(?P<b>.+?)[ _:-]+(?P<after>start|begin|stop|end)"
)
_ROUNDING_S = 1e-6


class Intervals(NamedTuple):
    """Labelled intervals, in seconds on the file's clock, with codes into `activities`."""

    starts: Array
    ends: Array
    codes: Array
    activities: tuple[str, ...]

    def applied(self, piece: Recording) -> Recording:
        """Label a recording, or a piece of it. An interval excludes its end."""
        clock = piece.clock
        file_times = piece.times + (0 if clock.zoned else clock.shift(piece.times)) + _ROUNDING_S
        order = np.argsort(file_times, kind="stable")
        firsts, lasts = np.searchsorted(file_times[order], [self.starts, self.ends])
        labels = np.full(len(piece), UNLABELLED, np.int32)
        for first, last, code in zip(firsts, lasts, self.codes, strict=True):
            labels[order[first:last]] = code
        return replace(piece, labels=labels, activities=self.activities)


def intervals_for(
    first: Recording, table: Annotations, options: ReadOptions, exclusive: bool
) -> Intervals:
    """Find the intervals of the recording that begins with the piece `first`.

    Unless the table is `exclusive` to that recording, its rows are selected by a column of
    recordings or subjects, or else by the date.
    """
    rows = np.flatnonzero(_rows_of(first, table, exclusive) & _in_tier(table, options.label_tier))
    cells, columns = table.cells, table.columns
    indices, names = cells.categories(columns["activity"].index)
    texts = np.array([*names, ""], object)[indices][rows]
    starts, ends = (times[rows] for times in _times(table, first, options))
    if "end" in columns or "duration" in columns:
        if (invalid := ~((ends >= starts) & np.isfinite(starts))).any():
            cause = "a time is missing, or the end lies before the start"
            raise cells.error_at(int(rows[invalid.argmax()]), cause)
    else:
        if (invalid := ~np.isfinite(starts)).any():
            raise cells.error_at(int(rows[invalid.argmax()]), "the time is missing")
        order = np.argsort(starts, kind="stable")
        rows, starts = rows[order], starts[order]
        marks = list(_marks(table, rows, texts[order]))
        ends, texts = _ends(starts, marks), np.array([name for _, name in marks], object)
        if not exclusive and not (starts >= first.times[0] - 60).any():
            ends = starts  # marks from an earlier recording do not reach into this one
        used = np.array([edge not in ("close", "point") for edge, _ in marks], bool)
        if points := sum(edge == "point" for edge, _ in marks):
            warnings.warn(f"{counted(points, 'event')} without a length left out", stacklevel=1)
        rows, starts, ends, texts = rows[used], starts[used], ends[used], texts[used]
    vocabulary = Vocabulary()
    codes = vocabulary.codes(
        np.where(texts == "", -1, np.arange(len(texts))), [t or "-1" for t in texts]
    )
    _check_overlaps(table, rows, starts, ends, codes)
    return Intervals(starts, ends, codes, tuple(vocabulary.names))


def _rows_of(recording: Recording, table: Annotations, exclusive: bool) -> Array:
    """Return a mask of the table's rows that belong to this recording."""
    selected, named = np.ones(len(table.cells), bool), False
    for role, name in (("recording", Path(recording.name).name), ("subject", recording.subject)):
        if role not in table.columns:
            continue
        codes, values = table.cells.categories(table.columns[role].index)
        if not values or values == ["No focal subject"]:
            continue
        matches = [_stem(Path(value).name) == _stem(name) for value in values]
        if not (len(values) == 1 and (exclusive or named)):
            selected &= np.array([*matches, False])[codes]
        if exclusive and not any(matches) and len(values) > 1:
            raise InputError(
                f"its column {table.columns[role].label!r} holds {', '.join(values[:8])}, "
                f"but not {name!r}"
            )
        named = True
    if not (exclusive or named or (recording.clock.has_dates and not table.from_start)):
        raise InputError(
            "lies beside several recordings, so it needs a column recording or subject"
        )
    return selected


def _stem(name: str) -> str:
    return name.partition(".")[0].casefold()


def _in_tier(table: Annotations, wanted: str | None) -> Array:
    if wanted is None:
        return np.ones(len(table.cells), bool)
    if "tier" not in table.columns:
        raise InputError("has no tiers for the option label_tier")
    codes, tiers = table.cells.categories(table.columns["tier"].index)
    require_choice("label_tier", wanted, tiers)
    return np.asarray(codes == tiers.index(wanted))


def _times(table: Annotations, first: Recording, options: ReadOptions) -> tuple[Array, Array]:
    """Convert the starts and ends to the recording's seconds. Without ends, both are the starts."""
    cells, columns, clock = table.cells, table.columns, first.clock
    roles = ["start", "end" if "end" in columns else "start"]
    if not cells.is_numeric(columns["start"].index):
        starts, ends = (_datetimes(table, role, first, options) for role in roles)
        ticks = 1.0
    else:
        values = [cells.numbers(columns[r].index, columns[r].label, exact=True) for r in roles]
        earliest = float(np.nanmin(values[0]))
        unit = time_unit_in(columns["start"].label) or epoch_unit(earliest)
        default_ticks = clock.ticks if clock.notation == "number" and not table.from_start else 1.0
        ticks = default_ticks if unit is None else TICKS.get(unit) or 1 / LONG_UNITS[unit]
        # In integers where they can be, since floats cannot hold nanoseconds since 1970.
        origin = clock.origin if ticks == clock.ticks else clock.origin_s * ticks
        starts, ends = ((value - origin) / ticks for value in values)
        absolute = epoch_unit(earliest / ticks) == "s"
        stated = unit is not None and np.nanmax(ends) < first.times[0]
        if not absolute and (table.from_start or stated or clock.notation != "number"):
            starts, ends = (value / ticks + first.times[0] for value in values)
    if "duration" in columns and "end" not in columns:
        column = columns["duration"]
        unit = time_unit_in(column.label)
        ticks = ticks if unit is None else TICKS.get(unit) or 1 / LONG_UNITS[unit]
        ends = starts + cells.numbers(column.index, column.label) / ticks
    return starts, ends


def _datetimes(table: Annotations, role: str, first: Recording, options: ReadOptions) -> Array:
    clock, datetimes = first.clock, DatetimeParser(options.date_order)
    text = table.cells.text(table.columns[role].index).fill_null("?")
    nanoseconds, _ = datetimes.read(table.cells, text)
    counts_seconds = clock.notation == "number" and not clock.has_dates
    if not datetimes.dated and (table.from_start or counts_seconds):
        return np.asarray(
            nanoseconds / 1e9 + (first.times[0] if table.from_start else -clock.origin_s)
        )
    origin = clock.origin * round(1e9 / clock.ticks)
    utc_offset = clock.shifts[0][1] if clock.zoned and not datetimes.zoned else 0
    if not datetimes.dated:
        origin = (origin + round(utc_offset * 1e9)) % (86_400 * 10**9) - round(utc_offset * 1e9)
    seconds: Array = (nanoseconds - origin) / 1e9 - utc_offset
    return seconds


def _edge(word: str) -> str:
    if re.fullmatch(_OPENS, word.lower()):
        return "open"
    return "close" if re.fullmatch(_CLOSES, word.lower()) else "point" * (word.lower() == "point")


def _marks(table: Annotations, rows: Array, texts: Array) -> Iterator[tuple[str, str]]:
    """Yield each row's edge ("open", "close", "point", or "" for a plain mark) and activity."""
    if "status" in table.columns:
        codes, words = table.cells.categories(table.columns["status"].index)
        edges = np.array([*map(_edge, words), ""], object)[codes][rows]
        if {"open", "close"} <= set(edges) or "point" in edges:
            yield from zip(edges, texts, strict=True)
            return
    split = [_EDGE.fullmatch(text) for text in texts]
    parts = [m and (_edge(m["before"] or m["after"]), m["a"] or m["b"]) for m in split]
    opened = {part[1].casefold() for part in parts if part and part[0] == "open"}
    for text, part in zip(texts, parts, strict=True):
        if part and part[1].casefold() in opened:
            yield part
        else:
            yield ("", "") if text.lower() in ("stop", "end") else ("", text)


def _ends(times: Array, marks: list[tuple[str, str]]) -> Array:
    """Find where each mark ends: at its matching stop, or else at the next mark."""
    ends, stops, following = np.full(len(times), np.inf), dict[str, float](), np.inf
    for row in reversed(range(len(times))):
        edge, name = marks[row]
        if edge == "close":
            stops[name.casefold()] = times[row]
        elif edge != "point":
            ends[row] = stops.pop(name.casefold(), following)
            following = times[row]
    return ends


def _check_overlaps(
    table: Annotations, rows: Array, starts: Array, ends: Array, codes: Array
) -> None:
    """Refuse overlapping tiers, and warn of overlaps within one, where the later row wins."""
    lasting = np.flatnonzero(ends > starts)
    order = lasting[np.argsort(starts[lasting], kind="stable")]
    if len(order) < 2:
        return
    latest_end = np.maximum.accumulate(ends[order])
    latest_row = order[
        np.maximum.accumulate(np.where(ends[order] == latest_end, np.arange(len(order)), 0))
    ]
    later, earlier = order[1:], latest_row[:-1]
    overlaps = (starts[later] < latest_end[:-1] - 1e-3) & (codes[later] != codes[earlier])
    if overlaps.any() and "tier" in table.columns:
        tiers, names = table.cells.categories(table.columns["tier"].index)
        if (tiers[rows[later]] != tiers[rows[earlier]])[overlaps].any():
            raise InputError(
                f"its tiers {', '.join(names[:8])} overlap; choose one with the option label_tier"
            )
    if overlaps.any():
        count = counted(int(overlaps.sum()), "interval")
        warnings.warn(f"{count} overlap another activity; the later row holds", stacklevel=1)
