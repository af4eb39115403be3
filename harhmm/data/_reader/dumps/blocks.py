"""Axivity's and GENEActiv's files: a header, and then self-contained blocks of samples."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array

PART_BYTES = 8 << 20  # a multiple of Axivity's sectors
_CWA_HEADER = 1024
_PAGE = b"Recorded Data"
_PAGE_LINES = 10
_PAGE_DIGITS = 3600


class Part(NamedTuple):
    """Some consecutive samples of a dump."""

    nanoseconds: Array  # [sample], since 1970 on the device's clock
    samples: Array  # [sample, 3 or 6]: acceleration in g, then any rotation in deg/s
    damaged: int  # blocks that could not be read


def decoded(content: bytes, device: str) -> Part:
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
            raise InputError(f"not a whole {device} file ({cause})") from None
    damaged = len(result["warnings"])
    for table in result["timeseries"].values():
        if "acceleration" in table and len(table["datetime"]):
            sensors = [
                table["acceleration"],
                *([table["gyroscope"]] if "gyroscope" in table else []),
            ]
            return Part(table["datetime"], np.hstack(sensors), damaged)
    return Part(np.empty(0, np.int64), np.empty((0, 3), np.float32), damaged)


def axivity(path: Path) -> Iterator[Part]:
    """Decode a `.cwa` file part by part."""
    with path.open("rb") as file:
        header = file.read(_CWA_HEADER)
        while sectors := file.read(PART_BYTES):
            whole = len(sectors) // 512 * 512
            part = decoded(header + sectors[:whole], "Axivity")
            yield part._replace(damaged=part.damaged + (whole < len(sectors)))


def geneactiv(path: Path) -> Iterator[Part]:
    """Decode a `.bin` file part by part."""
    with path.open("rb") as file:
        header, mark, rest = file.read(1 << 16).partition(_PAGE)
        while mark:
            more = file.read(PART_BYTES)
            pages = (rest + more).split(_PAGE)
            rest, mark = (pages.pop(), mark) if more else (b"", b"")
            if len(rest) > PART_BYTES + (1 << 16):
                raise InputError("not a whole GENEActiv file (a page has no end)")
            # actfast counts lines, so a page that lost one would spoil all that follow.
            kept = [page for page in pages if len(page.rstrip().splitlines()) == _PAGE_LINES]
            short = sum(len(page.split()[-1]) < _PAGE_DIGITS for page in kept)
            content = header + b"".join(_PAGE + page.rstrip() + b"\n" for page in kept)
            part = decoded(content, "GENEActiv")
            yield part._replace(damaged=max(part.damaged, short) + len(pages) - len(kept))
