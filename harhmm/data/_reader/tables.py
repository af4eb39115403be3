"""Open a file, a DataFrame or an array as a table, and parse that into drafts of recordings."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, TooFewRowsError
from harhmm.data._reader import limits, source
from harhmm.data._reader.cells import Cells, split_block
from harhmm.data._reader.dialect import sniff
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.parser import Parser, Rows

PIECE_VALUES = 12_000_000
_MAX_BLOCK_LINES = 1 << 20


class Table(NamedTuple):
    """A header, the lines above it, and the cells in blocks."""

    names: list[str] | None
    preamble: list[list[str]]
    blocks: Iterator[Cells]


@contextmanager
def prefix_messages(name: object) -> Iterator[None]:
    """Prefix `name` to each error and warning that is raised within the context."""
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
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        named = message if message.startswith(f"{name}") else f"{name}: {message}"
        warnings.warn(named, category, stacklevel=1)


def with_prefixed_messages(name: object, items: Iterator[Any]) -> Iterator[Any]:
    """Prefix `name` to each error and warning that the iterator raises."""
    while True:
        with prefix_messages(name):
            item = next(items, None)
        if item is None:
            return
        yield item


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


def file_table(path: Path, options: ReadOptions, may_be_truncated: bool = False) -> Table:
    """Open a file or its first sheet. If it `may_be_truncated`, drop a short last line."""
    kind = source.detect_format(path)
    if kind == "parquet":
        return arrow_table(source.parquet_batches(path))
    if kind == "xlsx":
        return text_table((text for _, text in source.sheets(path)[:1]), options, "\t")
    blocks = source.text_blocks(path, options.encoding)
    return text_table(
        blocks if may_be_truncated else (b.removesuffix("\n") + "\n" for b in blocks), options
    )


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


def recordings(
    table: Table, name: str, options: ReadOptions, whole: bool = True, inertial: bool = False
) -> Iterator[Draft]:
    """Yield a draft for each subject. Unless `whole`, a long recording comes in pieces."""
    head = next((cells for cells in table.blocks if len(cells)), None)
    if head is None:
        raise TooFewRowsError("has no rows")
    if len(head) == 1 and table.names is None:
        raise TooFewRowsError("has fewer than two samples")
    parser = Parser(head, table.names, table.preamble, name, options, inertial)
    pending: list[Rows] = []
    found = False
    for cells in chain([head], table.blocks, [None]):
        whole = whole or parser.sources.is_multiple  # a sensor's rows may lie anywhere
        full = not whole and sum(rows.samples.size for rows in pending) >= PIECE_VALUES
        if pending and (cells is None or full):
            rows = Rows.joined(pending)
            # The last rows are held back, since sorting may put them into the next piece.
            end = len(rows.times) - (0 if cells is None else min(2000, len(rows.times) // 2))
            pending = [rows.take(np.arange(end, len(rows.times)))]
            for recording in parser.recordings(rows.take(slice(end))):
                found = True
                yield recording
        if cells is not None and len(cells):
            pending.append(parser.rows(cells))
    if not found:
        raise TooFewRowsError("has fewer than two samples")
