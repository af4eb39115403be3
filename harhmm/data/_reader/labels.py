"""Turn a table of labels into the intervals of one recording."""

import warnings
from typing import NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, counted, require_choice
from harhmm._types import Array
from harhmm.data._reader import label_marks
from harhmm.data._reader.label_owners import Owner, offset_of, rows_of
from harhmm.data._reader.label_table import Annotations
from harhmm.data._reader.label_times import TimeReader, Times, positions
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._recording import UNLABELLED, Recording

_ROUNDING_S = 1e-6
_COLUMNS_HINT = "the option label_columns says which column is which"


class Intervals(NamedTuple):
    """Labelled intervals from these `rows` of a table, with codes into `activities`."""

    times: Times
    codes: Array
    activities: tuple[str, ...]
    rows: Array

    def labels_at(self, places: Array) -> Array:
        """Label the samples at these places on the times' axis. An interval excludes its end."""
        order = np.argsort(places, kind="stable")
        firsts, lasts = np.searchsorted(places[order] + _ROUNDING_S, self.times[:2])
        labels = np.full(len(places), UNLABELLED, np.int32)
        for n in np.flatnonzero(lasts > firsts):
            labels[order[firsts[n] : lasts[n]]] = self.codes[n]
        return labels


def intervals_for(
    first: Recording, is_whole: bool, owner: Owner, table: Annotations, options: ReadOptions
) -> Intervals:
    """Find the intervals of the recording that begins with the piece `first`, or `is_whole` it."""
    cells, columns = table.cells, table.columns
    has_ends = "end" in columns or "duration" in columns
    indices, names = cells.categories(columns["activity"].place)
    selected = rows_of(first, owner, table) & _in_tier(table, options.label_tier)
    rows = np.flatnonzero(selected & (indices >= 0) if has_ends else selected)
    if not len(rows):
        return Intervals(Times(np.empty(0), np.empty(0), "steady", ""), rows, (), rows)
    texts = np.array([*names, ""], object)[indices[rows]]
    reader = TimeReader(table, rows, first, options, is_whole, offset_of(owner, table))
    try:
        times = reader.read()
    except InputError as error:
        if "option" in str(error):
            raise
        raise InputError(f"{error}; {_COLUMNS_HINT}") from None
    starts, ends = times[:2]
    if (invalid := ~((ends >= starts) & np.isfinite(starts))).any():
        at = int(invalid.argmax())
        cause = "the end lies before the start" if ends[at] < starts[at] else "a time is missing"
        raise cells.error_at(int(rows[at]), f"{cause}; {_COLUMNS_HINT}")
    if has_ends:
        used = ends > starts
        points = int((~used).sum())
        if not used.any():
            number = (columns.get("end") or columns["duration"]).place + 1
            raise InputError(
                "none of its labels has a length; if each holds until the next, leave out its "
                f"end with the option label_columns, as {number}=-"
            )
    else:
        order = np.argsort(starts, kind="stable")
        rows, starts = rows[order], starts[order]
        marks, ends = label_marks.read(table, rows, starts, texts[order])
        texts = np.array([name for _, name in marks], object)
        # Marks from an earlier recording do not reach into this one.
        if starts[-1] < positions(first, times.axis)[0] - (3600 if owner.exclusive else 60):
            ends = np.minimum(ends, starts[-1])
        used = np.array([edge not in ("close", "point") for edge, _ in marks], bool)
        points = sum(edge == "point" for edge, _ in marks)
    if points:
        warnings.warn(f"{counted(points, 'event')} without a length left out", stacklevel=1)
    rows, starts, ends, texts = rows[used], starts[used], ends[used], texts[used]
    distinct = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    vocabulary = Vocabulary()
    codes = vocabulary.codes(
        np.array([distinct[text] for text in texts], int), [text or "-1" for text in distinct]
    )
    _check_overlaps(table, rows, starts, ends, codes)
    return Intervals(times._replace(starts=starts, ends=ends), codes, tuple(vocabulary.names), rows)


def _in_tier(table: Annotations, wanted: str | None) -> Array:
    if wanted is None:
        return np.ones(len(table.cells), bool)
    if "tier" not in table.columns:
        raise InputError(
            "has no tiers for label_tier; the option label_columns names a column tier"
        )
    codes, tiers = table.cells.categories(table.columns["tier"].place)
    if (wanted := str(wanted)) not in tiers:
        wanted = {tier.casefold(): tier for tier in tiers}.get(wanted.casefold(), wanted)
    require_choice("label_tier", wanted, tiers)
    return np.asarray(codes == tiers.index(wanted))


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
        tiers, names = table.cells.categories(table.columns["tier"].place)
        if (tiers[rows[later]] != tiers[rows[earlier]])[overlaps].any():
            raise InputError(
                f"its tiers {', '.join(names[:8])} overlap; choose one with the option label_tier"
            )
    if overlaps.any():
        count = counted(int(overlaps.sum()), "interval")
        warnings.warn(f"{count} overlap another activity; the later row holds", stacklevel=1)
