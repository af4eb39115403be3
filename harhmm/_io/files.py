"""Write files whole or not at all, and find the user's cache."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from harhmm._errors import InputError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a new file to write; it takes the place of `path` only if the block succeeds."""
    path = Path(path)
    if path.exists() and not path.is_file():
        if path.is_dir():
            raise InputError(f"{path}: is a folder; give the name of a file to write")
        yield path  # a pipe or a device, such as /dev/stdout, must not be replaced
        return
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def refuse_overwriting(outputs: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Raise an `InputError` if an output is one of the inputs, under any name or link."""
    existing = {_identity(path): path for path in outputs if Path(path).is_file()}
    for path in inputs if existing else ():
        if Path(path).is_file() and (output := existing.get(_identity(path))):
            raise InputError(f"{output}: is an input too; write somewhere else")


def _identity(path: PathLike) -> tuple[int, int]:
    status = Path(path).stat()
    return status.st_dev, status.st_ino


def cache_folder() -> Path:
    """Where downloads and features are kept: $HARHMM_CACHE, or the system's place for caches."""
    import pooch

    return Path(os.environ.get("HARHMM_CACHE") or pooch.os_cache("harhmm"))
