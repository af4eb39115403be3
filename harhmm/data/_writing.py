"""Write tables that a spreadsheet may open."""

import re

import pandas as pd

from harhmm._files import PathLike, replacing

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table atomically, in UTF-8, without its index."""
    words = [name for name, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    safe = table.assign(**{name: table[name].map(_as_text) for name in words}).rename(
        columns=_as_text
    )
    with replacing(path) as draft:
        safe.to_csv(draft, index=False, lineterminator="\n")
