"""A table of labels, and the role of each of its columns."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._config.read_options import LONG_UNITS, TICKS, ReadOptions, pairs
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, require_choice
from harhmm.data._reader.names import parse_column, split_unit, time_unit_in, words
from harhmm.data._reader.tables.dialect import detect_decimal
from harhmm.data._reader.tables.table import Cells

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
_TIMED_ROLES = ("start", "end", "duration")
_SAMPLE_WORDS = {"sample", "samples", "index", "idx", "row"}
_PROBED_ROWS = 2000
_FRAME_RATE = r"(?=.*[1-9])\d{1,6}(\.\d{1,9})? ?fps"
OPENS, CLOSES = r"start|begin|onset|on", r"stop|end|offset|off"


class Row(NamedTuple):
    """The cells of a row of text, and the line on which it ends."""

    line: int
    cells: list[str]


class LabelColumn(NamedTuple):
    """A column: its place, its name in the file, its unit, and whether the user gave its role.

    The unit is one of time, "samples", a rate such as "30 fps", "frames" without one, or None.
    """

    place: int
    label: str
    unit: str | None
    is_given: bool = False


@dataclass(frozen=True)
class Annotations:
    """A table of labels.

    Attributes:
        columns: by role: "activity", and "start" with perhaps "end", "duration", "status", "date"
            or "end_date"; "recording", "subject" and "tier" say to whom and to which track a row
            belongs.
        from_start: whether the times count from the first sample, as for a video.
        offsets: for each sensor file that the labels are linked to, its second at their time 0.
        unread: the columns that have no role, and that the user has not named.
    """

    cells: Cells
    columns: dict[str, LabelColumn]
    from_start: bool = False
    offsets: Mapping[str, float] = field(default_factory=dict)
    unread: Sequence[LabelColumn] = ()


def edge_of(word: str) -> str:
    """Return what a status does to an activity: "open", "close", "point", or "" if unknown."""
    if re.fullmatch(OPENS, word.lower()):
        return "open"
    if re.fullmatch(CLOSES, word.lower()):
        return "close"
    return "point" if word.lower() == "point" else ""


def needed_roles(options: ReadOptions) -> set[str]:
    """Return the roles without which a table holds no labels. An order needs no times."""
    return {"activity"} if options.label_kind == "order" else {"start", "activity"}


def given_columns(options: ReadOptions) -> dict[str, str] | list[str]:
    """Parse the option `label_columns`."""
    value = options.label_columns
    return {} if value is None else pairs(str(value) if isinstance(value, int | float) else value)


def _column(place: int, label: str) -> LabelColumn:
    parts = set(words(label))
    unit = "samples" if _SAMPLE_WORDS & parts else None
    if {"frame", "frames"} & parts and not {"time", "timestamp"} & parts:
        unit = "frames"
    if notation := re.search(r"(?i)(?<![:a-z])(hh?:mm|mm?:ss)(?![:a-z])", label):
        return LabelColumn(place, label, "h" if notation[1][0] in "hH" else "min")
    return LabelColumn(place, label, time_unit_in(label) or unit)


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
        if not re.fullmatch(_FRAME_RATE, unit):
            units = [*TICKS, *LONG_UNITS, "samples", "30 fps"]
            require_choice("unit in label_columns", unit or "s", units)
        if role in found:
            raise InputError(f"label_columns names two columns {role}")
        column = _column(place, names[place])
        found[role] = column._replace(unit=unit or column.unit, is_given=True)
    return found


def _spelled(names: Sequence[str]) -> list[str]:
    return [" ".join(words(split_unit(name)[0])) for name in names]


def _boris_variables(spelled: list[str]) -> range:
    """Return the places in which BORIS describes the observation, under any names at all."""
    if spelled[:1] != ["observation id"] or "behavior" not in spelled:
        return range(0)
    behaviour = len(spelled) - 1 - spelled[::-1].index("behavior")
    if not {"time", "start"} & set(spelled[behaviour:]):
        return range(0)
    return range(1, behaviour - 1 if spelled[behaviour - 1] == "subject" else behaviour)


def columns_by_role(names: Sequence[str], named: dict[int, str]) -> dict[str, LabelColumn]:
    """Find each role's column: the one that the user has `named`, or else by the header."""
    spelled = _spelled(names)
    found = _given_roles(names, named)
    skipped = {*named, *_boris_variables(spelled)}
    free = {n: text for n, text in enumerate(spelled) if n not in skipped and "comment" not in text}
    kinds = {place: parse_column(place, names[place]).role for place in free}

    def assign(role: str, places: list[int]) -> None:
        if places and role not in found:
            columns = (_column(place, names[place]) for place in places)
            found[role] = min(columns, key=lambda column: column.unit == "frames")
            del free[found[role].place]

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
    if (start := found.get("start")) and _column(0, start.label).unit == "frames":
        found |= {r: c._replace(unit=start.unit) for r, c in found.items() if c.unit == "frames"}
    return found


