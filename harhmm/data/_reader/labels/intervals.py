"""Pick one recording's intervals from a table of labels, and report those that miss it."""

import re
import warnings
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NeedsOptionError, NoSensorsError, counted, require_choice
from harhmm._types import Array
from harhmm.data._reader.labels import label_marks
from harhmm.data._reader.labels.label_table import Annotations
from harhmm.data._reader.labels.label_times import TWO_PARTS, TimeReader, Times, positions
from harhmm.data._reader.names import Vocabulary
from harhmm.data._recording import UNLABELLED, Recording, longest_step

_SUFFIX = re.compile(r"(?i)\.([a-z]{2,7}|mp[34]|m4[av]|gt3x)(\.gz)?$")
_SENSOR_FILE = re.compile(r"(?i).*\.(csv|tsv|txt|json|parquet|xlsx|cwa|gt3x|bin)(\.gz)?")
_ROUNDING_S = 1e-6
_COLUMNS_HINT = "the option label_columns says which column is which"
_GAP_PROBES = 50  # moments at which a gap is tested for a label
_LEAST_SHARE = 0.02  # of the samples; fewer labelled ones suggest a wrong unit


class Owner(NamedTuple):
    """What a table of labels may call a recording.

    Attributes:
        paths: its name and its files; none for data in memory.
        subject_is_stated: whether its subject is more than the name of a file or folder.
        exclusive: whether the table is for it alone, and not also for its neighbours.
    """

    paths: list[str]
    subject_is_stated: bool
    exclusive: bool


def _parts(path: str) -> list[str]:
    """Split a path, last part first, without its suffix and what tools change in a name."""
    parts = re.split(r"[/\\]", _SUFFIX.sub("", unquote(path)).casefold())
    return [" ".join(re.findall(r"[^\W_]+", part)) for part in parts[::-1]]


def _naming(paths: list[str], values: list[str]) -> list[bool]:
    """Mark the values that name one of the paths, and agree with it in the most folders."""
    own = [_parts(path) for path in paths]

    def shared(a: list[str], b: list[str]) -> int:
        return [*(x == y for x, y in zip(a, b, strict=False)), False].index(False)

    depths = [max((shared(parts, o) for o in own), default=0) for parts in map(_parts, values)]
    best = max([1, *depths])
    return [depth == best for depth in depths]


def _naming_subject(subject: str, values: list[str]) -> list[bool]:
    """Mark the values that are the subject; failing that, those with its number, as S01 for 1."""
    same = [_parts(value) == _parts(subject) for value in values]
    if any(same) or not subject.isdecimal():
        return same
    return [bool(re.fullmatch(rf"\D*0*{int(subject)}", value)) for value in values]


def rows_of(recording: Recording, owner: Owner, table: Annotations) -> Array:
    """Return a mask of the table's rows that belong to this recording.

    They are selected by a column of recordings or subjects, or else left to their dates.
    """
    selected, named = np.ones(len(table.cells), bool), False
    for role in ("recording", "subject"):
        if (column := table.columns.get(role)) is None:
            continue
        codes, values = table.cells.categories(column.place)
        if not values or values == ["No focal subject"]:
            continue
        if role == "recording":
            name, matches = recording.name, _naming(owner.paths, values)
            is_known = bool(owner.paths) and column.label.casefold() != "observation id"
        else:
            name, matches = recording.subject, _naming_subject(recording.subject, values)
            is_known = owner.subject_is_stated
        is_only = len(values) == 1 and (owner.exclusive or named)
        if not any(matches):
            misfit = f"its column {column.label!r} holds {', '.join(values[:8])}, but not {name!r}"
            is_other_file = is_known and _SENSOR_FILE.fullmatch(values[0])
            if owner.exclusive and (not is_only or is_other_file):
                advice = "the option subject chooses one, and " if role == "subject" else ""
                raise InputError(
                    f"{misfit}; {advice}the option label_columns ignores it, as '{column.label}=-'"
                )
            if is_only and is_known:
                warnings.warn(f"{misfit}; its labels are used all the same", stacklevel=1)
        if not is_only:
            selected &= np.array([*matches, False])[codes]
        named = True
    if owner.exclusive or named or (recording.clock.has_dates and not table.from_start):
        return selected
    if table.offsets:
        return np.asarray(selected & any(_naming(owner.paths, list(table.offsets))))
    raise InputError(
        "lies beside several recordings, so it needs a column recording or subject; the option "
        "label_columns names one"
    )


