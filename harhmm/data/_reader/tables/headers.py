"""Find a table's header, which may span several rows and include a row of units."""

import re
from collections.abc import Callable
from itertools import pairwise, zip_longest
from typing import NamedTuple

from harhmm._config.read_options import LONG_UNITS, TICKS
from harhmm._errors import InputError
from harhmm.data._reader.names import parse_column
from harhmm.data._units import parse_unit

_SEARCHED_ROWS = 8  # rows above the data, among which any row of words may be the header
_MAX_HEADER_ROWS = 4
_AXIS = r"(?i)[xyz]\b"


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


def find(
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


def check_names(names: list[str], line: int, by_space: bool, sample: list[list[str]]) -> list[str]:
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
