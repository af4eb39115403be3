"""Find the files of a public data set, or download them, and read those of plain numbers."""

import tarfile
import zipfile
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import csv

from harhmm._errors import InputError
from harhmm._io.files import PathLike, cache_folder
from harhmm._types import Array
from harhmm.data._reader.archives import find, unpacked

_MIN_BYTES = 1 << 17  # below this, Arrow is not worth starting


@dataclass(frozen=True)
class Source:
    """Where a data set is published, and a file pattern that shows that a folder holds it."""

    name: str
    marker: str
    url: str
    sha256: str | None = None


def locate(source: Source, path: PathLike | None) -> Path:
    """Return a folder that holds the data set, downloading and unpacking it if needed."""
    given = _download(source) if path is None else Path(path).expanduser()
    if not given.exists():
        raise InputError(f"{given}: no such file or folder")
    if given.is_file() and given.match(source.marker):
        return given.parent
    if (given / source.name).is_dir():  # a folder of data sets
        given = given / source.name
    root = unpacked(given) if given.is_file() else given
    if not find(root, source.marker):
        raise InputError(f"{given}: holds no {source.marker}, so it is not the {source.name} data")
    return root


def _download(source: Source) -> Path:
    import pooch

    target = cache_folder() / "downloads" / unquote(source.url.rpartition("/")[2])
    if target.exists() and source.sha256 in (None, pooch.file_hash(str(target))):
        return target
    pooch.get_logger().setLevel("WARNING")
    try:
        downloader = pooch.HTTPDownloader(timeout=(4, 60))
        pooch.retrieve(source.url, source.sha256, target.name, target.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "hash" in str(error) else type(error).__name__
        raise InputError(
            f"could not download {source.name} ({cause}). Fetch {source.url} and save it as "
            f"{target}, or pass data.path=FILE_OR_FOLDER"
        ) from None
    if not (zipfile.is_zipfile(target) or tarfile.is_tarfile(target)):
        target.unlink()  # a login page, say, which would otherwise stay cached
        raise InputError(
            f"{source.url} did not return an archive; fetch it and save it as {target}"
        )
    return target


def read_numeric_table(path: Path, columns: int, separator: str) -> Array | None:
    """Read [row, column] in float64; None if the file is small or is not such a table."""
    names = list(map(str, range(columns)))
    try:
        if path.stat().st_size < _MIN_BYTES:
            return None
        table = csv.read_csv(
            path,
            csv.ReadOptions(column_names=names, block_size=1 << 18),
            csv.ParseOptions(delimiter=separator, quote_char=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.float64()), null_values=[]),
        )
    except (pa.ArrowException, OSError):
        return None
    return np.column_stack([column.to_numpy() for column in table.columns]) if len(table) else None
