"""The entry points."""

import atexit
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harhmm._errors import InputError
from harhmm._importing import importing
from harhmm.cli import _arguments
from harhmm.cli._memory import collecting_rarely, keep_freed_memory
from harhmm.cli._notes import report


@contextmanager
def _politely() -> Iterator[None]:
    """Bad input ends in one line and exit code 1, and warnings are one line each."""
    sys.path.append(str(Path.cwd()))  # for a user's own emission or data set
    keep_freed_memory()
    with collecting_rarely(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("note", message)
        try:
            yield
        except InputError as error:
            report("error", error)
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(130)
        except BrokenPipeError:  # whoever read our output has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _train(command: list[str], arguments: list[str], program: str) -> None:
    if {"-h", "--help"} & set(arguments):
        print(_arguments.train_help(program))
        return
    with _politely():
        with importing():
            from harhmm.experiments._main import main as experiment

        experiment(command, arguments)


def train() -> None:
    """Run `python train.py`, with the command line of this process."""
    _train(sys.argv[:1], sys.argv[1:], "python train.py")


def main(arguments: list[str] | None = None) -> None:
    """Run the `harhmm` command.

    Args:
        arguments: the command line; by default that of this process.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    if arguments[:1] == ["train"]:
        _train([sys.argv[0], "train"], arguments[1:], "harhmm train")
        return
    parsed = _arguments.parser().parse_args(arguments or ["--help"])
    with _politely():
        with importing():
            from harhmm.cli import _commands

        getattr(_commands, parsed.command)(parsed)


def program() -> None:
    """Run `main` as a process of its own, which ends at once when a prediction is written.

    Taking torch's modules apart would be a tenth of the wait. A user's own code may rely on it.
    """
    main()
    plain = sys.argv[1:2] == ["predict"] and not any(w.startswith("--em") for w in sys.argv)
    if plain and not (sys.gettrace() or sys.getprofile() or sys.flags.inspect):
        atexit._run_exitfuncs()
        with _politely():
            sys.stdout.flush()
        os._exit(0)
