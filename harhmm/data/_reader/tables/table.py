"""A table and its cells, from text, Arrow's batches, a DataFrame or an array."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, TooFewRowsError, counted
from harhmm._types import Array
from harhmm.data._reader import limits
from harhmm.data._reader.tables.dialect import (
    IGNORED_LINE,
    MISSING,
    SHEET_ERROR,
    SPACE,
    Dialect,
    sniff,
    split,
)
from harhmm.data._reader.tables.source import MAX_LINE_CHARS

_FLOAT = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"
_MAX_BLOCK_LINES = 1 << 20
_MAX_MESSAGES = 20  # in a block; more such lines mean that the table was misread


@dataclass(frozen=True)
class Cells:
    """A block of a table: an Arrow array for each column, and 1-based row numbers for messages."""

    columns: list[Any]
    rows: Array
    decimal: str = "."
    row_word: str = "line"

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of_table(cls, table: Any, rows_before: int) -> "Cells":
        """Wrap an Arrow table or batch that follows `rows_before` rows of its file."""
        columns = [
            c.combine_chunks() if isinstance(c, pa.ChunkedArray) else c for c in table.columns
        ]
        columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
        return cls(columns, rows_before + 1 + np.arange(table.num_rows), row_word="row")

    @classmethod
    def joined(cls, blocks: list["Cells"]) -> "Cells":
        """Concatenate blocks of cells."""
        columns = [
            pa.concat_arrays(parts) for parts in zip(*(b.columns for b in blocks), strict=True)
        ]
        return replace(blocks[0], columns=columns, rows=np.concatenate([b.rows for b in blocks]))

    def first(self, count: int) -> "Cells":
        """Return the first `count` rows."""
        return replace(self, columns=[c[:count] for c in self.columns], rows=self.rows[:count])

    def error_at(self, row: int, cause: str, kind: type[InputError] = InputError) -> InputError:
        """Make an error that names the line or row."""
        return kind(f"{self.row_word} {self.rows[row]}: {cause}")

    def text(self, column: int) -> Any:
        """Return a column as trimmed strings, null where a cell is empty or marked as missing."""
        try:
            cells = pc.utf8_trim(self.columns[column].cast(pa.string()), " \t\u00a0'\"")
        except pa.ArrowException:
            raise InputError(
                f"column {column + 1} holds {self.columns[column].type}, not numbers or text"
            ) from None
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)

    def categories(self, column: int) -> tuple[Array, list[str]]:
        """Encode a column as categories: a code for each row, or -1, and the distinct strings."""
        encoded = self.text(column).dictionary_encode()
        names = [
            re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFC", n).split()))
            for n in encoded.dictionary.to_pylist()
        ]
        return encoded.indices.fill_null(-1).to_numpy(), names

    def _number_text(self, column: int) -> Any:
        cells = self.text(column)
        group = "." if self.decimal == "," else ","
        grouped = pc.match_substring_regex(
            cells,
            rf"^[-+]?[1-9]\d{{0,2}}([{group} '\x{{a0}}\x{{202f}}]\d{{3}})+(\{self.decimal}\d*)?$",
        )
        bare = pc.if_else(
            grouped, pc.replace_substring_regex(cells, rf"[{group} '\x{{a0}}\x{{202f}}]", ""), cells
        )
        if self.decimal == ",":  # a remaining point is ambiguous, so it must fail to parse
            bare = pc.replace_substring(pc.replace_substring(bare, ".", "_"), ",", ".")
        return pc.replace_substring(bare, "\u2212", "-")

    def numbers(self, column: int, name: str, exact: bool = False) -> Array:
        """Return a column as float64, NaN where missing; if `exact`, integers stay int64."""
        cells = self.columns[column]
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            cells = self._parse_numbers(column, name, exact)
        if exact and pa.types.is_integer(cells.type) and not cells.null_count:
            return np.asarray(cells.cast(pa.int64(), safe=False))
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def _parse_numbers(self, column: int, name: str, exact: bool) -> Any:
        def cast(cells: Any) -> Any:
            for dtype in [pa.int64(), pa.float64()] if exact else [pa.float64()]:
                try:
                    cells.slice(0, 50).cast(dtype)  # a cast that fails is slow, so fail early
                    return cells.cast(dtype)
                except pa.ArrowException:
                    continue
            return None

        if self.decimal == "." and (clean := cast(self.columns[column])) is not None:
            return clean
        cells = self._number_text(column)
        if (numbers := cast(cells)) is not None:
            return numbers
        row = max(0, pc.index(pc.match_substring_regex(cells, _FLOAT), False).as_py())
        raise self.error_at(
            row, f"{name} holds {str(self.columns[column][row])[:40]!r}, which is not a number"
        )

    def is_numeric(self, column: int) -> bool:
        """Whether most of the first cells are numbers."""
        head = Cells([self.columns[column].slice(0, 2000)], self.rows, self.decimal)
        if pa.types.is_nested(head.columns[0].type) or pa.types.is_temporal(head.columns[0].type):
            return False
        return (pc.mean(pc.match_substring_regex(head._number_text(0), _FLOAT)).as_py() or 0) > 0.5


def split_block(block: str, dialect: Dialect, lines_before: int) -> Cells:
    """Split a block of lines into cells. A block without a final line end is the file's last."""
    return _split_fast(block, dialect, lines_before) or _split_general(block, dialect, lines_before)


