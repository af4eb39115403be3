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
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._known_layout import KnownLayout
from harhmm.data._reader import evidence, recall, source, tables, unit_inference
from harhmm.data._reader.cells import split_block
from harhmm.data._reader.dialect import Dialect, sniff
from harhmm.data._reader.encodings import decoding
from harhmm.data._reader.parser import Parser, Rows, blank_idle_rows
from harhmm.data._reader.spacing import estimate_rate
from harhmm.data._recording import Recording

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


class _LiveTable(NamedTuple):
    """A table's parser, each channel's raw zero, and the units that a model recalls for it."""

    parser: Parser
    zeros: Array
    recalled: Mapping[str, str]

    @classmethod
    def of(cls, parser: Parser, known: Sequence[KnownLayout]) -> "_LiveTable":
        zeros = unit_inference.zeros_from_option(parser.channels, parser.options.zero)
        recalled = _heading(parser).recalled_units(known, parser.options)
        totals = {  # a sum of linear acceleration and gravity has the unit of the latter
            stem.removesuffix("gravity") + "acc": unit
            for stem, unit in recalled.items()
            if stem.endswith("gravity")
        }
        return cls(parser, zeros, totals | recalled)


def _heading(parser: Parser) -> recall.Heading:
    return recall.Heading(parser.layout, parser.channels, parser.file_units)


class LiveRows(NamedTuple):
    """Rows that have just arrived, and the table that knows what they mean."""

    table: _LiveTable
    rows: Rows

    @property
    def stated_rate(self) -> float | None:
        """The stated sampling rate, if the table has no time column."""
        return self.table.parser.stated_rate

    def convert(self) -> LiveSamples:
        """Apply the stated zeros and scales, and add the total acceleration if it is missing."""
        parser, zeros, recalled = self.table
        units, scales = parser.stated_units
        rows, clock, has_time = parser.accelerometer(self.rows), parser.clock, bool(parser.time)
        if has_time:
            zoned = clock.zoned and len(rows.zones)
            clock = replace(clock, shifts=((-np.inf, float(rows.zones[0])),) if zoned else ())
        samples = rows.samples
        if zeros.any():
            blank_idle_rows(parser.channels, samples := samples.copy())
        channels, units, samples = evidence.with_total_acceleration(
            parser.channels, units, evidence.without_zeros(samples, zeros) * scales
        )
        return LiveSamples(samples, rows.times, clock, has_time, channels, units, recalled)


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
        table = tables.memory_table(frame)
        cells = next(table.blocks)

        def parse(options: ReadOptions) -> tuple[Parser, recall.Heading]:
            options = replace(options, rate_hz=options.rate_hz or self._default_hz)
            parser = Parser(cells, table.names, [], "stream", options, live=True)
            return parser, _heading(parser)

        if self._table is None:
            parser, _ = recall.opened(parse, ReadOptions(rate_hz=rate_hz), self._known, "stream: ")
            self._table = _LiveTable.of(parser, self._known)
        return LiveRows(self._table, self._table.parser.rows(cells))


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

    def parse_head(options: ReadOptions) -> tuple[tuple[Dialect, Parser], recall.Heading]:
        dialect = sniff(head.replace("\0", ""), options)
        cells = split_block(head, dialect, 0)
        parser = Parser(cells, dialect.names, dialect.preamble, NAME, options)
        return (dialect, parser), _heading(parser)

    (dialect, parser), _ = recall.opened(parse_head, options, known)
    table = _LiveTable.of(parser, known)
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
        yield from (LiveRows(table, rows) for rows in parse(block, lines_before))
        lines_before += block.count("\n")
    parser.warn_untimed()


def live_rows(
    chunks: Iterator[bytes], options: ReadOptions, known: Sequence[KnownLayout] = ()
) -> Iterator[LiveRows]:
    """Yield the rows in each chunk of bytes, as soon as the table's layout is known."""
    return tables.with_prefixed_messages(NAME, _parse_chunks(chunks, options, known))
