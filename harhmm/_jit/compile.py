"""The decorators that compile and cache every Numba kernel of the package."""

import hashlib
import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No `fastmath`: it assumes that there is no infinity, and -inf is how a path is forbidden.
# No reference counting either: callers allocate, so that kernels need no runtime.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"from (harhmm[\w.]*) import (\([^)]*\)|.*)")


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk if a folder is writable."""
    # Numba's cache notices edits to the kernel's file, but not to the helpers that it inlines.
    function.__qualname__ += "_" + source_digest(Path(inspect.getfile(function)))
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return cast(Callable[..., Any], numba.njit(**_OPTIONS, **options)(function))
    files = compiled._cache._cache_file  # noqa: SLF001
    files.save = partial(_save_by_key, files)
    return cast(Callable[..., Any], compiled)


def _save_by_key(files: Any, key: object, code: object) -> None:
    """Save compiled code in a file that is named after its cache key.

    Numba numbers its files, so two processes that save at once may overwrite each other's code.
    Names from keys need no lock: at worst an index entry is lost, and is compiled again.
    """
    name = files._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))  # noqa: SLF001
    with suppress(OSError):  # on a full disk the kernel still runs, and is compiled again next time
        files._save_data(name, code)  # noqa: SLF001
        files._save_index(files._load_index() | {key: name})  # noqa: SLF001


def cache_is_empty(compiled: Any) -> bool:
    """Say whether a kernel can be cached on disk, and has not been for any types."""
    files = getattr(compiled._cache, "_cache_file", None)  # noqa: SLF001
    return files is not None and not files._load_index()  # noqa: SLF001


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `kernel` whose sums may be reordered and vectorised. Infinities stay valid."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, and inline it into them."""
    decorator = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(_Function, decorator(function))


@cache
def _imported_files(file: Path) -> list[Path]:
    """List the modules of harhmm that a module imports from, without any `__init__.py`."""
    candidates = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        location = _ROOT.joinpath(*module.split("."))
        candidates.append(location.with_suffix(".py"))
        if location.is_dir():
            candidates += [location / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [candidate for candidate in candidates if candidate.is_file()]


@cache
def source_digest(file: Path) -> str:
    """Hash a module together with those that it imports from, directly or through others."""
    found, waiting = set(), [file]
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += _imported_files(module)
    sources = b"".join(module.read_bytes() for module in sorted(found))
    return hashlib.sha256(sources).hexdigest()[:8]
