"""The decorators that compile and cache every Numba kernel of the package."""

import hashlib
import inspect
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
_VECTORS = Path(__file__).parent / "_vectors"


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache it on disk if a folder is writable."""
    # Numba's cache notices edits to the kernel's file, but not to the helpers that it inlines.
    function.__qualname__ += "_" + source_digest(Path(inspect.getfile(function)).parent)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return cast(Callable[..., Any], numba.njit(**_OPTIONS, **options)(function))
    files = compiled._cache._cache_file
    files.save = partial(_save_by_key, files)
    return cast(Callable[..., Any], compiled)


def _save_by_key(files: Any, key: object, code: object) -> None:
    """Save compiled code in a file that is named after its cache key.

    Numba numbers its files, so two processes that save at once may overwrite each other's code.
    Names from keys need no lock: at worst an index entry is lost, and is compiled again.
    """
    name = files._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))
    with suppress(OSError):  # on a full disk the kernel still runs, and is compiled again next time
        files._save_data(name, code)
        files._save_index(files._load_index() | {key: name})


def cache_is_empty(compiled: Any) -> bool:
    """Say whether a kernel can be cached on disk, and has not been for any types."""
    files = getattr(compiled._cache, "_cache_file", None)
    return files is not None and not files._load_index()


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `kernel` whose sums may be reordered and vectorised. Infinities stay valid."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, and inline it into them."""
    decorator = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(_Function, decorator(function))


@cache
def source_digest(folder: Path) -> str:
    """Hash the modules of a folder, of private packages in or around it, and of `_vectors`."""
    enclosing = folder.parent.glob("*.py") if folder.parent.name.startswith("_") else ()
    paths = [*folder.glob("*.py"), *folder.glob("_[a-z]*/*.py"), *enclosing, *_VECTORS.glob("*.py")]
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return hashlib.sha256(sources).hexdigest()[:8]
