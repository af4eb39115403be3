"""Find a public data set in a folder, an archive or the cache, or download it."""

import hashlib
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO
from urllib.parse import unquote

from harhmm._errors import InputError
from harhmm._files import PathLike, cache_folder

MAX_UNPACKED_BYTES = 16 << 30
MAX_MEMBERS = 200_000
_MAX_NESTING = 2  # UCI wraps some archives in another


@dataclass(frozen=True)
class Source:
    """Where a data set is published, and a file pattern that shows that a folder holds it."""

    name: str
    marker: str
    url: str
    sha256: str | None = None


def find(root: Path, pattern: str) -> list[Path]:
    """List the matching files at any depth below `root`, except macOS's metadata files."""
    found = (path for path in root.rglob(pattern) if not path.name.startswith("._"))
    return sorted(path for path in found if path.is_file() and "__MACOSX" not in path.parts)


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


def unpacked(archive: Path) -> Path:
    """Unpack the archive into the cache, once, and return its folder."""
    with archive.open("rb") as file:
        folder = cache_folder() / "unpacked" / hashlib.file_digest(file, "sha256").hexdigest()[:16]
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            _unpack(archive, Path(scratch, "content"), MAX_UNPACKED_BYTES, _MAX_NESTING)
            try:
                Path(scratch, "content").rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another process unpacked it first
                    raise
    return folder


def _unpack(archive: Path, folder: Path, budget: int, depth: int) -> int:
    """Extract the regular files and nested archives, and return the unused budget in bytes."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with _members(archive) as members:
            for count, (name, size, content) in enumerate(members):
                parts = PurePosixPath(name.replace("\\", "/"))
                if parts.is_absolute() or ".." in parts.parts or ":" in name[:2]:
                    raise InputError(f"{archive}: the entry {name!r} points outside the archive")
                budget -= size
                if budget < 0 or count >= MAX_MEMBERS:
                    limit = f"{MAX_UNPACKED_BYTES >> 30} GiB or {MAX_MEMBERS:,} files"
                    raise InputError(f"{archive}: unpacks to more than {limit}")
                (folder / parts).parent.mkdir(parents=True, exist_ok=True)
                with content, (folder / parts).open("wb") as target:
                    shutil.copyfileobj(content, target)
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"{archive}: not a whole zip or tar archive ({cause})") from None
    for inner in find(folder, "*.zip") if depth > 1 else ():
        budget = _unpack(inner, inner.with_suffix(""), budget, depth - 1)
        inner.unlink()
    return budget


@contextmanager
def _members(archive: Path) -> Iterator[Iterator[tuple[str, int, IO[bytes]]]]:
    if zipfile.is_zipfile(archive):
        with zipfile.ZipFile(archive) as zipped:
            files = (entry for entry in zipped.infolist() if not entry.is_dir())
            yield ((entry.filename, entry.file_size, zipped.open(entry)) for entry in files)
    else:
        with tarfile.open(archive) as tarred:  # links and devices are left out
            regular = ((entry, tarred.extractfile(entry)) for entry in tarred if entry.isfile())
            yield ((entry.name, entry.size, content) for entry, content in regular if content)
