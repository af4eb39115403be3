"""Read a table whose lines are still arriving."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, with_prefixed_messages
from harhmm._types import Array
from harhmm.data._broken import blank_idle_rows
from harhmm.data._clock import Clock
from harhmm.data._reader.columns.layout import Layout, infer
from harhmm.data._reader.convert import Converter, Rows
from harhmm.data._reader.draft import Heading, opened_as_known
from harhmm.data._reader.tables import source
from harhmm.data._reader.tables.dialect import Dialect, sniff
from harhmm.data._reader.tables.source import decoding
from harhmm.data._reader.tables.table import Table, memory_table, split_block
from harhmm.data._reader.times.order import estimate_rate
from harhmm.data._reader.units import evidence, unit_inference
from harhmm.data._recording import KnownLayout, Recording

_NUMBER = re.compile(r"(?:^|[,;|\s])\W?-?\d[\d.]*(?:[eE][-+]?\d+)?\W?(?=[,;|\s]|$)")
NAME = "standard input"
_HEAD_ROWS = 24  # lines of numbers from which the layout is learned
_UNUSED_OPTIONS = (
    *("time_zone", "idle_sleep", "subject", "subject_pattern"),
    *("labels", "label_tier", "label_columns", "label_time_unit", "label_from"),
    *("label_kind", "label_offset"),
)


class LiveSamples(NamedTuple):
    """Samples in the order of their arrival, with the units that their table states."""

    samples: Array
    times: Array  # seconds on `clock`
    clock: Clock
    has_time_column: bool
    channels: tuple[str, ...]
    units: tuple[str, ...]
    recalled: Mapping[str, str]  # by sensor, the units of training files with the same header


class _LiveTable:
    """A table's converter, with the zeros and units that are stated, or that a model recalls."""

    def __init__(self, layout: Layout, options: ReadOptions, known: Sequence[KnownLayout]) -> None:
        self.layout, self.converter = layout, Converter(layout, NAME)
        self.zeros = unit_inference.zeros_from_option(layout.channels, options.zero)
        self.units = evidence.stated_units(layout.channels, layout.units, options.units)
        recalled = layout.heading.recalled_units(known, options)
        totals = {  # a sum of linear acceleration and gravity has the unit of the latter
            stem.removesuffix("gravity") + "acc": unit
            for stem, unit in recalled.items()
            if stem.endswith("gravity")
        }
        self.recalled = totals | recalled


class LiveRows(NamedTuple):
    """Rows that have just arrived, and the table that knows what they mean."""

    table: _LiveTable
    rows: Rows

    @property
    def stated_rate(self) -> float | None:
        """The stated sampling rate, if the table has no time column."""
        return self.table.layout.stated_rate

    def convert(self) -> LiveSamples:
        """Apply the stated zeros and scales, and add the total acceleration if it is missing."""
        table, layout = self.table, self.table.layout
        rows, clock, has_time = self._of_accelerometer(), layout.clock, bool(layout.time)
        if has_time:
            zoned = clock.zoned and len(rows.zones)
            clock = replace(clock, shifts=((-np.inf, float(rows.zones[0])),) if zoned else ())
        samples = rows.samples
        if table.zeros.any():
            blank_idle_rows(layout.channels, samples := samples.copy())
        samples = evidence.without_zeros(samples, table.zeros) * table.units.scales
        channels, units, samples = evidence.with_total_acceleration(
            layout.channels, table.units.names, samples
        )
        return LiveSamples(samples, rows.times, clock, has_time, channels, units, table.recalled)

    def _of_accelerometer(self) -> Rows:
        """Of a long table, a stream can use only the accelerometer's rows."""
        rows, sources = self.rows, self.table.layout.sources
        if not sources.is_multiple:
            return rows
        if sources.kind is None or sources.n_devices > 1:
            raise InputError("its rows come from several devices or sensor codes; stream one")
        codes = np.unique(rows.sources).tolist()
        wanted = [code for code in codes if sources.decode(code)[0] == "acc"]
        return rows.take(np.isin(rows.sources, wanted))


class FrameReader:
    """Reads successive DataFrames as the rows of one table, whose layout the first one sets.

    Args:
        known: the layouts of a model's training files.
        default_hz: the rate of a table without a time column, unless one is given or known.
    """

    def __init__(self, known: Sequence[KnownLayout], default_hz: float) -> None:
        self._known, self._default_hz = known, default_hz
        self._table: _LiveTable | None = None

    def read(self, frame: Any, rate_hz: float | None) -> LiveRows:
        """Parse the next DataFrame. `rate_hz` applies if it has no time column."""
        table = memory_table(frame)
        cells = next(table.blocks)

        def parse(options: ReadOptions) -> tuple[Layout, Heading]:
            options = replace(options, rate_hz=options.rate_hz or self._default_hz)
            layout = infer(table, cells, "stream", options, live=True)
            return layout, layout.heading

        if self._table is None:
            opened = opened_as_known(parse, ReadOptions(rate_hz=rate_hz), self._known, "stream: ")
            self._table = _LiveTable(*opened, self._known)
        return LiveRows(self._table, self._table.converter.rows(cells))


