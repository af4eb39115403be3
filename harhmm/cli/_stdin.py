"""Read standard input as it arrives."""

import select
import signal
import sys
from collections.abc import Iterator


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
