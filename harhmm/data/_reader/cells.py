"""Columns of cells, from text or from typed tables, and their conversion to numbers and words."""

import re
import unicodedata
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from harhmm._errors import InputError
from harhmm.data._reader.dialect import IGNORED_LINE, MISSING, SHEET_ERROR, SPACE, Dialect, split
from harhmm.data._reader.source import MOST_LINE_CHARS
from harhmm.data._recording import Array

_FLOAT = r"^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


@dataclass(frozen=True)
class Cells:
    """Arrow arrays, and for messages each row's number in the file, counted from 1."""

    columns: list[Any]
    rows: Array
    decimal: str = "."
    row_word: str = "line"

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of_table(cls, table: Any, before: int) -> "Cells":
        """From an Arrow table or batch that follows so many rows."""
        columns = [
            c.combine_chunks() if isinstance(c, pa.ChunkedArray) else c for c in table.columns
        ]
        columns = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
        return cls(columns, before + 1 + np.arange(table.num_rows), row_word="row")

    @classmethod
    def joined(cls, blocks: list["Cells"]) -> "Cells":
        """One after another."""
        columns = [
            pa.concat_arrays(parts) for parts in zip(*(b.columns for b in blocks), strict=True)
        ]
        return replace(blocks[0], columns=columns, rows=np.concatenate([b.rows for b in blocks]))

    def fault(self, row: int, cause: str) -> InputError:
        """An error that names the place."""
        return InputError(f"{self.row_word} {self.rows[row]}: {cause}")

    def text(self, column: int) -> Any:
        """Trimmed strings; null where the cell is empty or says that it is missing."""
        try:
            cells = pc.utf8_trim(self.columns[column].cast(pa.string()), " \t\u00a0'\"")
        except pa.ArrowException:
            raise InputError(
                f"column {column + 1} holds {self.columns[column].type}, not numbers or text"
            ) from None
        return pc.if_else(pc.is_in(pc.ascii_lower(cells), pa.array(MISSING)), None, cells)

    def words(self, column: int) -> tuple[Array, list[str]]:
        """A code for each row, or -1, and the distinct strings."""
        encoded = self.text(column).dictionary_encode()
        names = [
            re.sub(r"^(-?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFC", n).split()))
            for n in encoded.dictionary.to_pylist()
        ]
        return encoded.indices.fill_null(-1).to_numpy(), names

    def _number_text(self, column: int) -> Any:
        cells = self.text(column)
        other = "." if self.decimal == "," else ","
        grouped = pc.match_substring_regex(
            cells,
            rf"^[-+]?[1-9]\d{{0,2}}([{other} '\x{{a0}}\x{{202f}}]\d{{3}})+(\{self.decimal}\d*)?$",
        )
        plain = pc.if_else(
            grouped, pc.replace_substring_regex(cells, rf"[{other} '\x{{a0}}\x{{202f}}]", ""), cells
        )
        if self.decimal == ",":  # a point that is left is not ours to interpret
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "_"), ",", ".")
        return pc.replace_substring(plain, "\u2212", "-")

    def numbers(self, column: int, name: str, exact: bool = False) -> Array:
        """float64 with NaN for the missing; if `exact`, int64 where every cell is an integer."""
        cells = self.columns[column]
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            cells = self._parsed(column, name, exact)
        if exact and pa.types.is_integer(cells.type) and not cells.null_count:
            return np.asarray(cells.cast(pa.int64(), safe=False))
        return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))

    def _parsed(self, column: int, name: str, exact: bool) -> Any:
        def cast(cells: Any) -> Any:
            for kind in [pa.int64()] * exact + [pa.float64()]:
                try:
                    cells.slice(0, 50).cast(kind)  # a cast that fails is slow, so fail early
                    return cells.cast(kind)
                except pa.ArrowException:
                    continue
            return None

        if self.decimal == "." and (clean := cast(self.columns[column])) is not None:
            return clean
        cells = self._number_text(column)
        if (numbers := cast(cells)) is not None:
            return numbers
        row = max(0, pc.index(pc.match_substring_regex(cells, _FLOAT), False).as_py())
        raise self.fault(
            row, f"{name} holds {str(self.columns[column][row])[:40]!r}, which is not a number"
        )

    def is_numeric(self, column: int) -> bool:
        """Whether most of the first cells are numbers."""
        head = Cells([self.columns[column].slice(0, 2000)], self.rows, self.decimal)
        if pa.types.is_nested(head.columns[0].type) or pa.types.is_temporal(head.columns[0].type):
            return False
        return (pc.mean(pc.match_substring_regex(head._number_text(0), _FLOAT)).as_py() or 0) > 0.5


