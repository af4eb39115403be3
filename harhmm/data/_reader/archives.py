"""Unpack a zip or tar archive into the cache, within limits."""

import hashlib
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from harhmm._errors import InputError
from harhmm._io.files import PathLike, cache_folder
from harhmm.data._reader import limits

MAX_UNPACKED_BYTES = 16 << 30
_ARCHIVES: dict[Path, Path] = {}  # by the folder that each was last unpacked to


def find(root: Path, pattern: str) -> list[Path]:
    """List the matching files at any depth below `root`, except macOS's metadata files."""
    found = (path for path in root.rglob(pattern) if not path.name.startswith("._"))
    return sorted(path for path in found if path.is_file() and "__MACOSX" not in path.parts)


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
    _ARCHIVES[folder] = archive
    return folder


def shown(file: PathLike) -> str:
    """Name a file for a message: if it was unpacked, by its place in the archive."""
    folder = next((folder for folder in Path(file).parents if folder in _ARCHIVES), None)
    return str(file if folder is None else _ARCHIVES[folder] / Path(file).relative_to(folder))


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
