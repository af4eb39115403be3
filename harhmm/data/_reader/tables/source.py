"""Open a file as text in its encoding, as Arrow's batches, or as the sheets of a workbook."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime, time
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from harhmm._errors import InputError
from harhmm.data._reader import limits

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_WORD_END = re.compile(rb"[A-Za-z\x80-\xff]+\Z")
_FOREIGN_WORD = re.compile(rb"(?<![A-Za-z])[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")
_UTF8 = re.compile(rb"[\xc2-\xf4][\x80-\xbf]")
_SAMPLE_BYTES = 1 << 16
# What Windows-1252 makes of other code pages: runs of accents, signs in the middle of words, and
# letters that Western languages hardly use, or only at the end of a word.
_SYMBOLS = bytes([*range(0x81, 0x8A), 0x8B, 0x98, 0x9B, 0xA4, 0xA5, 0xA6, 0xA8, 0xAC, 0xAF, 0xB8])
_UNLIKELY = _SYMBOLS.decode("cp1252", "replace") + "¹¼¾ýþð"
_MOJIBAKE = re.compile(
    rf"[À-ÖØ-öø-ÿ]{{3}}|^(?!éé)[^\0-\x7f°µ²³±·]{{2,}}$|[{_UNLIKELY}£ÝÞÐ]\w|\w[{_UNLIKELY}¿¡]|"
    r"[ìòù][a-z]|[a-z]³[a-z]|õ(?!e)|º[a-z]{2}"
)
MAX_LINE_CHARS = 1 << 20
MAX_TEXT_CHARS = 64 << 30
MAX_SHEET_BYTES = 2 << 30
_MAX_SHEET_ROWS = 1 << 20  # as in Excel
_ORDINARY_EXPANSION = 50
_FIRST_BLOCK, _BLOCK = 1 << 18, 1 << 24
MAX_WHOLE_CHARS = 1 << 30  # of JSON and of labels, which are not read in blocks
# openpyxl's warnings about parts of a workbook that hold no cells.
_ABOUT_APPEARANCE = "Workbook contains no (stylesheet|default style)|.* extension is not supported"


@lru_cache(1024)
def _is_western(word: bytes) -> bool:
    return not _MOJIBAKE.search(word.decode("cp1252", "replace"))


def _guess_encoding(text: bytes) -> str | None:
    from charset_normalizer import from_bytes

    words = dict.fromkeys(word for word in _WORD.findall(text) if not word.isascii())
    best = from_bytes(b" ".join(list(words) * 8), cp_exclusion=["cp1252"]).best()
    return None if best is None else best.encoding


def _decode_as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not UTF-8 as Windows-1252, if that gives Western words.

    A few labels are too little text to tell other code pages apart, so those are refused.
    """
    assert isinstance(error, UnicodeDecodeError)
    data = bytes(error.object)
    # One call decodes up to where UTF-8 may resume, since a call for each byte is slow.
    resumes = _UTF8.search(data, error.end)
    end = resumes.start() if resumes else max(error.end, len(data) - 40)
    before = _WORD_END.search(data[max(0, error.start - 40) : error.start])
    after = _WORD.match(data, end, end + 40)
    text = (before[0] if before else b"") + data[error.start : end] + (after[0] if after else b"")
    for word in dict.fromkeys(_FOREIGN_WORD.findall(text)):
        if not _is_western(word):
            guess = _guess_encoding(data[max(0, error.start - 40) : error.start + _SAMPLE_BYTES])
            raise InputError(
                f"{word[:20]!r} is neither UTF-8 nor Western text; give the option encoding"
                + (f" (perhaps {guess})" if guess else "")
            )
    warnings.warn(
        "text that is not UTF-8 was read as Windows-1252; the option encoding changes that",
        stacklevel=1,
    )
    return data[error.start : end].decode("cp1252", "replace"), end


codecs.register_error("harhmm.windows", _decode_as_cp1252)


