"""The limits on what a file may hold, and checks that refuse it before the work is done."""

import gzip
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path

from harhmm._errors import InputError

MAX_COLUMNS = 4096
MAX_MEMBERS = 200_000
MAX_EXPANSION = 600  # an idle sensor's file compresses about 400-fold
MAX_WHOLE_EXPANSION = 100  # of the formats that are held in memory
_SLACK = 64 << 20
_MAX_DEFLATION = 1032  # no gzip file unpacks to more than this many times its size
_MAX_EMPTY_LINES = 2_000_000  # a spreadsheet may save a million empty rows
_MAX_DIRECTORY_BYTES = 64 << 20


def check_columns(count: int) -> None:
    """Refuse a table with too many columns."""
    if count > MAX_COLUMNS:
        raise InputError(f"has more than {MAX_COLUMNS:,} columns")


def check_unpacked(unpacked: int, packed: int, expansion: int, most: int) -> None:
    """Refuse a file of `packed` bytes that unpacks to too many times that, or to over `most`."""
    if unpacked > min(most, _SLACK + expansion * packed):
        raise InputError(f"unpacks to more than {expansion} times its size, or {most >> 30} GiB")


def check_gzip(path: Path, expansion: int, most: int) -> None:
    """Measure a gzip file by unpacking it, which is far quicker than parsing it.

    The limit also holds for each stretch of the file, so a large one need not be read to its end.
    """
    size, total, excess, position = path.stat().st_size, 0, 0, 0
    if _MAX_DEFLATION * size <= min(most, _SLACK + expansion * size):
        return
    with path.open("rb") as file, gzip.open(file) as unpacking:
        while count := len(unpacking.read(1 << 20)):
            total += count
            excess = max(0, excess + count - expansion * (file.tell() - position))
            position = file.tell()
            check_unpacked(total, size, expansion, most)
            check_unpacked(excess // 4, 0, expansion, most)


def opened_zip(path: Path) -> zipfile.ZipFile:
    """Open a zip archive, unless its last record shows a list of files that is too long to read."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 70_000))
        tail = file.read()
    count = size = 0
    for magic, layout in ((b"PK\x05\x06", "<10xHI"), (b"PK\x06\x06", "<32xQQ")):  # then zip64's
        start = tail.rfind(magic)
        if 0 <= start <= len(tail) - struct.calcsize(layout):
            count, size = struct.unpack_from(layout, tail, start)
        if count < 0xFFFF and size < 0xFFFFFFFF:
            break
    check_members(MAX_MEMBERS + 1 if size > _MAX_DIRECTORY_BYTES else count)
    return zipfile.ZipFile(path)


def check_members(count: int) -> None:
    """Refuse an archive with too many files."""
    if count > MAX_MEMBERS:
        raise InputError(f"unpacks to more than {MAX_MEMBERS:,} files")


@dataclass
class Filler:
    """Counts a text's empty lines and comments, beyond ten times as much as its rows."""

    lines: int = 0
    chars: int = 0

    def count(self, lines: int, chars: int, rows: int, row_chars: int) -> None:
        """Add a block of text, and the rows in it. Refuse a text that holds little but filler."""
        self.lines = max(0, self.lines + lines - 10 * rows)
        self.chars = max(0, self.chars + chars - 10 * row_chars)
        if self.lines > _MAX_EMPTY_LINES or self.chars > _SLACK:
            raise InputError(
                f"has more than {_MAX_EMPTY_LINES:,} lines, or {_SLACK >> 20} MiB, of empty lines "
                "and comments; remove them"
            )