def offset_of(owner: Owner, table: Annotations) -> float:
    """Return the recording's second at the labels' time 0, as their link to its file states."""
    if not (links := list(table.offsets)):
        return 0.0
    if any(matches := _naming(owner.paths, links)):
        return table.offsets[links[matches.index(True)]]
    names = ", ".join(link.rpartition("/")[2] for link in links[:8])
    if len(offsets := set(table.offsets.values())) > 1:
        raise InputError(f"has different offsets for {names}, and none for this recording")
    offset = offsets.pop()
    warnings.warn(
        f"is linked to {names}, not to this recording; its labels are used all the same"
        + (f", with the offset of {offset:g} s" if offset else ""),
        stacklevel=1,
    )
    return offset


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
    except NeedsOptionError:
        raise
    except InputError as error:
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


class Fit:
    """Compares the intervals from a table with the pieces of a recording.

    Unless the table is `exclusive` to that recording, intervals outside it are expected.
    """

    def __init__(
        self, table: Annotations, intervals: Intervals, exclusive: bool, offset_s: float
    ) -> None:
        self._offset = f", and moved by the label_offset of {offset_s:g} s" if offset_s else ""
        self._table, self.intervals, self._exclusive = table, intervals, exclusive
        self.n_samples = self._n_labelled = 0
        self._in_gaps_s = 0.0
        self._low, self._high, self._first_time = np.inf, -np.inf, np.inf

    def add(self, piece: Recording, places: Array, labels: Array) -> None:
        """Count a piece, whose samples lie at these places on the intervals' axis."""
        self.n_samples += len(piece)
        self._n_labelled += int((labels != UNLABELLED).sum())
        if self.intervals.times.axis != "samples" and len(self.intervals.codes):
            gaps = np.flatnonzero(np.diff(piece.times) > longest_step(piece.rate_hz))
            probes = np.linspace(places[gaps], places[gaps + 1], _GAP_PROBES + 2)[1:-1]
            labelled = self.intervals.labels_at(probes.T.ravel()) != UNLABELLED
            shares = labelled.reshape(-1, _GAP_PROBES).mean(1)
            self._in_gaps_s += float(shares @ np.diff(piece.times)[gaps])
        self._low = min(self._low, places.min(initial=np.inf))
        self._high = max(self._high, places.max(initial=-np.inf))
        self._first_time = min(self._first_time, piece.times.min(initial=np.inf))

    def report(self, last: Recording) -> None:
        """Refuse labels that all miss the recording. Warn if some do, or if they cover little."""
        named = self.intervals.codes != UNLABELLED
        if not named.any():
            warnings.warn(f"has no labels for {last.name}", stacklevel=1)
            return
        starts, ends = (times[named] for times in self.intervals.times[:2])
        rows = self.intervals.rows[named]
        if not self._n_labelled:
            raise self.refusal(last, "intervals", rows[0])
        if self._in_gaps_s >= 1:
            lost = f"about {self._in_gaps_s:,.0f} s of its labels lie in gaps of {last.name}"
            warnings.warn(f"{lost}, where there is nothing to answer or to score", stacklevel=1)
        outside = (ends <= self._low) | (starts > self._high)
        closed = np.isfinite(ends)
        within = ends.clip(self._low, self._high) - starts.clip(self._low, self._high)
        if self._exclusive and outside.any():
            row, count = rows[outside.argmax()], int(outside.sum())
            misfit = f"{count:,} of its {counted(len(rows), 'interval')} "
            misfit += f"{'lies' if count == 1 else 'lie'} outside"
        elif self._exclusive and 2 * within[closed].sum() < (ends - starts)[closed].sum():
            row = rows[np.where(closed, ends - starts - within, 0).argmax()]
            misfit = "most of the labelled time lies outside"
        elif (share := self._n_labelled / self.n_samples) < _LEAST_SHARE:
            row, misfit = rows[0], f"its labels cover only {100 * share:.2g}% of"
        else:
            return
        warnings.warn(f"{misfit} {last.name}{self._details(row, last)}", stacklevel=1)

    def refusal(self, last: Recording, kind: str, row: int) -> InputError:
        """Make the error for labels that all miss the recording, with `row` as the example."""
        return (InputError if self._exclusive else NoSensorsError)(
            f"none of its {kind} lies within {last.name}{self._details(row, last)}"
        )

    def _details(self, row: int, last: Recording) -> str:
        """Set the recording's times beside a row's, and name the options that may help."""
        cells, columns = self._table.cells, self._table.columns
        begins, ends = last.clock.show(np.array([self._first_time, last.times[-1]]))
        parts = (
            cells.text(columns[r].place)[row].as_py() for r in ("date", "start") if r in columns
        )
        shown = " ".join(filter(None, parts))
        options = "date_order and time_zone"
        if cells.is_numeric(columns["start"].place):
            options = "label_time_unit and label_columns"
        elif re.match(TWO_PARTS, shown):
            options = "label_time_unit and time_zone"
        return (
            f", which runs from {begins} to {ends}; {cells.row_word} {cells.rows[row]} starts at "
            f"{shown}, read as {self.intervals.times.reading}{self._offset}. The options "
            f"{options} change that reading"
        )
