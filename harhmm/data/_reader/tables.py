"""Tables from a file, a DataFrame or an array, and the drafts of recordings in them."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._errors import InputError, TooFewRowsError
from harhmm._options import ReadOptions
from harhmm.data._reader import source
from harhmm.data._reader.cells import Cells, cut
from harhmm.data._reader.dialect import MOST_COLUMNS, sniff
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.parser import Parser, Rows

PIECE_VALUES = 12_000_000


class Table(NamedTuple):
    """A header, the lines above it, and the cells in blocks."""

    names: list[str] | None
    preamble: list[list[str]]
    blocks: Iterator[Cells]


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put the file's name before each error and warning."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except InputError as error:
        raise type(error)(
            str(error) if str(error).startswith(f"{name}") else f"{name}: {error}"
        ) from None
    except OSError as error:
        raise InputError(f"{name}: {(error.strerror or str(error)).lower()}") from None
    for message in dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning):
        warnings.warn(
            message if message.startswith(f"{name}") else f"{name}: {message}", stacklevel=1
        )


def named(name: object, items: Iterator[Any]) -> Iterator[Any]:
    """`naming` around each step of an iterator."""
    while True:
        with naming(name):
            item = next(items, None)
        if item is None:
            return
        yield item


def text_table(blocks: Iterator[str], options: ReadOptions, separator: str | None = None) -> Table:
    """From blocks of whole lines."""
    head = next(blocks, "")
    dialect = sniff(head.replace("\0", ""), options, separator)

    def cells() -> Iterator[Cells]:
        before = 0
        for block in chain([head], blocks):
            yield cut(block, dialect, before)
            before += block.count("\n")

    return Table(dialect.names, dialect.preamble, cells())


def arrow_table(batches: Iterable[Any], has_names: bool = True) -> Table:
    """From Arrow tables or batches."""
    batches = iter(batches)
    if (first := next(batches, None)) is None:
        raise TooFewRowsError("has no rows")
    if first.num_columns > MOST_COLUMNS:
        raise InputError(f"has more than {MOST_COLUMNS:,} columns")

    def cells() -> Iterator[Cells]:
        before = 0
        for batch in chain([first], batches):
            yield Cells.of_table(batch, before)
            before += batch.num_rows

    names = [
        "time" if name == "__index_level_0__" and pa.types.is_temporal(kind) else name
        for name, kind in zip(first.schema.names, first.schema.types, strict=True)
    ]
    return Table(names if has_names else None, [], cells())


def file_table(path: Path, options: ReadOptions, may_be_cut: bool = False) -> Table:
    """From a file, or a workbook's first sheet. If it `may_be_cut`, a short last line goes."""
    kind = source.kind_of(path)
    if kind == "parquet":
        return arrow_table(source.parquet_batches(path))
    if kind == "xlsx":
        return text_table((text for _, text in source.sheets(path)[:1]), options, "\t")
    blocks = source.text_blocks(path, options.encoding)
    return text_table(
        blocks if may_be_cut else (b.removesuffix("\n") + "\n" for b in blocks), options
    )


def memory_table(data: Any) -> Table:
    """From a DataFrame, whose index may hold the time, or an array [sample, column]."""
    import pandas as pd

    if not isinstance(data, pd.DataFrame):
        array = np.asarray(data.detach().cpu() if hasattr(data, "detach") else data)
        if array.ndim != 2:
            raise InputError(
                "expected a file, a DataFrame or an array [sample, column], not the shape "
                f"{array.shape}"
            )
        data = pd.DataFrame(array)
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


def recordings(
    table: Table, name: str, options: ReadOptions, whole: bool = True, inertial: bool = False
) -> Iterator[Draft]:
    """A recording for each subject; unless `whole`, a long one comes in pieces."""
    head = next((cells for cells in table.blocks if len(cells)), None)
    if head is None:
        raise TooFewRowsError("has no rows")
    if len(head) == 1 and table.names is None:
        raise TooFewRowsError("has fewer than two samples")
    parser = Parser(head, table.names, table.preamble, name, options, inertial)
    waiting: list[Rows] = []
    found = False
    for cells in chain([head], table.blocks, [None]):
        whole = whole or parser.sources.several  # its sensors may lie anywhere in it
        full = not whole and sum(rows.samples.size for rows in waiting) >= PIECE_VALUES
        if waiting and (cells is None or full):
            rows = Rows.joined(waiting)
            # The last rows wait for the next piece, among whose first ones they may belong.
            end = len(rows.times) - (0 if cells is None else min(2000, len(rows.times) // 2))
            waiting = [rows.take(np.arange(end, len(rows.times)))]
            for recording in parser.recordings(rows.take(slice(end))):
                found = True
                yield recording
        if cells is not None and len(cells):
            waiting.append(parser.rows(cells))
    if not found:
        raise TooFewRowsError("has fewer than two samples")
