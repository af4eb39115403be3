"""Find the table in a text: its separator, decimal mark, header, and the lines above it."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from statistics import median_low

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, TooFewRowsError
from harhmm.data._reader import limits
from harhmm.data._reader.tables import headers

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
    header = headers.find(above, numeric, width, is_value)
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
        names = headers.check_names(header.names, start + header.row, separator == SPACE, sample)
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
