"""Find where the marks in a table without ends stop, and report columns that may say otherwise."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from harhmm._config.read_options import TICKS
from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._clock import epoch_unit
from harhmm.data._reader.labels.label_table import CLOSES, OPENS, Annotations, LabelColumn, edge_of
from harhmm.data._reader.names import parse_column, words
from harhmm.data._reader.tables.table import Cells
from harhmm.data._reader.times.parsing import DatetimeParser
from harhmm.data._windows import activity_key

_EDGE = re.compile(
    rf"(?i)(?P<before>{OPENS}|{CLOSES})[ _:-]+(?P<a>.+)|"
    r"(?P<b>.+?)[ _:-]+(?P<after>start|begin|stop|end)"
)
# Numbers that are no ends or lengths. Sensor Logger says how long its button was pressed.
_OTHER_NUMBERS = (
    r"(?!end|stop)(\w+ )?(id|no|number|code|index|confidence|score|probability|press duration)"
    r"|frame|sample|unnamed \d+|"
)
_PROBED_ROWS = 200

Mark = tuple[str, str]  # its edge ("open", "close", "point", or "" if it is plain) and activity


def read(table: Annotations, rows: Array, times: Array, texts: Array) -> tuple[list[Mark], Array]:
    """Return the marks of these rows, which are in order of time, and where each ends."""
    edges = _status(table, rows, texts)
    marks = list(_in_names(texts) if edges is None else _with_status(edges, texts))
    ends, unpaired = _ends(times, marks)
    if all(edge != "close" for edge, _ in marks):
        _note_unread(table, *(values[:_PROBED_ROWS] for values in (rows, times, texts)))
    elif unpaired:
        warnings.warn(
            f"has {counted(len(unpaired), 'start or stop row')} without a partner, as in "
            f"{table.cells.row_word} {table.cells.rows[rows[unpaired]].min()}; such a start holds "
            "until the next mark",
            stacklevel=1,
        )
    return marks, ends


def _status(table: Annotations, rows: Array, texts: Array) -> Array | None:
    """Return each row's edge, if a column tells it."""
    if (column := table.columns.get("status")) is None:
        return None
    codes, names = table.cells.categories(column.place)
    codes = codes[rows]
    edges: Array = np.array([*map(edge_of, names), ""], object)[codes]
    if {"open", "close"} <= set(edges) or "point" in edges:
        return edges
    if not column.is_given or set(edges) == {"open"}:
        return None
    if not _alternates(codes, texts):
        raise InputError(
            f"its status {column.label} needs START and STOP, or two words that take turns for "
            f"each activity; it holds {', '.join(names[:6]) or 'nothing'}. See label_columns"
        )
    return np.where(codes == codes[0], "open", "close")


def _alternates(codes: Array, texts: Array) -> bool:
    """Whether two values take turns in each activity's rows, always from the same one."""
    is_open: dict[str, bool] = {}
    for code, text in zip(codes, texts, strict=True):
        is_open[text] = not is_open.get(text)
        if is_open[text] != (code == codes[0]):
            return False
    return len(set(codes)) == 2 and bool(codes.min() >= 0)


def _with_status(edges: Array, texts: Array) -> Iterator[Mark]:
    """Yield the marks. A stop without an activity belongs to the latest start."""
    latest = ""
    for edge, text in zip(edges, texts, strict=True):
        latest = text if edge == "open" else latest
        yield edge, (text or latest) if edge == "close" else text


def _in_names(texts: Array) -> Iterator[Mark]:
    """Yield the marks, whose names may tell their edges, as `walk start` does."""
    split = [_EDGE.fullmatch(text) for text in texts]
    parts = [m and (edge_of(m["before"] or m["after"]), m["a"] or m["b"]) for m in split]
    opened = {part[1].casefold() for part in parts if part and part[0] == "open"}
    for text, part in zip(texts, parts, strict=True):
        if part and part[1].casefold() in opened:
            yield part
        else:
            yield ("", "") if text.lower() in ("stop", "end") else ("", text)


def _ends(times: Array, marks: list[Mark]) -> tuple[Array, list[int]]:
    """End each mark at its stop, or else at the next mark. List the edges that lack a partner."""
    keys = {name: activity_key(name) for name in {name for _, name in marks}}
    lasts, following = np.full(len(marks), len(marks)), len(marks)
    stops, unpaired = dict[str, int](), list[int]()
    for row in reversed(range(len(marks))):
        edge, key = marks[row][0], keys[marks[row][1]]
        if edge == "close":
            unpaired += [stops[key]] if key in stops else []
            stops[key] = row
        elif edge != "point":
            unpaired += [row] if edge == "open" and key not in stops else []
            lasts[row], following = stops.pop(key, following), row
    return np.append(times, np.inf)[lasts], [*unpaired, *stops.values()]


def _note_unread(table: Annotations, rows: Array, times: Array, texts: Array) -> None:
    """Warn of a column that may hold what plain marks lack."""
    status = table.columns.get("status")
    for column in [*table.unread, *([status] if status and not status.is_given else [])]:
        with suppress(InputError):  # it holds no numbers or times
            cells = _picked(table.cells, rows, column, table.columns["start"])
            if roles := _possible_roles(cells, column.label, times, texts):
                number = column.place + 1
                warnings.warn(
                    f"each row is read as a mark that holds until the next, and the column "
                    f"{column.label[:40]} is not read; if it is the {' or '.join(roles)}, say so "
                    f"with the option label_columns, as {number}={roles[0]}, or else {number}=-",
                    stacklevel=1,
                )
                return


def _picked(cells: Cells, rows: Array, *columns: LabelColumn) -> Cells:
    picked = [cells.columns[column.place].take(rows) for column in columns]
    return replace(cells, columns=picked, rows=cells.rows[rows])


def _possible_roles(cells: Cells, label: str, times: Array, texts: Array) -> list[str]:
    """Say what the first of two columns looks like. The second holds the starts."""
    codes, names = cells.categories(0)
    if _alternates(codes, texts) or "close" in map(edge_of, names):
        return ["status"]
    if not names or re.fullmatch(_OTHER_NUMBERS, " ".join(words(label))):
        return []
    present = np.flatnonzero(codes >= 0)
    cells = replace(cells, columns=[c.take(present) for c in cells.columns], rows=present)
    values, starts = _numbers(cells, 0), _numbers(cells, 1)
    counts_rows = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    if counts_rows or (values < 0).any() or not values.any() or (values == starts).all():
        return []
    if (values > starts).mean() > 0.5 and epoch_unit(values[0]) == epoch_unit(starts[0]):
        return ["end", "duration"]
    steps, gaps = np.diff(values), np.diff(times[present])
    in_step = any(np.allclose(steps / ticks, gaps, rtol=0, atol=1) for ticks in TICKS.values())
    return [] if in_step and parse_column(0, label).role == "time" else ["duration", "end"]


def _numbers(cells: Cells, place: int) -> Array:
    """Return a column's numbers, with either decimal mark, or its times in seconds."""
    for decimal in (cells.decimal, ","):
        with suppress(InputError):
            return replace(cells, decimal=decimal).numbers(place, "")
    try:
        return np.asarray(DatetimeParser().read(cells, cells.text(place))[0] / 1e9)
    except InputError:  # either order of an unclear date will do
        return np.asarray(DatetimeParser("mdy").read(cells, cells.text(place))[0] / 1e9)
