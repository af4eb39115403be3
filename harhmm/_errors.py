"""The error that bad input raises."""

from collections.abc import Iterable


class InputError(ValueError):
    """A file, argument or setting is wrong. The commands print the message without a traceback."""


class NoSensorsError(InputError):
    """A file is empty or about something else. Among the files of a folder it is passed over."""


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Raise an `InputError` that lists the choices, unless `value` is one of them."""
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(map(str, choices))}")


def require_range(what: str, value: float, low: float, high: float = float("inf")) -> None:
    """Raise an `InputError` unless `low <= value <= high`."""
    if not low <= value <= high:
        allowed = f"at least {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise InputError(f"{what} must be {allowed}, not {value!r}")


def printable(text: str) -> str:
    """Without a user's control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in text)
