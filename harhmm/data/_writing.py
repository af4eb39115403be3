"""Write CSV files that are safe to open in a spreadsheet."""

import re

import pandas as pd

from harhmm._io.files import PathLike, replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _escape_formula(cell: object) -> object:
    """Prefix an apostrophe to a cell that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, path: PathLike | None) -> None:
    """Write a table atomically, in UTF-8, without its index; without a path, print it."""
    texts = [name for name, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    safe = table.assign(**{name: table[name].map(_escape_formula) for name in texts}).rename(
        columns=_escape_formula
    )
    if path is None:
        print(safe.to_csv(index=False, lineterminator="\n"), end="")
        return
    with replacing(path) as temporary:
        safe.to_csv(temporary, index=False, lineterminator="\n")
