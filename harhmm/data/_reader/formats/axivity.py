"""Axivity's `.cwa`: a header, and then self-contained sectors of samples, which actfast decodes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.formats import dumps
from harhmm.data._reader.formats.dumps import Part
from harhmm.data._reader.tables.source import File

_HEADER_BYTES, _SECTOR_BYTES = 1024, 512


def _decoded(content: bytes) -> Part:
    """Decode the content of a file with actfast, which reads only from disk."""
    import actfast

    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "part")).write_bytes(content)
        try:
            result = actfast.read(file, lenient=True)
        except BaseException as error:  # a panic in Rust is no Exception
            if isinstance(error, KeyboardInterrupt | SystemExit):
                raise
            cause = str(error).partition("\n")[0][:100]
            raise InputError(f"not a whole Axivity file ({cause})") from None
    damaged = len(result["warnings"])
    for table in result["timeseries"].values():
        if "acceleration" in table and len(table["datetime"]):
            sensors = [
                table["acceleration"],
                *([table["gyroscope"]] if "gyroscope" in table else []),
            ]
            return Part(table["datetime"], np.hstack(sensors), damaged)
    return Part(np.empty(0, np.int64), np.empty((0, 3), np.float32), damaged)


def _parts(path: Path) -> Iterator[Part]:
    """Decode a `.cwa` file part by part."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        while sectors := file.read(dumps.PART_BYTES):
            whole = len(sectors) // _SECTOR_BYTES * _SECTOR_BYTES
            part = _decoded(header + sectors[:whole])
            yield part if whole == len(sectors) else part._replace(damaged=part.damaged + 1)


def read(file: File, _: ReadOptions) -> Iterator[Draft]:
    """Read the recording in pieces."""
    return dumps.drafts(_parts(file.path), str(file.path))
