"""Make a table of text, of Arrow's batches, of a DataFrame or of an array."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, TooFewRowsError
from harhmm.data._reader import limits
from harhmm.data._reader.tables.cells import Cells, split_block
from harhmm.data._reader.tables.dialect import sniff

_MAX_BLOCK_LINES = 1 << 20


class Table(NamedTuple):
    """A header, the lines above it, and the cells in blocks."""

    names: list[str] | None
    preamble: list[list[str]]
    blocks: Iterator[Cells]


def text_table(blocks: Iterator[str], options: ReadOptions, separator: str | None = None) -> Table:
    """Make a table from blocks of complete lines."""
    head = next(blocks, "")
    dialect = sniff(head.replace("\0", ""), options, separator)

    def cells() -> Iterator[Cells]:
        lines_before, filler = 0, limits.Filler()
        for block, lines in chain.from_iterable(map(_in_parts, chain([head], blocks))):
            found = split_block(block, dialect, lines_before)
            lines_before += lines
            filler.count(lines, len(block), len(found), sum(c.nbytes for c in found.columns))
            yield found

    return Table(dialect.names, dialect.preamble, cells())


def _in_parts(block: str) -> Iterator[tuple[str, int]]:
    """Halve a block of very many lines, which is slow to split; yield each part and its lines."""
    lines = block.count("\n")
    if lines > _MAX_BLOCK_LINES and (middle := block.rfind("\n", 0, len(block) // 2) + 1):
        yield from _in_parts(block[:middle])
        yield from _in_parts(block[middle:])
    else:
        yield block, lines


def arrow_table(batches: Iterable[Any], has_names: bool = True) -> Table:
    """Make a table from Arrow tables or record batches."""
    batches = iter(batches)
    if (first := next(batches, None)) is None:
        raise TooFewRowsError("has no rows")
    limits.check_columns(first.num_columns)

    def cells() -> Iterator[Cells]:
        rows_before = 0
        for batch in chain([first], batches):
            yield Cells.of_table(batch, rows_before)
            rows_before += batch.num_rows

    names = [
        "time" if name == "__index_level_0__" and pa.types.is_temporal(kind) else name
        for name, kind in zip(first.schema.names, first.schema.types, strict=True)
    ]
    return Table(names if has_names else None, [], cells())


def memory_table(data: Any) -> Table:
    """Make a table from a DataFrame, whose index may be the time, or an array [sample, column]."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        array = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)
        if array.ndim != 2:
            raise InputError(
                "expected a file, a DataFrame or an array [sample, column], not the shape "
                f"{array.shape}"
            )
        data = pd.DataFrame(array)
    limits.check_columns(data.shape[1])
    has_names = not all(isinstance(name, int) for name in data.columns)
    if data.index.name is not None or data.index.dtype.kind in "mM":
        data = data.reset_index(names=data.index.name or "time", allow_duplicates=True)
    names, arrays = [], []
    for name, column in data.items():
        elapsed = column.dtype.kind == "m"
        names.append(f"{name} (s)" if elapsed else str(name))
        if elapsed:
            column = column.dt.total_seconds()
        elif column.dtype == object:
            column = column.astype("string")
        arrays.append(pa.array(column, from_pandas=True))
    return arrow_table([pa.Table.from_arrays(arrays, names)], has_names)