def stream_head(
    samples: Array,
    times: Array,
    rate_hz: float | None,
    channels: tuple[str, ...],
    stated_units: Sequence[str],
    default_units: Sequence[str],
    recalled: Mapping[str, str],
) -> Recording:
    """Make a recording of a stream's first samples, inferring the rate and units where needed.

    So few samples may not reveal a unit. Then the default applies, unless one is `recalled`.
    """
    rate_hz = rate_hz or estimate_rate(times)
    head = Recording(samples, times, rate_hz, channels, tuple(stated_units), name="stream")
    units, _ = evidence.infer_units(head, None, defaults=default_units, recalled=recalled)
    pairs = zip(units.names, default_units, strict=True)
    return replace(head, units=tuple(inferred or default for inferred, default in pairs))


def _decode_lines(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Decode the chunks, and yield blocks of complete lines and finally any unfinished one."""
    start = b""
    for chunk in chunks:
        if len(start := start + chunk) >= 64:
            break
    name, errors = decoding(start[:64], encoding)
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(name)(errors), translate=True
    )
    rest = ""
    for chunk in chain([start], chunks, [b""]):
        try:
            text = rest + decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            raise InputError(f"cannot be decoded ({error}); give the option encoding") from None
        end = text.rfind("\n") + 1
        if len(rest := text[end:]) > source.MAX_LINE_CHARS:
            raise InputError(f"has a line of more than {source.MAX_LINE_CHARS:,} characters")
        yield text[:end]
    yield rest


def _with_fixed_head(blocks: Iterator[str]) -> Iterator[str]:
    """Regroup the text so that its first block does not depend on how the input was chunked."""
    head, rows = [], 0
    for block in blocks:
        lines = block.split("\n")
        for number, line in enumerate(lines[:-1], 1):
            head.append(line + "\n")
            rows += len(_NUMBER.findall(line)) >= 3
            if rows >= max(_HEAD_ROWS, len(head) * 0.6) or len(head) > 2000:
                yield "".join(head)
                yield from filter(None, chain(["\n".join(lines[number:])], blocks))
                return
        head += filter(None, lines[-1:])
    yield "".join(head)


def _parse_chunks(
    chunks: Iterator[bytes], options: ReadOptions, known: Sequence[KnownLayout]
) -> Iterator[LiveRows]:
    for name in _UNUSED_OPTIONS:
        if getattr(options, name) is not None:
            warnings.warn(f"the option {name} does not apply to a stream", stacklevel=1)
    # Lines cannot be decoded twice, so the training files' encoding applies whatever the header.
    encodings = {dict(layout.options).get("encoding") for layout in known}
    encoding = options.encoding or (encodings.pop() if len(encodings) == 1 else None)
    blocks = _with_fixed_head(_decode_lines(chunks, encoding))
    head = next(blocks)

    def parse_head(options: ReadOptions) -> tuple[tuple[Dialect, Layout], Heading]:
        dialect = sniff(head.replace("\0", ""), options)
        header = Table(dialect.names, dialect.preamble, iter([]))
        layout = infer(header, split_block(head, dialect, 0), NAME, options)
        return (dialect, layout), layout.heading

    (dialect, layout), options = opened_as_known(parse_head, options, known)
    table = _LiveTable(layout, options, known)
    lines_before = 0

    def parse(text: str, lines_before: int) -> Iterator[Rows]:
        """Parse a block. If it has an error, bisect it to yield the rows before the error."""
        try:
            cells = split_block(text, dialect, lines_before)
            rows = [table.converter.rows(cells)] if len(cells) else []
        except InputError:
            if not (middle := text.find("\n", 0, -1) + 1):
                raise
            middle = max(middle, text.rfind("\n", 0, len(text) // 2) + 1)
            yield from parse(text[:middle], lines_before)
            yield from parse(text[middle:], lines_before + text.count("\n", 0, middle))
        else:
            yield from rows

    for block in chain([head], blocks):
        yield from (LiveRows(table, rows) for rows in parse(block, lines_before))
        lines_before += block.count("\n")
    table.converter.warn_untimed()


def live_rows(
    chunks: Iterator[bytes], options: ReadOptions, known: Sequence[KnownLayout] = ()
) -> Iterator[LiveRows]:
    """Yield the rows in each chunk of bytes, as soon as the table's layout is known."""
    return with_prefixed_messages(NAME, _parse_chunks(chunks, options, known))