def _is_status(cells: Cells, place: int) -> bool:
    """Whether a column holds only starts and stops. On and off may be said of anything."""
    with suppress(InputError):  # it holds no text
        found = {word.lower() for word in cells.first(_PROBED_ROWS).categories(place)[1]}
        edges = {edge_of(word) for word in found} - {"point"}
        return edges == {"open", "close"} and not found & {"on", "off"}
    return False


def _with_status(
    names: Sequence[str], cells: Cells, named: dict[int, str], roles: dict[str, LabelColumn]
) -> dict[str, LabelColumn]:
    """Give the role of the status to a column of starts and stops, whatever its name."""
    if {"end", "duration"} & set(roles) or ("status" in roles and roles["status"].is_given):
        return roles
    places = [roles["status"].place] if "status" in roles else []
    places += [place for place in range(len(names)) if place not in named]
    place = next((place for place in places if _is_status(cells, place)), None)
    if place is None:
        return roles
    found = columns_by_role(names, named | {place: "status"})
    if {"start", "status"} <= set(found) and cells.categories(found["activity"].place)[1]:
        return found
    taken = {*named, *(column.place for column in roles.values())}
    others = [n for n in range(len(names)) if n not in taken]
    if others and roles["activity"].place == place:
        warnings.warn(
            f"its column {names[place]} holds only starts and stops, and is read as the activity; "
            f"the option label_columns can name another, as {others[0] + 1}=activity",
            stacklevel=1,
        )
    return roles


def of_cells(names: Sequence[str], cells: Cells, options: ReadOptions) -> Annotations:
    """Make a table of labels. Raises `NoSensorsError` if it lacks a time or an activity."""
    named = _named_by_user(names, options)
    roles = columns_by_role(names, named)
    if options.label_kind == "order":
        if "activity" not in roles:
            raise InputError(
                "needs the header activity above its bouts, or the option label_columns"
            )
        return Annotations(cells, {r: c for r, c in roles.items() if r not in _TIMED_ROLES})
    if not needed_roles(options) <= set(roles):
        raise NoSensorsError(
            f"needs the columns start, end and activity, or time and activity; it has "
            f"{', '.join(names[:12])}. Name them with the option label_columns, such as "
            "From=start,To=end,Type=activity"
            + (
                ". For activities without times, give label_kind=order"
                if "activity" in roles
                else ""
            )
        )
    roles = _with_status(names, cells, named, roles)
    used = {*named, *_boris_variables(_spelled(names)), *(c.place for c in roles.values())}
    unread = [_column(place, name) for place, name in enumerate(names) if place not in used]
    for_video = any(re.match(r"(?i)behaviou?r$|begin time -", name) for name in names)
    return Annotations(cells, roles, for_video, unread=unread)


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
    timed = [texts[c.place] for role, c in table.columns.items() if role in _TIMED_ROLES]
    try:
        decimal = detect_decimal(timed)
    except InputError:
        if options.decimal is None:
            raise
        decimal = options.decimal
    return replace(table, cells=Cells(arrays, lines, decimal, row_word))


def of_records(
    names: Sequence[str], records: Sequence[Sequence[Any]], options: ReadOptions
) -> Annotations:
    """Make a table of the labels in a document, which messages count in place of lines."""
    rows = [
        Row(number, ["" if value is None else str(value) for value in record])
        for number, record in enumerate(records, 1)
    ]
    return of_rows(names, rows, options, "label")