def _split_fast(block: str, dialect: Dialect, lines_before: int) -> Cells | None:
    """Split a block of only complete, unquoted rows with Arrow's faster reader; else None."""
    separator = dialect.separator
    if lines_before < dialect.first_line or separator not in ",;\t|" or not block.endswith("\n"):
        return None
    if any(mark in block for mark in '"\0\ufeff;' if mark != separator):
        return None
    names = [str(column) for column in range(dialect.width)]
    try:
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=names, block_size=MAX_LINE_CHARS // 2),
            csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowException:
        return None
    first, title = table.column(0), (dialect.header_line or "").partition(separator)[0]
    is_row = pc.and_(pc.match_substring_regex(first, r"^-?\w"), pc.not_equal(first, title))
    if not pc.all(is_row).as_py():
        return None
    return replace(Cells.of_table(table, lines_before), decimal=dialect.decimal, row_word="line")


def _split_general(block: str, dialect: Dialect, lines_before: int) -> Cells:
    """Split any block, with comments, quotes, repeated headers or a truncated last line."""
    lines = pc.split_pattern(pa.array([block.replace("\0", "")], pa.string()), "\n").flatten()
    numbers = lines_before + 1 + np.arange(len(lines))
    if (lengths := pc.binary_length(lines).to_numpy()).max() > MAX_LINE_CHARS:
        raise InputError(
            f"line {numbers[lengths.argmax()]}: has more than {MAX_LINE_CHARS:,} characters"
        )
    ignored = np.array(pc.match_substring_regex(lines, IGNORED_LINE))
    ignored[ignored] = ~np.asarray(pc.match_substring_regex(lines.filter(ignored), SHEET_ERROR))
    keep = (numbers > dialect.first_line) & ~ignored
    if dialect.header_line:  # concatenated files repeat their header
        keep &= ~np.asarray(pc.equal(pc.utf8_ltrim(lines, "\ufeff"), dialect.header_line))
    if keep[-1] and _is_truncated(lines.filter(keep)[-200:].to_pylist(), dialect):
        warnings.warn(f"line {numbers[-1]}, the last, is cut off and was left out", stacklevel=1)
        keep[-1] = False
    keep &= ~_messages(lines, keep, numbers, dialect)
    lines, numbers = lines.filter(keep), numbers[keep]

    rows = _split_lines(lines, dialect.separator, quoted='"' in block)
    counts = np.diff(rows.offsets)
    firsts = np.asarray(rows.offsets)[:-1]
    flat = rows.values
    columns = [flat.take(pa.array(firsts + c, mask=counts <= c)) for c in range(dialect.width)]
    cells = Cells(columns, numbers, dialect.decimal)
    malformed = counts < dialect.min_cells
    if (counts > dialect.width).any():  # empty cells past the last column do no harm
        surplus = pc.binary_join(pc.list_slice(rows, dialect.width), "")
        malformed |= np.asarray(pc.binary_length(pc.utf8_trim_whitespace(surplus))) > 0
    if malformed.any():
        row = int(malformed.argmax())
        for near in range(max(0, row - 1), row + 1):
            if lines[near].as_py().count('"') % 2:
                raise cells.error_at(near, "a quote is not closed; a cell may not span lines")
        raise cells.error_at(
            row, f"has {counts[row]} cells, and the table has {dialect.width} columns"
        )
    return cells


def _messages(lines: Any, keep: Array, numbers: Array, dialect: Dialect) -> Array:
    """Mark the lines that are a logger's words, such as "disconnected", and warn of them."""
    separator = "" if dialect.separator == SPACE else rf"\x{{{ord(dialect.separator):x}}}"
    pattern = rf"^\W*\pL[^{separator}]*$" if separator else r"^[^\d]*$"
    found = keep & np.asarray(pc.match_substring_regex(lines, pattern)) & (dialect.min_cells > 1)
    if not 0 < found.sum() <= _MAX_MESSAGES:
        return np.zeros_like(keep)
    first, others = int(found.argmax()), int(found.sum()) - 1
    more = f", like {counted(others, 'later line')}" if others else ""
    text = lines[first].as_py()[:40]
    warnings.warn(
        f"line {numbers[first]}, {text!r}, is no row, and was left out{more}", stacklevel=1
    )
    return np.asarray(found)


