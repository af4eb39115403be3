"""The fast way to read a file that is nothing but a grid of numbers."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from harhmm.data._recording import Array

_WORTH_ARROW = 1 << 17  # bytes


def plain_numbers(path: Path, columns: int, separator: str) -> Array | None:
    """[row, column] in float64; None leaves a small file, or any other, to a plainer reader."""
    names = list(map(str, range(columns)))
    try:
        if path.stat().st_size < _WORTH_ARROW:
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
