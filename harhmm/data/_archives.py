"""Find a public data set in a folder, an archive or the cache, or download it."""

import hashlib
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO
from urllib.parse import unquote

from harhmm._errors import InputError
from harhmm._io.files import PathLike, cache_folder
from harhmm.data._reader import limits

MAX_UNPACKED_BYTES = 16 << 30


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
            _unpack(archive, Path(scratch, "content"))
            try:
                Path(scratch, "content").rename(folder)
            except OSError:
                if not folder.exists():  # otherwise another process unpacked it first
                    raise
    return folder


def _unpack(archive: Path, folder: Path) -> None:
    """Extract the regular files, and those of the zips among them, as UCI wraps some in another.

    Only the inner zips are written before all the sizes have been added up and checked.
    """
    packed, size, count = archive.stat().st_size, 0, 0

    def listed(file: Path) -> list[str]:
        nonlocal size, count
        names = []
        with _members(file) as members:
            for name, member_size, _ in members:
                parts = _relative(name)
                if parts.is_absolute() or ".." in parts.parts or ":" in name[:2]:
                    raise InputError(f"the entry {name!r} points outside the archive")
                size, count = size + member_size, count + 1
                limits.check_unpacked(size, packed, limits.MAX_EXPANSION, MAX_UNPACKED_BYTES)
                limits.check_members(count)
                names.append(name)
        return names

    folder.mkdir(parents=True)
    try:
        names = set(listed(archive))
        zips = {name for name in names if name.endswith(".zip")}
        _extract(archive, zips, folder)
        inner = {file: set(listed(file)) for file in find(folder, "*.zip")}
        _extract(archive, names - zips, folder)
        for file, inner_names in inner.items():
            _extract(file, inner_names, file.with_suffix(""))
            file.unlink()
    except InputError as error:
        raise InputError(f"{archive}: {error}") from None
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, zlib.error, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(":")
        raise InputError(f"{archive}: not a whole zip or tar archive ({cause})") from None
    except OSError as error:
        raise InputError(f"{archive}: cannot be unpacked ({error.strerror or error})") from None


def _relative(name: str) -> PurePosixPath:
    return PurePosixPath(name.replace("\\", "/"))


def _extract(archive: Path, names: set[str], folder: Path) -> None:
    with _members(archive) as members:
        for name, _, opened in members if names else ():
            if name in names and (content := opened()):
                (target := folder / _relative(name)).parent.mkdir(parents=True, exist_ok=True)
                with content, target.open("wb") as file:
                    shutil.copyfileobj(content, file)


@contextmanager
def _members(archive: Path) -> Iterator[Iterator[tuple[str, int, Callable[[], IO[bytes] | None]]]]:
    if zipfile.is_zipfile(archive):
        with limits.opened_zip(archive) as zipped:
            files = (entry for entry in zipped.infolist() if not entry.is_dir())
            yield (
                (entry.filename, entry.file_size, partial(zipped.open, entry)) for entry in files
            )
    else:
        with tarfile.open(archive) as tarred:  # links and devices are left out
            regular = (entry for entry in tarred if entry.isfile())
            yield ((e.name, e.size, partial(tarred.extractfile, e)) for e in regular)
