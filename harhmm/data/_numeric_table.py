"""A fast reader for files that hold only a table of numbers."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from harhmm._types import Array

_MIN_BYTES = 1 << 17  # below this, Arrow is not worth starting


def read_numeric_table(path: Path, columns: int, separator: str) -> Array | None:
    """Read [row, column] in float64; None if the file is small or is not such a table."""
    names = list(map(str, range(columns)))
    try:
        if path.stat().st_size < _MIN_BYTES:
            return None
        table = csv.read_csv(
            path,
            csv.ReadOptions(column_names=names, block_size=1 << 18),
            csv.ParseOptions(delimiter=separator, quote_char=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()), null_values=[]),
        )
    except (pa.ArrowException, OSError):
        return None
    return np.column_stack([column.to_numpy() for column in table.columns]) if len(table) else None
