"""Find the table in a text: its separator, decimal mark, header, and the lines above it."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, zip_longest
from statistics import median_low
from typing import NamedTuple

from harhmm._config.read_options import LONG_UNITS, TICKS, ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm.data._reader import limits
from harhmm.data._reader.names import parse_column
from harhmm.data._units import parse_unit

_SEARCHED_ROWS = 8  # rows above the data, among which any row of words may be the header
_MAX_HEADER_ROWS = 4
_AXIS = r"(?i)[xyz]\b"
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "?", "-", "--")
IGNORED_LINE = r'^(\s*(#|//|%|```).*|[\s,;|"=*\-\x1a]*)$'  # comments, rules and empty rows
SHEET_ERROR = r"^\s*#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])"  # a row that starts so is no comment
SPACE = " "  # as a separator: any run of white space
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+|"
    r"[1-9]\d{0,2}([.,'\u00a0\u202f]\d{3})+([.,]\d+)?)([eE][-+]?\d+)?"
)
_DATETIME = re.compile(r"(?=.*\d[:/.-]\w+[:/.-]\d|.*\d:\d\d)[\w:./+\- ,]{5,40}")
_MAX_VALUE_CHARS, _MAX_PREAMBLE_CHARS = 100, 400  # patterns are slow on longer texts
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACE}


class Header(NamedTuple):
    """The column names, with any unit in brackets, and the rows that they come from.

    Attributes:
        top, row, last: the header's first row, its main row of names, and its last row.
        adjoins: whether the data follows directly. A header in a comment may stand far above it.
    """

    names: list[str]
    top: int
    row: int
    last: int
    adjoins: bool = True


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ")
    return bool(parse_unit(bare)) or bare.lower() in (*TICKS, *LONG_UNITS, "sec", "seconds")


def _names_axes(row: list[str]) -> bool:
    return sum(bool(re.search(_AXIS, cell)) for cell in row) > 2


def _find_header(
    above: list[list[str]], numeric: set[int], width: int, is_value: Callable[[str], bool]
) -> Header | None:
    """Find the header: the last row with words over the `numeric` columns, and its neighbours."""
    unit_row, enough = None, max(min(2, len(numeric)), len(numeric) - 1)
    for number in reversed(range(max(0, len(above) - _SEARCHED_ROWS), len(above))):
        row = above[number]
        labels = [row[c] for c in numeric if c < len(row) and re.search(r"[^\W\d_]", row[c])]
        units = sum(map(_is_unit, labels))
        if unit_row is None and units > 1 and 2 * units > len(labels):
            unit_row = number
        elif len(labels) >= enough and not any(map(is_value, labels)):
            return _assemble(above, number, unit_row)
    last = next(
        (number for number in reversed(range(unit_row or len(above))) if any(above[number])), 0
    )
    if above and _names_axes(above[last]):  # although it does not fit the rows
        return _assemble(above, last, unit_row)
    for number in reversed(range(len(above))):
        if len([cell for cell in above[number] if cell]) == width and _names_axes(above[number]):
            return Header(above[number], number, number, number, adjoins=False)
    return None


def _assemble(above: list[list[str]], row: int, unit_row: int | None) -> Header:
    """Join the row of names with its units, and with the rows above while names are ambiguous."""
    names, top = above[row], row
    while top > 0 and row - top < _MAX_HEADER_ROWS - 1 and _extends_upward(names, above[top - 1]):
        top -= 1
        upper = _fill_merged_cells(above[top], len(names))
        names = [f"{a} {b}".strip() for a, b in zip_longest(upper, names, fillvalue="")]
    units = [] if unit_row is None else above[unit_row]
    for column, unit in enumerate(units[: len(names)]):
        bare = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip()
        if bare and not names[column].endswith((f"({bare})", f"[{bare}]")):
            names[column] += f" ({bare})"
    return Header(names, top, row, unit_row or row)


def _extends_upward(names: list[str], upper: list[str]) -> bool:
    given = [name.casefold() for name in names if name]
    ambiguous = len(set(given)) < len(given) or not names[0]
    return ambiguous and len(names) - 3 < len(upper) <= len(names) + 1 and sum(map(bool, upper)) > 1


def _fill_merged_cells(row: list[str], width: int) -> list[str]:
    """Fill merged cells: an empty cell takes the one before, a device's number the one after."""
    cells = ["" if "=" in cell else cell for cell in row] + [""] * (width - len(row))
    filled = [column for column, cell in enumerate(cells) if cell]
    for column, following in pairwise(filled):
        if cells[column].isdigit() and not cells[following].isdigit():
            cells[column] = cells[following]
    for column in range(1, len(cells)):
        cells[column] = cells[column] or cells[column - 1]
    return cells[:width]


