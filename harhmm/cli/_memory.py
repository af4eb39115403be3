"""How the commands manage memory. A library should leave its host alone, so only they do."""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names


def keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and touching new pages takes longer than
    the arithmetic on them.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Imports make a million objects that stay, and to go through those again and again, and once
    more at the exit, takes a fifth of a short command's time.
    """
    before = gc.get_threshold()
    gc.set_threshold(50_000, 10, 50)
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)
