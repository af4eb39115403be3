"""How every Numba kernel of the package is compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No `fastmath`: it assumes that there is no infinity, and -inf is how a path is forbidden.
# No reference counting either: callers allocate, so that kernels need no runtime.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_VECTORS = Path(__file__).parent / "_vectors"


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep it on disk where a folder is writable."""
    # Numba notices an edit to the kernel's own file alone, not to the helpers that it inlines.
    function.__qualname__ += "_" + source_digest(Path(inspect.getfile(function)).parent)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:
        return cast(Callable[..., Any], numba.njit(**_OPTIONS, **options)(function))
    files = compiled._cache._cache_file
    files.save = partial(_save_by_key, files)
    compiled._cache.load_overload = partial(_load_alone, compiled._cache)
    return cast(Callable[..., Any], compiled)


def _load_alone(stored: Any, signature: object, context: Any) -> Any:
    """Numba would first import all that it needs to compile, which takes a third of a second."""
    rtsys.initialize(context)
    with stored._guard_against_spurious_io_errors():
        return stored._load_overload(signature, context)


def _save_by_key(files: Any, key: object, code: object) -> None:
    """Numba numbers its files, so two processes that save at once may each take the same one.

    Named after their key, they need no lock: at worst an entry is lost, and compiled again.
    """
    name = files._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:15], 16))
    files._save_data(name, code)
    files._save_index(files._load_index() | {key: name})


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose sums may be reordered, so that they run in vectors. Infinities stay."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz"})


def helper(function: _Function) -> _Function:
    """Compile a function that only kernels call, into its callers."""
    compile_it = numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
    return cast(_Function, compile_it(function))


@cache
def source_digest(folder: Path) -> str:
    """Changes with any module of the folder, a private package in or around it, or `_vectors`."""
    private = folder.parent.glob("*.py") if folder.parent.name.startswith("_") else ()
    paths = [*folder.glob("*.py"), *folder.glob("_[a-z]*/*.py"), *private, *_VECTORS.glob("*.py")]
    sources = b"".join(path.read_bytes() for path in sorted(paths))
    return hashlib.sha256(sources).hexdigest()[:8]
