"""The formats of samples. A new one is a module with a function `read`, and a row of `FORMATS`."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.formats import actigraph, axivity, documents, geneactiv, serial
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Table

TEXT_OPTIONS = ("encoding", "separator", "decimal", "skip_rows")
TABLE_OPTIONS = ("columns", "time_unit", "date_order", "sensor_codes")
_JSON = r'\s*(\{\s*["}]|\[\s*(\{\s*["}]|\[\s*[-\d"]|\]\s*$))'
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old Excel file",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"SQLite format": "an SQLite database",
    rb"ARROW1": "a Feather file",
    rb"Obj\x01": "an Avro file",
    rb".{8}\.FIT": "a FIT file",
    rb"0 {7}.{160}\d\d\.\d\d\.\d{4}\.": "an EDF file",
    rb"RIFF": "a WAV file",
    rb"%PDF": "a PDF",
    rb"\xfd7zXZ|BZh\d1AY|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": "an archive, but no zip",
}


class Format(NamedTuple):
    """A kind of file.

    Attributes:
        suffixes: of the files that are tried in a folder. A binary format is found under any name.
        detect: whether a file has this format, by its content.
        read: returns the file's table, or else its recordings, which may come in pieces.
        options: those of `TEXT_OPTIONS` and `TABLE_OPTIONS` that apply. The others get a note.
    """

    name: str
    suffixes: tuple[str, ...]
    detect: Callable[[File], bool]
    read: Callable[[File, ReadOptions], Table | Iterable[Draft]]
    options: tuple[str, ...] = ()

    @property
    def is_text(self) -> bool:
        """Whether its files have an encoding. Only those may be gzipped."""
        return "encoding" in self.options


FORMATS = [
    Format("cwa", ("cwa",), lambda file: file.head.startswith(b"MD\xfc\x03"), axivity.read),
    Format("geneactiv", (), lambda file: file.starts_with(r"Device Identity\s"), geneactiv.read),
    Format(
        "gt3x", ("gt3x",),
        lambda file: file.holds("info.txt") and file.holds("log.bin", "activity.bin"),
        actigraph.read,
    ),
    Format(
        "xlsx", ("xlsx",), lambda file: file.holds("xl/workbook.xml"), documents.read_workbook,
        ("decimal", "skip_rows", *TABLE_OPTIONS),
    ),
    Format("zip", (), lambda file: file.members is not None, documents.refuse_archive),
    Format(
        "parquet", ("parquet", "pq"), lambda file: file.head.startswith(b"PAR1"),
        documents.read_parquet, TABLE_OPTIONS,
    ),
    Format(
        "json", ("json", "jsonl", "ndjson"), lambda file: file.starts_with(_JSON),
        documents.read_json, ("encoding", *TABLE_OPTIONS),
    ),
    Format(
        "xml", ("eaf",), lambda file: file.starts_with(r"\s*<(\?xml|ANNOTATION_DOCUMENT)"),
        documents.refuse_xml, ("encoding",),
    ),
    Format(
        "name=value", (), serial.has_named_values, serial.read_named_values,
        ("encoding", *TABLE_OPTIONS),
    ),
    Format(
        "serial monitor", (), serial.has_arrows, serial.read_after_arrows,
        TEXT_OPTIONS + TABLE_OPTIONS,
    ),
    Format(
        "text", ("csv", "tsv", "txt", "dat", "log", "gz"), lambda _: True, documents.read_text,
        TEXT_OPTIONS + TABLE_OPTIONS,
    ),
]  # fmt: skip


def format_of(file: File) -> Format:
    """Return the first format that fits. One that is known, but not read, is refused by name."""
    found = next(row for row in FORMATS if row.detect(file))
    if file.is_gzipped and not found.is_text:
        raise InputError(f"a gzipped {found.name} file; unpack it first")
    for magic, name in _UNSUPPORTED.items():
        if found.name == "text" and re.match(magic, file.head, re.DOTALL):
            raise InputError(f"{name}, which is not read; export the recording as CSV")
    return found
