"""Find the table in a text: its separator, decimal mark, header, and the lines above it."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from statistics import median_low

from harhmm._errors import InputError, NoSensorsError
from harhmm._options import LONG_UNITS, TICKS, ReadOptions
from harhmm.data._units import parse_unit

MOST_COLUMNS = 4096
MISSING = ("", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "?", "-", "--")
IGNORED_LINE = r'^(\s*(#|//|%|```).*|[\s,;|"=*\-\x1a]*)$'  # comments, rules and empty rows
SHEET_ERROR = r"^\s*#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])"  # a row that starts so is no comment
SPACE = " "  # as a separator: any run of white space

_NUMBER = re.compile(
    r"[-+\u2212]?(\d+[.,]?\d*|[.,]\d+|"
    r"[1-9]\d{0,2}([.,'\u00a0\u202f]\d{3})+([.,]\d+)?)([eE][-+]?\d+)?"
)
_MOMENT = re.compile(r"(?=.*\d[:/.-]\w+[:/.-]\d|.*\d:\d\d)[\w:./+\- ,]{5,40}")
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": SPACE}


@dataclass(frozen=True)
class Dialect:
    """How to split a file's lines, and what stands above its data."""

    separator: str
    decimal: str
    width: int
    fewest: int  # cells that a row must have: past the last number, empty ones may be left out
    first_line: int  # of the data, counted from 0
    header_line: str | None
    names: list[str] | None  # with the unit in brackets, if a row of units follows
    preamble: list[list[str]]


