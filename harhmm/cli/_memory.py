"""Let the process keep the memory that it has freed."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names


def keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and touching new pages takes longer than
    the arithmetic on them. Only the commands do this: a library should leave its host alone.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