def _checked_names(
    names: list[str], line: int, by_space: bool, sample: list[list[str]]
) -> list[str]:
    """Check the names of the header at `line` against some rows of data, and return them."""
    if by_space:  # a unit belongs to the name before it
        names = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(names))
        if len(names) == len(sample[0]) - 1 and ":" in sample[0][1]:
            names.insert(0, "date")
    filled = max(
        len(row) - next((n for n, cell in enumerate(row[::-1]) if cell), 0)
        for row in (sample[0], sample[len(sample) // 2])
    )
    mismatch = f"line {line + 1} names {len(names)} columns, but the rows have {filled}"
    if filled > len(names):
        raise InputError(f"{mismatch}; are commas both the separator and the decimal mark?")
    longest = max(map(len, sample))
    if 0 < len(names) - longest < 3 and parse_column(0, names[-1]).role == "axis":
        raise InputError(f"{mismatch}; pass over it with skip_rows, and give the option columns")
    return list(names)


@dataclass(frozen=True)
class Dialect:
    """How to split a file's lines, and what stands above its data."""

    separator: str
    decimal: str
    width: int
    min_cells: int  # a row may omit empty cells after its last number
    first_line: int  # of the data, counted from 0
    header_line: str | None
    names: list[str] | None  # with the unit in brackets, if a row of units follows
    preamble: list[list[str]]


def split(line: str, separator: str) -> list[str]:
    """Split one line into cells."""
    line = line.strip(" ") if separator == ";" else line.strip(" ").removesuffix(";")
    line = " ".join(line.split()) if separator == SPACE else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


class _LazyRows(dict[int, list[str]]):
    """Each line's cells, by its number; a line is split when it is first asked for."""

    def __init__(self, lines: list[str], separator: str) -> None:
        self._lines, self._separator = lines, separator

    def __missing__(self, number: int) -> list[str]:
        return self.setdefault(number, split(self._lines[number], self._separator))


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time."""
    cell = cell.lstrip("'")
    return len(cell) < _MAX_VALUE_CHARS and bool(
        _NUMBER.fullmatch(cell)
        or (
            cell[:1].isdigit()
            and _DATETIME.fullmatch(cell)
            and not re.search(r",.*,|,\D|,\d+[. ]|\d \d+[.,]", cell)
        )
    )


def _detect_separator(lines: list[str]) -> str:
    """Choose the separator that gives the most values and the fewest unsplit cells."""

    def score(separator: str) -> tuple[bool, bool, bool, int]:
        rows = [split(line, separator) for line in lines[len(lines) // 2 :][-40:]]
        values = median_low(sum(map(is_value, row)) for row in rows)
        unsplit = median_low(
            sum(not is_value(c) and bool(re.search(r"\d[;|\t, ] ?[-\d]", c)) for c in row)
            for row in rows
        )
        # A tab, semicolon or bar that every line has is no accident; a comma may be a decimal mark.
        consistent = separator in "\t;|" and min(map(len, rows[:-1] or rows)) > 1 and not unsplit
        has_values = values > 0
        return has_values and consistent, has_values and not unsplit, separator != SPACE, values

    return max(("\t", ";", "|", ",", SPACE), key=score)


def detect_decimal(rows: list[list[str]]) -> str:
    """Return the decimal mark that most of the numbers among these cells use."""
    if not any("," in cell for row in rows for cell in row):
        return "."
    numbers = [cell for row in rows for cell in row if _NUMBER.fullmatch(cell)]
    votes: Counter[str] = Counter()
    for number in numbers:
        marks = re.findall("[.,]", number)
        # 1,234 may be a thousand; 0,234 and 1,23 cannot.
        if (
            marks
            and marks.count(marks[-1]) == 1
            and not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", number)
        ):
            votes[marks[-1]] += 1
    if votes:
        return votes.most_common(1)[0][0]
    if ambiguous := next((number for number in numbers if "," in number), None):
        raise InputError(
            f"the comma in {ambiguous} may mark decimals or thousands; give the option decimal"
        )
    return "."


def is_ignored(line: str) -> bool:
    """Whether the line is a comment, a rule or an empty row."""
    return bool(re.match(IGNORED_LINE, line) and not re.match(SHEET_ERROR, line))


def sniff(head: str, options: ReadOptions, separator: str | None = None) -> Dialect:
    """Detect the dialect from the first lines of a file."""
    lines = head.split("\n")[: 3000 + (options.skip_rows or 0)]
    kept = [n for n in range(options.skip_rows or 0, len(lines)) if not is_ignored(lines[n])]
    if not kept:
        if head.count("\n") < len(lines):
            raise TooFewRowsError("is empty")
        raise TooFewRowsError(
            f"is empty, but for comments, up to line {len(lines):,}; see the option skip_rows"
        )
    given = _NAMED_SEPARATORS.get(options.separator or "", options.separator)
    separator = separator or given or _detect_separator([lines[n][:50_000] for n in kept])
    if len(separator) != 1:
        raise InputError(f"the separator must be one character, tab or space, not {separator!r}")
    per_column = 21 if separator == SPACE else 1  # aligned columns are padded with spaces
    limits.check_columns(1 + lines[kept[-1]].count(separator) // per_column)
    rows = _LazyRows(lines, separator)
    sample = [rows[n] for n in kept[len(kept) // 2 :][-200:]]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    limits.check_columns(width)
    numeric = {
        c
        for c in range(width)
        if 5 * sum(len(row) > c and is_value(row[c]) for row in sample) > len(sample)
    }

    def is_data(row: list[str]) -> bool:
        cells = [row[c] for c in numeric if c < len(row) and row[c].lower() not in MISSING]
        counts_columns = len(row) > 2 and row == [str(n) for n in range(len(row))]  # pandas' header
        return (
            len(cells) >= min(2, len(numeric) or 2)
            and all(map(is_value, cells))
            and len(row) > max(numeric)
            and not counts_columns
        )

    first = next((n for n in kept if is_data(rows[n])), None)
    if first is None:
        if kept[0] and re.match(r'\s*(\[\s*$|\[?\s*\{\s*("|$))', lines[kept[0]]):
            raise InputError(f"is JSON only from line {kept[0] + 1} on; remove what is around it")
        if len(kept) < 20:
            raise TooFewRowsError("has no rows of numbers, only a header")
        raise NoSensorsError("has no rows of numbers")
    start = options.skip_rows or 0
    above = [split(line.lstrip("#/% "), separator) for line in lines[start:first]]
    header = _find_header(above, numeric, width, is_value)
    names, header_line, preamble = None, None, lines[:first]
    if header is None:
        # A first row with one bad cell is an error to report, not a title.
        while first > kept[0] and _nearly_data(
            rows[before := kept[kept.index(first) - 1]], numeric
        ):
            first = before
        preamble = lines[:first]
        if start_and_rate := _numeric_preamble([rows[n] for n in kept[kept.index(first) :][:200]]):
            first = kept[kept.index(first) + 2]
            preamble += start_and_rate
    else:
        header_line = lines[start + header.row]
        preamble = lines[: start + header.top]
        if is_ignored(header_line):  # more comments may follow a header that is one
            preamble += lines[start + header.last + 1 : first]
        if header.adjoins:
            first = start + header.last + 1
        names = _checked_names(header.names, start + header.row, separator == SPACE, sample)
        width = max(width, len(names))
        names += [""] * (width - len(names))
    required = [c for c in numeric if 10 * sum(len(row) > c for row in sample) > 9 * len(sample)]
    return Dialect(
        separator,
        options.decimal or detect_decimal([rows[n] for n in [n for n in kept if n >= first][:500]]),
        width,
        max(required, default=min(numeric)) + 1,
        first,
        header_line,
        names,
        [_preamble_cells(line, separator) for line in preamble],
    )


def _preamble_cells(line: str, separator: str) -> list[str]:
    cells = [" ".join(cell.split()) for cell in split(line, separator) if cell]
    return "\n".join(cells)[:_MAX_PREAMBLE_CHARS].splitlines()


def _nearly_data(row: list[str], numeric: set[int]) -> bool:
    values = sum(c < len(row) and is_value(row[c]) for c in numeric)
    return len(row) > max(numeric) and values == len(numeric) - 1 >= 3


def _numeric_preamble(rows: list[list[str]]) -> list[str]:
    """Turn Empatica's first two rows, the start and the rate, into lines of a preamble."""
    try:
        (start,), (rate,) = ({float(cell) for cell in row} for row in rows[:2])
    except ValueError:
        return []
    if len(rows) < 3 or not (9e8 < start < 2.6e9 and 0 < rate <= 10_000):
        return []
    lines = [f"epoch: {start!r}", f"sampling rate: {rate:g} Hz"]
    signed_bytes = all(re.fullmatch(r"-?\d{1,3}(\.0*)?", cell) for row in rows[2:] for cell in row)
    return [*lines, "acceleration unit: 1/64 g"] if len(rows[0]) == 3 and signed_bytes else lines