def _split_lines(lines: Any, separator: str, quoted: bool) -> Any:
    """Split lines into lists of cells, in Python only if a quote holds a separator or a quote."""
    if quoted:
        escaped = rf"\x{{{ord(separator):x}}}"
        cell = rf'( *"[^"{escaped}]*" *|[^"{escaped}]*)'
        simple = pc.all(pc.match_substring_regex(lines, f"^{cell}({escaped}{cell})*$")).as_py()
        if separator == SPACE or not simple:
            cells = [split(line, separator) for line in lines.to_pylist()]
            return pa.array(cells, pa.list_(pa.string()))
        lines = pc.replace_substring(lines, '"', "")
    if separator == SPACE:
        return pc.utf8_split_whitespace(pc.utf8_trim(lines, " \t;"))
    return pc.split_pattern(lines if separator == ";" else pc.utf8_rtrim(lines, "; "), separator)


def _is_truncated(lines: list[str], dialect: Dialect) -> bool:
    """Whether the last line has fewer cells, or a shorter last one, than all before it."""
    *before, last = (
        (len(row), len(row[-1])) for row in (split(line, dialect.separator) for line in lines)
    )
    return last < min(before, default=(dialect.min_cells, 0))


class Table(NamedTuple):
    """A header, the lines above it, and the cells in blocks."""

    names: list[str] | None
    preamble: list[list[str]]
    blocks: Iterator[Cells]


def text_table(blocks: Iterator[str], options: ReadOptions, separator: str | None = None) -> Table:
    """Make a table from blocks of complete lines."""
    head = next(blocks, "")
    dialect = sniff(head.replace("\0", ""), options, separator)

    def cells() -> Iterator[Cells]:
        lines_before, filler = 0, limits.Filler()
        for block, lines in chain.from_iterable(map(_in_parts, chain([head], blocks))):
            found = split_block(block, dialect, lines_before)
            lines_before += lines
            filler.count(lines, len(block), len(found), sum(c.nbytes for c in found.columns))
            yield found

    return Table(dialect.names, dialect.preamble, cells())


def _in_parts(block: str) -> Iterator[tuple[str, int]]:
    """Halve a block of very many lines, which is slow to split; yield each part and its lines."""
    lines = block.count("\n")
    if lines > _MAX_BLOCK_LINES and (middle := block.rfind("\n", 0, len(block) // 2) + 1):
        yield from _in_parts(block[:middle])
        yield from _in_parts(block[middle:])
    else:
        yield block, lines


def arrow_table(batches: Iterable[Any], has_names: bool = True) -> Table:
    """Make a table from Arrow tables or record batches."""
    batches = iter(batches)
    if (first := next(batches, None)) is None:
        raise TooFewRowsError("has no rows")
    limits.check_columns(first.num_columns)

    def cells() -> Iterator[Cells]:
        rows_before = 0
        for batch in chain([first], batches):
            yield Cells.of_table(batch, rows_before)
            rows_before += batch.num_rows

    names = [
        "time" if name == "__index_level_0__" and pa.types.is_temporal(kind) else name
        for name, kind in zip(first.schema.names, first.schema.types, strict=True)
    ]
    return Table(names if has_names else None, [], cells())


def memory_table(data: Any) -> Table:
    """Make a table from a DataFrame, whose index may be the time, or an array [sample, column]."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        array = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)
        if array.ndim != 2:
            raise InputError(
                "expected a file, a DataFrame or an array [sample, column], not the shape "
                f"{array.shape}"
            )
        data = pd.DataFrame(array)
    limits.check_columns(data.shape[1])
    has_names = not all(isinstance(name, int) for name in data.columns)
    if data.index.name is not None or data.index.dtype.kind in "mM":
        data = data.reset_index(names=data.index.name or "time", allow_duplicates=True)
    names, arrays = [], []
    for name, column in data.items():
        elapsed = column.dtype.kind == "m"
        names.append(f"{name} (s)" if elapsed else str(name))
        if elapsed:
            column = column.dt.total_seconds()
        elif column.dtype == object:
            column = column.astype("string")
        arrays.append(pa.array(column, from_pandas=True))
    return arrow_table([pa.Table.from_arrays(arrays, names)], has_names)
