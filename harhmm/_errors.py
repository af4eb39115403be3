"""The errors that bad input raises, and the parts of their messages."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")


class InputError(ValueError):
    """A file, argument or setting is wrong. The commands print the message without a traceback.

    Examples:
        >>> issubclass(InputError, ValueError)
        True
    """


class FitWarning(UserWarning):
    """A fit ended, but its result deserves a second look.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", FitWarning)
    """


class NeedsOptionError(InputError):
    """A file can be read only with an option, which the message names."""


class NoSensorsError(InputError):
    """A file is empty or about something else. Among the files of a folder it is passed over."""


class TooFewRowsError(NoSensorsError):
    """A file has no two samples, as loggers write for a sensor that was off."""


class OddSignalError(InputError):
    """A file is read, but no worn sensor gives its values. A few such files stop no study."""


class UnreadableFilesError(InputError):
    """Some files of a corpus cannot be used. The message has a line for each of `failures`."""

    failures: Sequence[InputError] = ()

    @classmethod
    def report(cls, failures: Sequence[InputError], skip: bool) -> None:
        """Raise one error for all the failures, if any; or, to `skip` them, note each."""
        if skip:
            for failure in failures:
                warnings.warn(f"{failure}; skipped", stacklevel=1)
        elif failures:
            advice = "the option skip_unreadable goes on without"
            lines = [f"  {printable(str(failure))}" for failure in failures]
            error = cls(
                "\n".join([f"{counted(len(lines), 'file')} cannot be used ({advice}):", *lines])
            )
            error.failures = failures
            raise error


def counted(count: int, noun: str = "row") -> str:
    """Text such as "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def first_few(names: Sequence[str], limit: int, separator: str = ", ") -> str:
    """Text such as "a, b, and 3 more", which lists at most `limit` names."""
    rest = [f"and {len(names) - limit} more"] if len(names) > limit else []
    return separator.join([*names[:limit], *rest])


def first_line(error: BaseException) -> str:
    """The first line of a library's error, which is short enough to quote."""
    return str(error).strip().partition("\n")[0]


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


@contextmanager
def prefix_messages(name: object) -> Iterator[None]:
    """Prefix `name` to each error and warning that is raised within the context."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except InputError as error:
        raise type(error)(
            str(error) if str(error).startswith(f"{name}") else f"{name}: {error}"
        ) from None
    except OSError as error:
        raise InputError(f"{name}: {(error.strerror or str(error)).lower()}") from None
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        named = message if message.startswith(f"{name}") else f"{name}: {message}"
        warnings.warn(named, category, stacklevel=1)


def with_prefixed_messages(name: object, items: Iterator[_Item]) -> Iterator[_Item]:
    """Prefix `name` to each error and warning that the iterator raises."""
    while True:
        with prefix_messages(name):
            item = next(items, None)
        if item is None:
            return
        yield item
