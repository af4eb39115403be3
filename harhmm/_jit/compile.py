"""The decorators that compile and cache every Numba kernel of the package."""

import gc
import hashlib
import inspect
import logging
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import numba
from numba.core import event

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
    compiled._compile_for_args = partial(_without_collection, compiled._compile_for_args)  # noqa: SLF001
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


def _without_collection(compile_for: Callable[..., Any], *arguments: Any) -> Any:
    """Numba's many small objects set off the collector, which then searches all of torch's."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return compile_for(*arguments)
    finally:
        if was_enabled:
            gc.enable()


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once that one of its `kernels` is being compiled, and was not found in the cache."""

    kernels: ClassVar[list[Any]] = []
    has_spoken = False

    def on_start(self, begun: Any) -> None:
        if not self.has_spoken and begun.data["dispatcher"] in self.kernels:
            self.has_spoken = True
            logging.getLogger("harhmm").warning(
                "harhmm compiles kernels for large data, which takes some seconds; they are cached"
            )

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def long_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `kernel` that takes seconds to compile, and tell the user when that begins."""
    _Announcer.kernels.append(compiled := kernel(function))
    return compiled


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
