"""A table of labels, and the role of each of its columns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, require_choice
from harhmm._options import LONG_UNITS, TICKS, ReadOptions, pairs
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import parse_column, split_unit, time_unit_in, words
from harhmm.data._reader.dialect import detect_decimal

# For each role, patterns for its column's name, in order of preference.
_ROLES = {
    "date": [r"(start |begin )?date|date (start|begin)|datum|day"],
    "end_date": [r"(end|stop) date|date (end|stop)"],
    "start": [r"start|begin|onset", r".*\b(start|begin|from|onset)\b.*"],
    "end": [r"end|stop|offset", r"(?!time offset).*\b(end|stop|to|until|offset|finish)\b.*"],
    "duration": [r"duration( \w+)?|length"],
    "status": [r"status|behaviou?r type|event type|type|edge|state"],
    "activity": [
        r"behaviou?r|activity code\b.*",
        r"text|event|marker|mark|tag|name|value|description|note",
    ],
    "recording": [r"(recording|file|filename)\b.*", r"observation id"],
    "tier": [r"tier( name| id)?|track|layer|behaviou?ral category"],
    "subject": [],
}
_SAMPLE_WORDS = {"sample", "samples", "index", "idx", "row"}


class Row(NamedTuple):
    """The cells of a row of text, and the line on which it ends."""

    line: int
    cells: list[str]


class LabelColumn(NamedTuple):
    """A column: its place, its name in the file, and its unit of time, "samples" or None."""

    place: int
    label: str
    unit: str | None


@dataclass(frozen=True)
class Annotations:
    """A table of labels.

    Attributes:
        columns: by role: "activity", and "start" with perhaps "end", "duration", "status", "date"
            or "end_date"; "recording", "subject" and "tier" say to whom and to which track a row
            belongs.
        from_start: whether the times count from the first sample, as for a video.
        offsets: for each sensor file that the labels are linked to, its second at their time 0.
    """

    cells: Cells
    columns: dict[str, LabelColumn]
    from_start: bool = False
    offsets: Mapping[str, float] = field(default_factory=dict)


def given_columns(options: ReadOptions) -> dict[str, str] | list[str]:
    """Parse the option `label_columns`."""
    value = options.label_columns
    return {} if value is None else pairs(str(value) if isinstance(value, int | float) else value)


def _column(place: int, label: str) -> LabelColumn:
    counts = "samples" if _SAMPLE_WORDS & set(words(label)) else None
    return LabelColumn(place, label, time_unit_in(label) or counts)


def _named_by_user(names: Sequence[str], options: ReadOptions) -> dict[int, str]:
    """Return the name that the option `label_columns` gives to each place."""
    given = given_columns(options)
    if isinstance(given, list):
        if len(given) > len(names):
            raise InputError(f"label_columns has {len(given)} names for {len(names)} columns")
        return dict(enumerate(given + ["-"] * (len(names) - len(given))))
    places = {str(place + 1): place for place in range(len(names))}
    places |= {name.casefold(): place for place, name in reversed(list(enumerate(names)))}
    if unknown := [old for old in given if old.casefold() not in places]:
        raise InputError(
            f"has no column {unknown[0]!r} for label_columns; it has {', '.join(names[:20])}"
        )
    return {places[old.casefold()]: new for old, new in given.items()}


def _given_roles(names: Sequence[str], named: dict[int, str]) -> dict[str, LabelColumn]:
    found: dict[str, LabelColumn] = {}
    for place, new in named.items():
        if new in ("", "-", "_"):
            continue
        role, _, unit = (part.strip(" )") for part in new.lower().partition("("))
        role = {"time": "start", "label": "activity"}.get(role, role)
        require_choice("role in label_columns", role, [*_ROLES, "time", "-"])
        require_choice("unit in label_columns", unit or "s", [*TICKS, *LONG_UNITS, "samples"])
        if role in found:
            raise InputError(f"label_columns names two columns {role}")
        column = _column(place, names[place])
        found[role] = column._replace(unit=unit or column.unit)
    return found


def _boris_variables(spelled: list[str]) -> range:
    """Return the places in which BORIS describes the observation, under any names at all."""
    if spelled[:1] != ["observation id"] or "behavior" not in spelled:
        return range(0)
    behaviour = len(spelled) - 1 - spelled[::-1].index("behavior")
    if not {"time", "start"} & set(spelled[behaviour:]):
        return range(0)
    return range(1, behaviour - (spelled[behaviour - 1] == "subject"))


def columns_by_role(names: Sequence[str], named: dict[int, str]) -> dict[str, LabelColumn]:
    """Find each role's column: the one that the user has `named`, or else by the header."""
    spelled = [" ".join(words(split_unit(name)[0])) for name in names]
    found = _given_roles(names, named)
    skipped = {*named, *_boris_variables(spelled)}
    free = {n: text for n, text in enumerate(spelled) if n not in skipped and "comment" not in text}
    kinds = {place: parse_column(place, names[place]).role for place in free}

    def assign(role: str, places: list[int]) -> None:
        if places and role not in found:
            found[role] = _column(places[0], names[places[0]])
            del free[places[0]]

    def matching(*patterns: str) -> list[int]:
        return [n for pattern in patterns for n in free if re.fullmatch(pattern, free[n])]

    for role in ("activity", "subject"):
        assign(role, [place for place in free if kinds[place] == role])
    for role, patterns in _ROLES.items():
        if role == "end" and "start" not in found:  # beside a plain time, only a plain end is one
            assign("start", [n for n in free if kinds[n] == "time" and "offset" not in free[n]])
            patterns = [r"(end|stop)( time)?"] if "start" in found else patterns
        assign(role, matching(*patterns))
    assign("duration", [place for place in matching("interval") if time_unit_in(names[place])])
    for role, stand_in in (("start", "date"), ("end", "end_date"), ("activity", "status")):
        if role not in found and stand_in in found:
            found[role] = found.pop(stand_in)
    return found


