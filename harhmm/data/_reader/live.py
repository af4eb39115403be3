"""Read a table whose lines are still arriving."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain

from harhmm._options import ReadOptions
from harhmm.data._reader import source, tables
from harhmm.data._reader.parser import Parser, Rows
from harhmm.errors import InputError

_NUMBER = re.compile(r"(?:^|[,;|\s])\W?-?\d[\d.]*(?:[eE][-+]?\d+)?\W?(?=[,;|\s]|$)")
NAME = "standard input"
_HEAD_ROWS = 24  # lines of numbers from which the layout is learned


def _lines(chunks: Iterator[bytes], encoding: str | None) -> Iterator[str]:
    """Blocks of whole lines, and then what is left."""
    start = b""
    for chunk in chunks:
        if len(start := start + chunk) >= 64:
            break
    name, errors = source.decoding(start[:64], encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(name)(errors), translate=True)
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


def _rows(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[tuple[Parser, Rows]]:
    table, parser = tables.text_table(_with_head(_lines(chunks, options.encoding)), options), None
    for cells in filter(len, table.blocks):
        parser = parser or Parser(cells, table.names, table.preamble, NAME, options)
        yield parser, parser.rows(cells)


def live_rows(chunks: Iterator[bytes], options: ReadOptions) -> Iterator[tuple[Parser, Rows]]:
    """The rows of each chunk of bytes, as soon as the layout is known."""
    return tables.named(NAME, _rows(chunks, options))
