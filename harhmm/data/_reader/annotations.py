"""Open a file of labels, and find its table or hand it to the reader for its tool."""

import csv
import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from statistics import median_high
from typing import Any

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm.data._reader import elan, json_tables, label_studio, label_table, limits, source, tables
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.dialect import is_ignored, is_value, split
from harhmm.data._reader.label_table import Annotations, Row

LABEL_WORDS = {"label", "labels", "annotation", "annotations", "intervals", "activities"}
MAX_LINES = 10_000_000
_HEADER_LINES = 100
_AUDACITY_TIME = re.compile(r"-?\d+[.,]\d{6}")
# activPAL may put a time between two #, which must not be taken for a comment.
_FENCED_TIME = re.compile(r'(?m)(?<![^\n\t,;|" ])#(\d[\d:./ -]{4,30}(?:[AP]M)?)#(?=[\t,;|"\r]|$)')


def is_annotations(head: bytes) -> bool:
    """Whether a file's first bytes are those of a labelling tool's export."""
    signatures = (b"<ANNOTATION_DOCUMENT", b"Begin Time - ", b"timeserieslabels", b"Observation id")
    return any(signature in head for signature in signatures)


def read(path: Path, options: ReadOptions) -> Annotations:
    """Read a label file. Raises `NoSensorsError` if it is empty, or holds no labels."""
    kind = source.detect_format(path)
    if kind == "parquet":
        table = tables.file_table(path, ReadOptions())
        return label_table.of_cells(table.names or [], Cells.joined(list(table.blocks)), options)
    if kind == "xlsx":
        text = next((text for _, text in source.sheets(path)), "")
    elif kind in ("text", "json", "xml"):
        text = source.whole_text(path, options.encoding).replace("\0", "")
    else:
        raise NoSensorsError("is an archive or a device's dump, not a file of labels")
    if kind == "xml":
        return elan.from_eaf(text, options)
    if kind == "json":
        return _from_json(json_tables.parsed(text), options)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"has more than {MAX_LINES:,} lines, which is too many for labels")
    return _from_rows(_rows(_FENCED_TIME.sub(r"\1", text)), options)


def read_order(path: Path, options: ReadOptions) -> Annotations:
    """Read a table whose rows name the bouts in order. Their numbers stand in for times."""
    text = source.whole_text(path, options.encoding).lstrip()
    separator = next((mark for mark in "\t;,|" if mark in text.partition("\n")[0]), "\t")
    lines = enumerate(csv.reader(io.StringIO(text), delimiter=separator), 1)
    rows = [Row(n, [*map(str.strip, cells)]) for n, cells in lines if "".join(cells).strip()]
    if len(rows) < 2:
        raise TooFewRowsError("is empty")
    names = _names(rows[0])
    roles = label_table.columns_by_role(names, {})
    if "activity" not in roles and options.label_columns is None:
        raise InputError("needs the header activity above its bouts, or the option label_columns")
    timed = [c.place for role, c in roles.items() if role in ("start", "end", "duration", "date")]
    names = ["-" if place in timed else name for place, name in enumerate(names)]
    body = [
        Row(line, [*(cells + [""] * len(names))[: len(names)], str(line)])
        for line, cells in rows[1:]
    ]
    return label_table.of_rows([*names, "start"], body, options)


def _from_json(document: Any, options: ReadOptions) -> Annotations:
    """Read a list of flat records as a table, and anything else as Label Studio's."""
    is_flat = isinstance(document, list) and all(
        isinstance(record, dict) and not any(isinstance(v, list | dict) for v in record.values())
        for record in document
    )
    if not is_flat:
        return label_studio.from_tasks(document, options)
    names = list(dict.fromkeys(key for record in document for key in record))
    limits.check_columns(len(names))
    return label_table.of_records(names, [list(map(r.get, names)) for r in document], options)


def _separator(text: str) -> str:
    """Choose the separator that finds the most times in the last lines; else white space."""
    lines = [line[:4096] for line in text.rstrip().rsplit("\n", 20)[-20:]]
    lines = [line for line in lines if not is_ignored(line)] or [""]

    def score(separator: str) -> tuple[bool, int]:
        rows = [split(line, separator) for line in lines]
        values = median_high(sum(map(is_value, row)) for row in rows)
        return median_high(map(len, rows)) > 1, values

    best = max("\t;|,", key=score)
    return best if score(best)[0] else " "