def of_cells(names: Sequence[str], cells: Cells, options: ReadOptions) -> Annotations:
    """Make a table of labels. Raises `NoSensorsError` if it lacks a time or an activity."""
    roles = columns_by_role(names, _named_by_user(names, options))
    if not {"start", "activity"} <= set(roles):
        raise NoSensorsError(
            f"needs the columns start, end and activity, or time and activity; it has "
            f"{', '.join(names[:12])}. Name them with the option label_columns, such as "
            "From=start,To=end,Type=activity"
        )
    for_video = any(re.match(r"(?i)behaviou?r$|begin time -", name) for name in names)
    return Annotations(cells, roles, for_video)


def of_rows(
    names: Sequence[str], rows: Sequence[Row], options: ReadOptions, row_word: str = "line"
) -> Annotations:
    """Make a table of labels from rows of text."""
    if not rows:
        raise TooFewRowsError("has no labels")
    texts = [[r.cells[n] if n < len(r.cells) else "" for r in rows] for n in range(len(names))]
    arrays = [pa.array(column, pa.string()) for column in texts]
    lines = np.array([row.line for row in rows])
    table = of_cells(names, Cells(arrays, lines), options)
    timed = [
        texts[c.place] for role, c in table.columns.items() if role in ("start", "end", "duration")
    ]
    try:
        decimal = detect_decimal(timed)
    except InputError:
        if options.decimal is None:
            raise
        decimal = options.decimal
    return Annotations(Cells(arrays, lines, decimal, row_word), table.columns, table.from_start)


def of_records(
    names: Sequence[str], records: Sequence[Sequence[Any]], options: ReadOptions
) -> Annotations:
    """Make a table of the labels in a document, which messages count in place of lines."""
    rows = [
        Row(number, ["" if value is None else str(value) for value in record])
        for number, record in enumerate(records, 1)
    ]
    return of_rows(names, rows, options, "label")
