"""Print errors and warnings to the terminal."""

import sys

from harhmm._errors import UnreadableFilesError, printable


def report(kind: str, message: object) -> None:
    """Print one line on standard error, and one more for each unreadable file in a list of them."""
    lines = (
        str(message).split("\n") if isinstance(message, UnreadableFilesError) else [str(message)]
    )
    print(f"{kind}: " + "\n".join(map(printable, lines)), file=sys.stderr)
