"""How errors and notes reach the terminal."""

import sys

from harhmm._errors import UnreadableFilesError, printable


def report(kind: str, message: object) -> None:
    """One line on standard error; for a list of unreadable files, one more for each."""
    lines = (
        str(message).split("\n") if isinstance(message, UnreadableFilesError) else [str(message)]
    )
    print(f"{kind}: " + "\n".join(map(printable, lines)), file=sys.stderr)
