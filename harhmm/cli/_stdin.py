"""Standard input as it arrives."""

import select
import signal
import sys
from collections.abc import Iterator


def _is_ready() -> bool:
    """Wait a moment for input. A signal may land on another thread, and so not end a read."""
    try:
        return bool(select.select([sys.stdin.buffer], [], [], 0.1)[0])
    except (OSError, ValueError, TypeError):  # on Windows, or with no file behind it
        return True


def arriving() -> Iterator[bytes]:
    """Whatever has arrived. A signal ends the input, but only here, between two chunks."""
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
