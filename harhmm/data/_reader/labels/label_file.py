"""Open a file of labels, and find the table in its rows."""

import csv
import io
import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median_high
from typing import Any

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm.data._reader import limits
from harhmm.data._reader.formats import format_of, json_tables
from harhmm.data._reader.labels import label_table
from harhmm.data._reader.labels.label_table import Annotations, Row
from harhmm.data._reader.tables import source
from harhmm.data._reader.tables.dialect import is_ignored, is_value, split
from harhmm.data._reader.tables.table import Cells, arrow_table

MAX_LINES = 10_000_000
_HEADER_LINES = 100
_AUDACITY_TIME = re.compile(r"-?\d+[.,]\d{6}")
# activPAL may put a time between two #, which must not be taken for a comment.
_FENCED_TIME = re.compile(r'(?m)(?<![^\n\t,;|" ])#(\d[\d:./ -]{4,30}(?:[AP]M)?)#(?=[\t,;|"\r]|$)')


@dataclass
class LabelFile:
    """A file of labels, whose content is read and parsed when a format first asks for it."""

    path: Path
    options: ReadOptions

    @cached_property
    def kind(self) -> str:
        """The name of its row in `FORMATS`, such as "xml"."""
        found = format_of(source.File.at(self.path))
        if not found.is_text and found.name not in ("xlsx", "parquet"):
            raise NoSensorsError("is an archive or a device's dump, not a file of labels")
        return found.name

    @cached_property
    def text(self) -> str:
        """Its text, or that of a workbook's first sheet."""
        if self.kind == "xlsx":
            return next((text for _, text in source.sheets(self.path)), "")
        return source.whole_text(self.path, self.options.encoding).replace("\0", "")

    @cached_property
    def document(self) -> Any:
        """The content of a JSON file; otherwise None."""
        return json_tables.parsed(self.text) if self.kind == "json" else None

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of delimited text or of a sheet; otherwise none."""
        if self.kind not in ("text", "xlsx"):
            return []
        if self.text.count("\n") > MAX_LINES:
            raise InputError(f"has more than {MAX_LINES:,} lines, which is too many for labels")
        text = _FENCED_TIME.sub(r"\1", self.text)
        if self.options.label_kind == "order":  # no times show the separator
            rows = _rows(text, _separator_of_header(text))
        else:
            rows = _rows(text, _separator(text))
        if not _data(rows[:_HEADER_LINES]):
            raise TooFewRowsError("is empty")
        return rows

    @property
    def has_header_in_comment(self) -> bool:
        """Whether the names of its columns follow a #."""
        at = _header(self.rows, self.options)
        cells = [] if at is None else self.rows[at].cells
        return len(cells) > 1 and cells[0].startswith("#")


def read_table(file: LabelFile) -> Annotations:
    """Read an ordinary table: Parquet, a JSON list of flat records, a sheet, or delimited text."""
    options = file.options
    if file.kind == "parquet":
        table = arrow_table(source.parquet_batches(file.path))
        return label_table.of_cells(table.names or [], Cells.joined(list(table.blocks)), options)
    if file.kind == "json":
        names = list(dict.fromkeys(key for record in file.document for key in record))
        limits.check_columns(len(names))
        records = [list(map(record.get, names)) for record in file.document]
        return label_table.of_records(names, records, options)
    return _from_rows(file.rows, options)


def _separator_of_header(text: str) -> str:
    """Choose the separator of the first line that names a column of activities."""
    lines = [line[:4096] for line in text.lstrip().split("\n", _HEADER_LINES)[:_HEADER_LINES]]
    header = next(filter(_names_the_activity, lines), lines[0])
    return next((mark for mark in "\t;,|" if mark in header), "\t")


def _names_the_activity(line: str) -> bool:
    names = [cell.strip('"#% ')[:200] for cell in re.split(r"[\t;,|]", line)]
    return "activity" in label_table.columns_by_role(names, {})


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


def _rows(text: str, separator: str) -> list[Row]:
    """Split a text into its non-empty rows. Quotes that do not pair up count as plain text."""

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
        if label_table.needed_roles(options) <= set(label_table.columns_by_role(names, {})):
            return at
    if options.label_kind == "order":
        return 0
    width = median_high(len(row.cells) for row in rows)
    for at, row in enumerate(rows[:_HEADER_LINES]):
        if at not in titles and len(row.cells) >= width and _data([row]):
            above = [n for n in titles if n < at and len(rows[n].cells) >= max(2, width - 1)]
            return above[-1] if above else None
    return 0


def _from_rows(rows: list[Row], options: ReadOptions) -> Annotations:
    at = _header(rows, options)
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