def cut(block: str, dialect: Dialect, lines_before: int) -> Cells:
    """Split a block of lines. One that does not end in a line end is the file's last."""
    return _cut_plain(block, dialect, lines_before) or _cut_any(block, dialect, lines_before)


def _cut_plain(block: str, dialect: Dialect, lines_before: int) -> Cells | None:
    """Several times faster, for a block of nothing but whole rows; otherwise None."""
    separator = dialect.separator
    if lines_before < dialect.first_line or separator not in ",;\t|" or not block.endswith("\n"):
        return None
    if any(mark in block for mark in '"\0\ufeff;' if mark != separator):
        return None
    names = [str(column) for column in range(dialect.width)]
    try:
        table = csv.read_csv(
            pa.py_buffer(block.encode()),
            csv.ReadOptions(column_names=names, block_size=MOST_LINE_CHARS // 2),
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


def _cut_any(block: str, dialect: Dialect, lines_before: int) -> Cells:
    lines = pc.split_pattern(pa.array([block.replace("\0", "")], pa.string()), "\n").flatten()
    numbers = lines_before + 1 + np.arange(len(lines))
    if (longest := pc.binary_length(lines).to_numpy()).max() > MOST_LINE_CHARS:
        raise InputError(
            f"line {numbers[longest.argmax()]}: has more than {MOST_LINE_CHARS:,} characters"
        )
    ignored = np.array(pc.match_substring_regex(lines, IGNORED_LINE))
    ignored[ignored] = ~np.asarray(pc.match_substring_regex(lines.filter(ignored), SHEET_ERROR))
    keep = (numbers > dialect.first_line) & ~ignored
    if dialect.header_line:  # where files were joined
        keep &= ~np.asarray(pc.equal(pc.utf8_ltrim(lines, "\ufeff"), dialect.header_line))
    if keep[-1] and _is_cut(lines.filter(keep)[-200:].to_pylist(), dialect):
        warnings.warn(f"line {numbers[-1]}, the last, is cut off and was left out", stacklevel=1)
        keep[-1] = False
    lines, numbers = lines.filter(keep), numbers[keep]

    rows = _split_all(lines, dialect.separator, quoted='"' in block)
    counts = np.diff(rows.offsets)
    firsts = np.asarray(rows.offsets)[:-1]
    flat = rows.values
    columns = [flat.take(pa.array(firsts + c, mask=counts <= c)) for c in range(dialect.width)]
    cells = Cells(columns, numbers, dialect.decimal)
    wrong = counts < dialect.fewest
    if (counts > dialect.width).any():  # empty cells past the last column do no harm
        spill = pc.binary_join(pc.list_slice(rows, dialect.width), "")
        wrong |= np.asarray(pc.binary_length(pc.utf8_trim_whitespace(spill))) > 0
    if wrong.any():
        row = int(wrong.argmax())
        raise cells.fault(
            row, f"has {counts[row]} cells, and the table has {dialect.width} columns"
        )
    return cells


def _split_all(lines: Any, separator: str, quoted: bool) -> Any:
    """Lists of cells. Only quotes that hide a separator or a quote need Python's csv module."""
    if quoted:
        mark = rf"\x{{{ord(separator):x}}}"
        cell = rf'( *"[^"{mark}]*" *|[^"{mark}]*)'
        plain = pc.all(pc.match_substring_regex(lines, f"^{cell}({mark}{cell})*$")).as_py()
        if separator == SPACE or not plain:
            cells = [split(line, separator) for line in lines.to_pylist()]
            return pa.array(cells, pa.list_(pa.string()))
        lines = pc.replace_substring(lines, '"', "")
    if separator == SPACE:
        return pc.utf8_split_whitespace(pc.utf8_trim(lines, " \t;"))
    return pc.split_pattern(lines if separator == ";" else pc.utf8_rtrim(lines, "; "), separator)


def _is_cut(lines: list[str], dialect: Dialect) -> bool:
    """Whether the last line has fewer cells, or a shorter last one, than all before it."""
    *before, last = (
        (len(row), len(row[-1])) for row in (split(line, dialect.separator) for line in lines)
    )
    return last < min(before, default=(dialect.fewest, 0))