def split(line: str, separator: str) -> list[str]:
    """One line's cells."""
    line = line.strip(" ") if separator == ";" else line.strip(" ").removesuffix(";")
    line = " ".join(line.split()) if separator == SPACE else line
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time."""
    cell = cell.lstrip("'")
    return bool(
        _NUMBER.fullmatch(cell)
        or (
            cell[:1].isdigit()
            and _MOMENT.fullmatch(cell)
            and not re.search(r",.*,|,\D|,\d+[. ]|\d \d+[.,]", cell)
        )
    )


def _separator(lines: list[str]) -> str:
    """The one that leaves the most values in the last lines, and the least debris."""

    def score(separator: str) -> tuple[float, bool, int]:
        rows = [split(line, separator) for line in lines[len(lines) // 2 :][-40:]]
        values = median_low(sum(map(is_value, row)) for row in rows)
        debris = median_low(
            sum(not is_value(c) and bool(re.search(r"\d[;|\t, ] ?[-\d]", c)) for c in row)
            for row in rows
        )
        # A tab, semicolon or bar that every line has is no accident; a comma may be a decimal mark.
        sure = separator in "\t;|" and min(map(len, rows[:-1] or rows)) > 1 and not debris
        return (values > 0) * (2 * sure + (not debris)), separator != SPACE, values

    return max(("\t", ";", "|", ",", SPACE), key=score)


def _decimal(rows: list[list[str]]) -> str:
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
    if doubtful := next((number for number in numbers if "," in number), None):
        raise InputError(
            f"the comma in {doubtful} may mark decimals or thousands; give the option decimal"
        )
    return "."


def _is_ignored(line: str) -> bool:
    return bool(re.match(IGNORED_LINE, line) and not re.match(SHEET_ERROR, line))


def _is_unit(cell: str) -> bool:
    bare = cell.strip("()[] ")
    return bool(parse_unit(bare)) or bare.lower() in (*TICKS, *LONG_UNITS, "sec", "seconds")


def sniff(head: str, options: ReadOptions, separator: str | None = None) -> Dialect:
    """From the first lines of a file."""
    lines = head.split("\n")[: 3000 + (options.skip_rows or 0)]
    live = [n for n in range(options.skip_rows or 0, len(lines)) if not _is_ignored(lines[n])]
    if not live:
        raise NoSensorsError("is empty")
    given = _NAMED_SEPARATORS.get(options.separator or "", options.separator)
    separator = separator or given or _separator([lines[n] for n in live])
    if len(separator) != 1:
        raise InputError(f"the separator must be one character, tab or space, not {separator!r}")
    if lines[live[-1]].count(separator) >= MOST_COLUMNS * (1 + 20 * (separator == SPACE)):
        raise InputError(f"has more than {MOST_COLUMNS:,} columns")
    rows = {n: split(lines[n], separator) for n in live}
    late = [rows[n] for n in live[len(live) // 2 :][-200:]]
    width = Counter(map(len, late)).most_common(1)[0][0]
    numeric = {
        c
        for c in range(width)
        if 5 * sum(len(row) > c and is_value(row[c]) for row in late) > len(late)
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

    first = next((n for n in live if is_data(rows[n])), None)
    if first is None:
        raise NoSensorsError(
            "has no rows of numbers" + (", only a header" if len(live) < 20 else "")
        )
    header, unit_row = _header(lines, first, options.skip_rows or 0, separator, numeric)
    previous = live[max(0, live.index(first) - 1)]
    if header is None and sum(bool(re.search(r"(?i)[xyz]\b", cell)) for cell in rows[previous]) > 2:
        header = previous  # it names axes, although it does not fit the rows
    names = None
    if header is None:
        # A first row with one bad cell is a fault to report, not a title.
        while first > live[0] and _nearly_data(
            rows[before := live[live.index(first) - 1]], numeric
        ):
            first = before
    else:
        first = (unit_row or header) + 1
        names = _names(lines, header, unit_row, separator, late)
        width = max(width, len(names))
        names += [""] * (width - len(names))
    above = lines[: first if header is None else header]
    usual = [c for c in numeric if 10 * sum(len(row) > c for row in late) > 9 * len(late)]
    return Dialect(
        separator,
        options.decimal or _decimal([rows[n] for n in live if n >= first][:500]),
        width,
        max(usual, default=min(numeric)) + 1,
        first,
        None if header is None else lines[header],
        names,
        [[cell for cell in split(line, separator) if cell] for line in above],
    )


def _nearly_data(row: list[str], numeric: set[int]) -> bool:
    values = sum(c < len(row) and is_value(row[c]) for c in numeric)
    return len(row) > max(numeric) and values == len(numeric) - 1 >= 3


def _names(
    lines: list[str], header: int, unit_row: int | None, separator: str, late: list[list[str]]
) -> list[str]:
    """With their units. They must fit the `late` rows of data."""
    names = split(lines[header].lstrip("#/% "), separator)
    units = split(lines[unit_row], separator)[: len(names)] if unit_row else []
    for column, unit in enumerate(units):
        bare = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip()
        if bare and not names[column].endswith((f"({bare})", f"[{bare}]")):
            names[column] += f" ({bare})"
    if separator == SPACE:  # a unit belongs to the name before it
        names = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(names))
        if len(names) == len(late[0]) - 1 and ":" in late[0][1]:
            names.insert(0, "date")
    filled = max(
        len(row) - next((n for n, cell in enumerate(row[::-1]) if cell), 0)
        for row in (late[0], late[len(late) // 2])
    )
    mismatch = f"line {header + 1} names {len(names)} columns, but the rows have {filled}"
    if filled > len(names):
        raise InputError(f"{mismatch}; are commas both the separator and the decimal mark?")
    longest = max(map(len, late))
    if 0 < len(names) - longest < 3 and re.search(r"(?i)[xyz]\b", names[-1]):
        raise InputError(f"{mismatch}; pass over it with skip_rows, and give the option columns")
    return names


def _header(
    lines: list[str], first: int, start: int, separator: str, numeric: set[int]
) -> tuple[int | None, int | None]:
    """The last line above the data with words over its numbers, and any row of units below it."""
    unit_row = None
    for number in reversed(range(max(start, first - 8), first)):
        row = split(lines[number].lstrip("#/% "), separator)
        over = [row[c] for c in numeric if c < len(row) and re.search(r"[^\W\d_]", row[c])]
        if unit_row is None and len(over) > 1 and all(map(_is_unit, over)):
            unit_row = number  # though it gives only some columns a unit
            continue
        if (
            len(over) < max(1, len(numeric) - 1)
            or any(map(is_value, over))
            or (len(over) < 2 and len(numeric) > 1)
        ):
            continue
        if unit_row is None and 2 * sum(map(_is_unit, over)) > len(over):
            unit_row = number
        else:
            return number, unit_row
    return None, None
