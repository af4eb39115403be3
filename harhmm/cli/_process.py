"""The process of a command: its standard error, its standard input and its memory."""

import ctypes
import os
import platform
import select
import signal
import sys
from collections.abc import Iterator

from harhmm._errors import UnreadableFilesError, printable

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names


def report(kind: str, message: object) -> None:
    """Print one line on standard error, and one more for each unreadable file in a list of them."""
    lines = (
        str(message).split("\n") if isinstance(message, UnreadableFilesError) else [str(message)]
    )
    print(f"{kind}: " + "\n".join(map(printable, lines)), file=sys.stderr)


def _is_ready() -> bool:
    """Poll for input briefly. A signal may land on another thread, and not end a blocking read."""
    try:
        return bool(select.select([sys.stdin.buffer], [], [], 0.1)[0])
    except (OSError, ValueError, TypeError):  # on Windows, or with no file behind it
        return True


def arriving() -> Iterator[bytes]:
    """Yield chunks as they arrive. SIGINT or SIGTERM ends the input, but only between chunks."""
    stopped, reading = [], False

    def stop(*_: object) -> None:
        stopped.append(True)
        if reading:
            raise EOFError

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        while not stopped:
            if not _is_ready():
                continue
            reading = True
            chunk = b"" if stopped else sys.stdin.buffer.read1(1 << 20)  # type: ignore[union-attr]
            reading = False
            if not chunk:
                return
            yield chunk
    except EOFError:
        return
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def keep_freed_memory() -> None:
    """Stop glibc from returning each large array to the system; new pages are slow to touch.

    A library should leave its host alone, so only the commands do this.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