def _rows(text: str) -> list[Row]:
    """Split a text into its non-empty rows. Quotes that do not pair up count as plain text."""
    separator = _separator(text)

    def parsed(quoting: Any) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text), delimiter=separator, skipinitialspace=True, quoting=quoting,
            strict=True,
        )  # fmt: skip
        rows = (Row(reader.line_num, [cell.strip() for cell in row]) for row in reader if row)
        return [row for row in rows if any(row.cells)]

    limit = csv.field_size_limit(len(text) + 1)  # Label Studio puts all regions into one cell
    try:
        rows = parsed(csv.QUOTE_MINIMAL)
    except csv.Error:
        rows = [Row(n, [c.strip('"') for c in cells]) for n, cells in parsed(csv.QUOTE_NONE)]
    finally:
        csv.field_size_limit(limit)
    limits.check_columns(max((len(row.cells) for row in rows), default=0))
    return rows


def _names(row: Row) -> list[str]:
    return [name.lstrip("#% ")[:200] for name in row.cells]


def _data(rows: list[Row]) -> list[Row]:
    """Leave out comments, and the lines on which Audacity gives a label's frequencies."""
    return [r for r in rows if r.cells[0] != "\\" and not is_ignored(r.cells[0] + ",0")]


def _header(rows: list[Row], options: ReadOptions) -> int | None:
    """Find the row that names the columns: by known names, or else as the one above the data."""
    given = label_table.given_columns(options)
    wanted = {old.casefold() for old in given if isinstance(given, dict) and not old.isdecimal()}
    titles = [n for n, row in enumerate(rows[:_HEADER_LINES]) if not any(map(is_value, row.cells))]
    for at in titles:
        names = _names(rows[at])
        if wanted and wanted <= {name.casefold() for name in names}:
            return at
        if {"start", "activity"} <= set(label_table.columns_by_role(names, {})):
            return at
    width = median_high(len(row.cells) for row in rows)
    for at, row in enumerate(rows[:_HEADER_LINES]):
        if at not in titles and len(row.cells) >= width and _data([row]):
            above = [n for n in titles if n < at and len(rows[n].cells) >= max(2, width - 1)]
            return above[-1] if above else None
    return 0


def _from_rows(rows: list[Row], options: ReadOptions) -> Annotations:
    if not _data(rows[:_HEADER_LINES]):
        raise TooFewRowsError("is empty")
    if any(f'"{label_studio.SIGNATURE}"' in cell for row in rows for cell in row.cells):
        records = [dict(zip(rows[0].cells, row.cells, strict=False)) for row in rows[1:]]
        return label_studio.from_tasks(records, options)
    at = _header(rows, options)
    is_comment = at is not None and len(rows[at].cells) > 1 and rows[at].cells[0].startswith("#")
    if not is_comment and (table := elan.from_text(rows, options)):
        return table
    if at is None:
        return _without_header(_data(rows), options)
    names = _names(rows[at])
    below = [row for row in _data(rows[at + 1 :]) if row.cells != rows[at].cells]
    if not below and (hidden := [r for r in rows[at + 1 :] if any(map(is_value, r.cells[1:]))]):
        raise NoSensorsError(
            f"has no labels, since a row that begins like line {hidden[0].line}, with "
            f"{hidden[0].cells[0][:20]!r}, is a comment"
        )
    table = label_table.of_rows(names, below, options)
    if wide := next((row for row in below if any(row.cells[len(names) :])), None):
        warnings.warn(f"line {wide.line} has more cells than the header has names", stacklevel=1)
    return table


def _without_header(rows: list[Row], options: ReadOptions) -> Annotations:
    """Read marks or intervals whose times come first or last, as in Audacity's label track."""
    rows = rows[next(n for n, row in enumerate(rows) if any(map(is_value, row.cells))) :]
    first, width = rows[0].cells, max(len(row.cells) for row in rows)
    times = ["time"] if width < 3 else ["start", "end"]
    names = [*times, "activity"] if is_value(first[0]) else ["activity", *times]
    if width > 3 and options.label_columns is None:
        warnings.warn(
            f"has no header, so its first columns are read as {', '.join(names)}; the option "
            "label_columns says otherwise",
            stacklevel=1,
        )
    table = label_table.of_rows((names + ["-"] * width)[:width], rows, options)
    is_track = width == 3 and all(_AUDACITY_TIME.fullmatch(cell) for cell in first[:2])
    return replace(table, from_start=is_track)
