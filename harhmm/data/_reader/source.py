"""Open a file, whatever its name says, as blocks of text or as typed tables."""

import codecs
import csv
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path
from typing import IO, Any

from harhmm._errors import InputError

MOST_LINE_CHARS = 1 << 20
MOST_TEXT_CHARS = 64 << 30
MOST_EXPANSION = 600  # an idle sensor's file packs about 400 times
MOST_SHEET_BYTES = 2 << 30
_FIRST_BLOCK, _BLOCK = 1 << 18, 1 << 24
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8 are most often a unit's or a label's letters in Windows-1252."""
    assert isinstance(error, UnicodeDecodeError)
    warnings.warn(
        "text that is not UTF-8 was read as Windows-1252; the option encoding changes that",
        stacklevel=1,
    )
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("harhmm.windows", _as_windows)


def decoding(head: bytes, encoding: str | None) -> tuple[str, str]:
    """The encoding and error handler for text that starts with `head`."""
    for mark, marked in _MARKS:
        if head.startswith(mark):
            return marked, "harhmm.windows" if marked == "utf-8-sig" else "strict"
    if encoding:
        return encoding, "strict"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > 0.35 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if sum(byte < 9 or 14 <= byte < 26 for byte in head.replace(b"\0", b"")) > 0.02 * len(head):
        raise InputError("not a text, Parquet or xlsx file; export the recording as CSV")
    return "utf-8", "harhmm.windows"


def kind_of(path: Path) -> str:
    """By content: "text", "gzip", "parquet", "xlsx" or "zip"."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PK\x03\x04":
        try:
            with zipfile.ZipFile(path) as archive:
                return "xlsx" if "xl/workbook.xml" in archive.namelist() else "zip"
        except zipfile.BadZipFile:
            raise InputError("not a whole zip or xlsx file") from None
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError("an old Excel file; save it as xlsx or CSV")
    return "parquet" if magic == b"PAR1" else "gzip" if magic[:2] == b"\x1f\x8b" else "text"


def text_blocks(path: Path, packed: bool, encoding: str | None) -> Iterator[str]:
    """Whole lines at a time; only the last block may lack its line end."""
    room = min(MOST_TEXT_CHARS, (64 << 20) + MOST_EXPANSION * path.stat().st_size)
    try:
        with gzip.open(path) if packed else path.open("rb") as raw:
            name, errors = decoding(raw.read(4096), encoding)
            raw.seek(0)
            yield from _blocks(io.TextIOWrapper(raw, name, errors), room)
    except UnicodeError as error:
        raise InputError(f"cannot be decoded ({error}); give the option encoding") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"not a whole gzip file ({error})") from None


def _blocks(text: IO[str], room: int) -> Iterator[str]:
    size = _FIRST_BLOCK
    while block := text.read(size):
        rest = "" if block.endswith("\n") else text.readline(MOST_LINE_CHARS)
        room, size = room - len(block) - len(rest), _BLOCK
        if len(rest) == MOST_LINE_CHARS:
            raise InputError(f"has a line of more than {MOST_LINE_CHARS:,} characters")
        if room < 0:
            limit = f"{MOST_EXPANSION} times its size, or {MOST_TEXT_CHARS >> 30} GiB"
            raise InputError(f"unpacks to more than {limit}")
        yield block + rest


def parquet_batches(path: Path) -> Iterator[Any]:
    """Arrow record batches."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        yield from parquet.ParquetFile(path).iter_batches(1 << 18)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a whole Parquet file ({str(error).splitlines()[0]})") from None


def sheets(path: Path) -> list[tuple[str, str]]:
    """The name of each sheet that is not empty, and its cells as tab-separated text."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    if size > min(MOST_SHEET_BYTES, (64 << 20) + 100 * path.stat().st_size):
        raise InputError(
            f"unpacks to more than 100 times its size, or {MOST_SHEET_BYTES >> 30} GiB"
        )
    found = []
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                rows = (map(_cell_text, row) for row in sheet.iter_rows(values_only=True))
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
                found.append((sheet.title, text.getvalue()))
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"not a whole xlsx file ({error})") from None
    return [(title, text) for title, text in found if text.strip()]


def _cell_text(value: object) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
