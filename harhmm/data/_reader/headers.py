"""Find a table's names in the rows above its data: one row or several, with units or without."""

import re
from collections.abc import Callable
from itertools import pairwise, zip_longest
from typing import NamedTuple

from harhmm._errors import InputError
from harhmm._options import LONG_UNITS, TICKS
from harhmm.data._units import parse_unit

_NEAR = 8  # rows above the data, among which any row of words may be the header
_MOST_ROWS = 4
_AXIS = r"(?i)[xyz]\b"


class Header(NamedTuple):
    """The names, each with its unit in brackets if a row gives one, and where they stand.

    Attributes:
        top, row, last: the header's first row, that of its names, and its last.
        adjoins: whether all that follows it is data. One in a comment may stand far above.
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
    """The last row with words over the `numeric` columns, with the rows that belong to it."""
    unit_row, enough = None, max(min(2, len(numeric)), len(numeric) - 1)
    for number in reversed(range(max(0, len(above) - _NEAR), len(above))):
        row = above[number]
        over = [row[c] for c in numeric if c < len(row) and re.search(r"[^\W\d_]", row[c])]
        units = sum(map(_is_unit, over))
        if unit_row is None and units > 1 and 2 * units > len(over):
            unit_row = number
        elif len(over) >= enough and not any(map(is_value, over)):
            return _whole(above, number, unit_row)
    last = next(
        (number for number in reversed(range(unit_row or len(above))) if any(above[number])), 0
    )
    if above and _names_axes(above[last]):  # although it does not fit the rows
        return _whole(above, last, unit_row)
    for number in reversed(range(len(above))):
        if len([cell for cell in above[number] if cell]) == width and _names_axes(above[number]):
            return Header(above[number], number, number, number, adjoins=False)
    return None


def _whole(above: list[list[str]], row: int, unit_row: int | None) -> Header:
    """While the names do not tell the columns apart, the row above is part of them."""
    names, top = above[row], row
    while top > 0 and row - top < _MOST_ROWS - 1 and _continues(names, above[top - 1]):
        top -= 1
        wide = _spanning(above[top], len(names))
        names = [f"{a} {b}".strip() for a, b in zip_longest(wide, names, fillvalue="")]
    units = [] if unit_row is None else above[unit_row]
    for column, unit in enumerate(units[: len(names)]):
        bare = re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit).strip()
        if bare and not names[column].endswith((f"({bare})", f"[{bare}]")):
            names[column] += f" ({bare})"
    return Header(names, top, row, unit_row or row)


def _continues(names: list[str], upper: list[str]) -> bool:
    given = [name.casefold() for name in names if name]
    unclear = len(set(given)) < len(given) or not names[0]
    return unclear and len(names) - 3 < len(upper) <= len(names) + 1 and sum(map(bool, upper)) > 1


def _spanning(row: list[str], width: int) -> list[str]:
    """A cell stands for the empty ones after it, and a device's number for the name after it."""
    cells = ["" if "=" in cell else cell for cell in row] + [""] * (width - len(row))
    filled = [column for column, cell in enumerate(cells) if cell]
    for column, following in pairwise(filled):
        if cells[column].isdigit() and not cells[following].isdigit():
            cells[column] = cells[following]
    for column in range(1, len(cells)):
        cells[column] = cells[column] or cells[column - 1]
    return cells[:width]


def fitted(names: list[str], line: int, spaced: bool, late: list[list[str]]) -> list[str]:
    """The names of a header at `line`, which must fit the `late` rows of data."""
    if spaced:  # a unit belongs to the name before it
        names = re.findall(r"\S+(?: [(\[]\S+)?", " ".join(names))
        if len(names) == len(late[0]) - 1 and ":" in late[0][1]:
            names.insert(0, "date")
    filled = max(
        len(row) - next((n for n, cell in enumerate(row[::-1]) if cell), 0)
        for row in (late[0], late[len(late) // 2])
    )
    mismatch = f"line {line + 1} names {len(names)} columns, but the rows have {filled}"
    if filled > len(names):
        raise InputError(f"{mismatch}; are commas both the separator and the decimal mark?")
    longest = max(map(len, late))
    if 0 < len(names) - longest < 3 and re.search(_AXIS, names[-1]):
        raise InputError(f"{mismatch}; pass over it with skip_rows, and give the option columns")
    return list(names)
