"""Read a table whose lines are still arriving."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader import evidence, source, tables
from harhmm.data._reader.cells import split_block
from harhmm.data._reader.dialect import sniff
from harhmm.data._reader.encodings import decoding
from harhmm.data._reader.parser import Parser, Rows
from harhmm.data._reader.spacing import estimate_rate
from harhmm.data._recording import Recording

_NUMBER = re.compile(r"(?:^|[,;|\s])\W?-?\d[\d.]*(?:[eE][-+]?\d+)?\W?(?=[,;|\s]|$)")
NAME = "standard input"
_HEAD_ROWS = 24  # lines of numbers from which the layout is learned


class LiveSamples(NamedTuple):
    """Samples in the order of their arrival, with the units that their table states."""

    samples: Array
    times: Array  # seconds on `clock`
    clock: Clock
    has_time_column: bool
    channels: tuple[str, ...]
    units: tuple[str, ...]


class LiveRows(NamedTuple):
    """Rows that have just arrived, and the parser that knows what they mean."""

    parser: Parser
    rows: Rows

    @property
    def stated_rate(self) -> float | None:
        """The stated sampling rate, if the table has no time column."""
        return self.parser.stated_rate

    def convert(self) -> LiveSamples:
        """Apply the stated scales, and add the total acceleration if it is missing."""
        parser, (units, scales) = self.parser, self.parser.stated_units
        rows, clock, has_time = parser.accelerometer(self.rows), parser.clock, bool(parser.time)
        if has_time:
            zoned = clock.zoned and len(rows.zones)
            clock = replace(clock, shifts=((-np.inf, float(rows.zones[0])),) if zoned else ())
        channels, units, samples = evidence.with_total_acceleration(
            parser.channels, units, rows.samples * scales
        )
        return LiveSamples(samples, rows.times, clock, has_time, channels, units)


class FrameReader:
    """Reads successive DataFrames as the rows of one table, whose layout the first one sets."""

    def __init__(self) -> None:
        self._parser: Parser | None = None

    def read(self, frame: Any, rate_hz: float) -> LiveRows:
        """Parse the next DataFrame. `rate_hz` applies if it has no time column."""
        table = tables.memory_table(frame)
        cells = next(table.blocks)
        if self._parser is None:
            options = ReadOptions(rate_hz=rate_hz)
            self._parser = Parser(cells, table.names, [], "stream", options, live=True)
        return LiveRows(self._parser, self._parser.rows(cells))


def stream_head(
    samples: Array,
    times: Array,
    rate_hz: float | None,
    channels: tuple[str, ...],
    stated_units: Sequence[str],
    default_units: Sequence[str],
) -> Recording:
    """Make a recording of a stream's first samples, inferring the rate and units where needed.

    So few samples may not reveal a unit. Then the default applies.
    """
    rate_hz = rate_hz or estimate_rate(times)
    head = Recording(samples, times, rate_hz, channels, tuple(stated_units), name="stream")
    inferred = evidence.infer_units(head, None, defaults=default_units).names
    return replace(head, units=tuple(a or b for a, b in zip(inferred, default_units, strict=True)))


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


def _parse_chunks(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[LiveRows]:
    blocks = _with_fixed_head(_decode_lines(chunks, options.encoding))
    head = next(blocks)
    dialect = sniff(head.replace("\0", ""), options)
    parser = Parser(split_block(head, dialect, 0), dialect.names, dialect.preamble, NAME, options)
    lines_before = 0

    def parse(text: str, lines_before: int) -> Iterator[Rows]:
        """Parse a block. If it has an error, bisect it to yield the rows before the error."""
        try:
            cells = split_block(text, dialect, lines_before)
            rows = [parser.rows(cells)] if len(cells) else []
        except InputError:
            if not (middle := text.find("\n", 0, -1) + 1):
                raise
            middle = max(middle, text.rfind("\n", 0, len(text) // 2) + 1)
            yield from parse(text[:middle], lines_before)
            yield from parse(text[middle:], lines_before + text.count("\n", 0, middle))
        else:
            yield from rows

    for block in chain([head], blocks):
        yield from (LiveRows(parser, rows) for rows in parse(block, lines_before))
        lines_before += block.count("\n")
    parser.warn_untimed()


def live_rows(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[LiveRows]:
    """Yield the rows in each chunk of bytes, as soon as the table's layout is known."""
    return tables.with_prefixed_messages(NAME, _parse_chunks(chunks, options))
