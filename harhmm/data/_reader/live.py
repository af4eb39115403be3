"""Read a table whose lines are still arriving."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm.data._reader import source, tables
from harhmm.data._reader.cells import cut
from harhmm.data._reader.dialect import sniff
from harhmm.data._reader.encodings import decoding
from harhmm.data._reader.parser import Parser, Rows

_NUMBER = re.compile(r"(?:^|[,;|\s])\W?-?\d[\d.]*(?:[eE][-+]?\d+)?\W?(?=[,;|\s]|$)")
NAME = "standard input"
_HEAD_ROWS = 24  # lines of numbers from which the layout is learned


class LiveRows(NamedTuple):
    """Rows that have just arrived, and the parser that knows what they mean."""

    parser: Parser
    rows: Rows


def _lines(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Blocks of whole lines, and then what is left."""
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
        if len(rest := text[end:]) > source.MOST_LINE_CHARS:
            raise InputError(f"has a line of more than {source.MOST_LINE_CHARS:,} characters")
        yield text[:end]
    yield rest


def _with_head(blocks: Iterator[str]) -> Iterator[str]:
    """The same text, whose first block is the same few lines however it arrived."""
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


def _rows(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[LiveRows]:
    blocks = _with_head(_lines(chunks, options.encoding))
    head = next(blocks)
    dialect = sniff(head.replace("\0", ""), options)
    parser = Parser(cut(head, dialect, 0), dialect.names, dialect.preamble, NAME, options)
    before = 0

    def parsed(text: str, before: int) -> Iterator[Rows]:
        """A block with a fault is halved until the rows before the fault are out."""
        try:
            cells = cut(text, dialect, before)
            rows = [parser.rows(cells)] if len(cells) else []
        except InputError:
            if not (middle := text.find("\n", 0, -1) + 1):
                raise
            middle = max(middle, text.rfind("\n", 0, len(text) // 2) + 1)
            yield from parsed(text[:middle], before)
            yield from parsed(text[middle:], before + text.count("\n", 0, middle))
        else:
            yield from rows

    for block in chain([head], blocks):
        yield from (LiveRows(parser, rows) for rows in parsed(block, before))
        before += block.count("\n")
    parser.note_untimed()


def live_rows(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[LiveRows]:
    """The rows of each chunk of bytes, as soon as the layout is known."""
    return tables.named(NAME, _rows(chunks, options))