def decoding(head: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the encoding and the error handler for a text that starts with `head`."""
    for bom, declared in _BOMS:
        if head.startswith(bom):
            if encoding and not codecs.lookup(encoding).name.startswith(
                declared.removesuffix("-sig")
            ):
                warnings.warn(f"is marked as {declared}, and cannot be {encoding}", stacklevel=1)
            return declared, "harhmm.windows" if declared == "utf-8-sig" else "strict"
    if encoding:
        return encoding, "strict"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > 0.35 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le", "strict"
    if sum(byte < 9 or 14 <= byte < 26 for byte in head.replace(b"\0", b"")) > 0.02 * len(head):
        raise InputError(
            "not a text, Parquet or xlsx file, nor a dump of a known device; export the recording "
            "as CSV"
        )
    return "utf-8", "harhmm.windows"


@dataclass(frozen=True)
class File:
    """A file, with as much of its content as tells its format.

    Attributes:
        head: its first 512 bytes, unpacked if it `is_gzipped`.
        members: the names in it, if it is a zip archive, as workbooks and some dumps are.
        in_folder: whether it was found in a folder, and so may be about anything but samples.
    """

    path: Path
    head: bytes
    is_gzipped: bool
    members: frozenset[str] | None
    in_folder: bool

    @classmethod
    def at(cls, path: Path, in_folder: bool = False) -> "File":
        """Look into the file at `path`."""
        try:
            with gzip.open(path) if (gzipped := _is_gzip(path)) else path.open("rb") as file:
                head = file.read(512)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"not a whole gzip file ({error})") from None
        is_zip = head.startswith(b"PK\x03\x04") and not gzipped
        return cls(path, head, gzipped, _members(path) if is_zip else None, in_folder)

    def starts_with(self, pattern: str) -> bool:
        """Whether its text, in any common encoding, starts with this regular expression."""
        return bool(re.match(pattern, _as_ascii(self.head)))

    def start(self, size: int) -> str:
        """Read the ASCII characters among its first bytes, in any common encoding."""
        with (
            suppress(EOFError, zlib.error, gzip.BadGzipFile),  # it is reported when it is read
            gzip.open(self.path) if self.is_gzipped else self.path.open("rb") as file,
        ):
            return _as_ascii(file.read(size))
        return ""

    def text(self, encoding: str | None) -> str:
        """Read it whole, unpacked and decoded. Without an `encoding`, its bytes tell which."""
        return whole_text(self.path, encoding)

    def holds(self, *names: str) -> bool:
        """Whether it is a zip archive with any of these members."""
        return not (self.members or frozenset()).isdisjoint(names)


def _as_ascii(text: bytes) -> str:
    return text.replace(b"\0", b"").decode("ascii", "ignore")


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _members(path: Path) -> frozenset[str]:
    try:
        with limits.opened_zip(path) as archive:
            return frozenset(archive.namelist())
    except zipfile.BadZipFile:
        raise InputError("not a whole zip, xlsx or gt3x file") from None


def whole_text(path: Path, encoding: str | None) -> str:
    """Read a text at once, for formats that cannot be read in blocks."""
    if path.stat().st_size > MAX_WHOLE_CHARS:
        raise InputError(f"is larger than {MAX_WHOLE_CHARS >> 30} GiB; write samples as CSV")
    with _opened(path, encoding) as (text, _):
        if _is_gzip(path):
            limits.check_gzip(path, limits.MAX_WHOLE_EXPANSION, MAX_WHOLE_CHARS)
        content = text.read()
    lines = content.count("\n")
    limits.Filler().count(lines, 0, (len(content) - lines) // 10, 0)
    return content


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[tuple[IO[str], IO[bytes]]]:
    """Open the text, and the file that it is decoded, and perhaps unpacked, from."""
    try:
        with path.open("rb") as file, gzip.open(file) if _is_gzip(path) else file as raw:
            name, errors = decoding(raw.read(4096), encoding)
            raw.seek(0)
            yield io.TextIOWrapper(raw, name, errors), file
    except UnicodeError as error:
        raise InputError(f"cannot be decoded ({error}); give the option encoding") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"not a whole gzip file ({error})") from None


def text_blocks(path: Path, encoding: str | None) -> Iterator[str]:
    """Yield blocks of complete lines. Only the last may lack its line end."""
    if (packed := path.stat().st_size) > MAX_TEXT_CHARS:
        raise InputError(f"is larger than {MAX_TEXT_CHARS >> 30} GiB; split it")
    size, total, position, unmeasured = _FIRST_BLOCK, 0, 0, _is_gzip(path)
    with _opened(path, encoding) as (text, file):
        while block := text.read(size):
            if unmeasured and len(block) > _ORDINARY_EXPANSION * (file.tell() - position):
                limits.check_gzip(path, limits.MAX_EXPANSION, MAX_TEXT_CHARS)
                unmeasured = False
            rest = "" if block.endswith("\n") else text.readline(MAX_LINE_CHARS)
            if len(rest) == MAX_LINE_CHARS:
                raise InputError(f"has a line of more than {MAX_LINE_CHARS:,} characters")
            size, total, position = _BLOCK, total + len(block) + len(rest), file.tell()
            limits.check_unpacked(total, packed, limits.MAX_EXPANSION, MAX_TEXT_CHARS)
            yield block + rest


def parquet_batches(path: Path) -> Iterator[Any]:
    """Yield the file's Arrow record batches."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(path)
        rows, columns = file.metadata.num_rows, len(file.schema_arrow)
        limits.check_columns(columns)
        size = path.stat().st_size
        limits.check_unpacked(rows * columns, size, limits.MAX_EXPANSION, MAX_TEXT_CHARS)
        yield from file.iter_batches(1 << 18)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"not a whole Parquet file ({str(error).splitlines()[0]})") from None


def sheets(path: Path) -> list[tuple[str, str]]:
    """Return the name of each non-empty sheet, and its cells as tab-separated text."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    limits.check_unpacked(size, path.stat().st_size, limits.MAX_WHOLE_EXPANSION, MAX_SHEET_BYTES)
    found = []
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", _ABOUT_APPEARANCE)
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                text = io.StringIO()
                rows = _sheet_rows(sheet)
                csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
                found.append((sheet.title, text.getvalue()))
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"not a whole xlsx file ({error})") from None
    return [(title, text) for title, text in found if text.strip()]


def _sheet_rows(sheet: Any) -> Iterator[Iterator[str]]:
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MAX_SHEET_ROWS:
            raise InputError(f"has a sheet of more than {_MAX_SHEET_ROWS:,} rows")
        if (beyond := row[limits.MAX_COLUMNS :]).count(None) < len(beyond):
            limits.check_columns(len(row))
        yield map(_cell_text, row[: limits.MAX_COLUMNS])


def _cell_text(value: object) -> str:
    if isinstance(value, datetime | time):
        return value.isoformat()
    return "" if value is None else " ".join(str(value).split())
