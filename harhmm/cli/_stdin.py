"""Standard input as it arrives."""

import signal
import sys
from collections.abc import Iterator


def arriving() -> Iterator[bytes]:
    """Whatever has arrived. A signal ends the input, but only here, between two chunks."""
    stopped, reading = [], False

    def stop(*_: object) -> None:
        stopped.append(True)
        if reading:
            raise EOFError

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        while True:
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
