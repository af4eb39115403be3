"""The entry points."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from harhmm._errors import InputError
from harhmm.cli import _arguments
from harhmm.cli._advice import with_command
from harhmm.cli._process import keep_freed_memory, report


@contextmanager
def _command_scope(typed: list[str]) -> Iterator[None]:
    """Turn bad input into one line and exit code 1, and each warning into one line."""
    sys.path.append(str(Path.cwd()))  # for a user's own emission or data set
    keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # on Windows, a pipe is not Unicode
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: report("note", message)
        try:
            yield
        except InputError as error:
            report("error", with_command(error, typed))
            sys.exit(1)
        except KeyboardInterrupt:
            sys.exit(130)
        except BrokenPipeError:  # whoever read our output has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _train(command: list[str], arguments: list[str], program: str) -> None:
    if {"-h", "--help"} & set(arguments):
        print(_arguments.train_help(program))
        return
    with _command_scope([*program.split(), *arguments]):
        from harhmm.experiments import main as experiment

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
    parsed.typed = ["harhmm", *arguments]
    with _command_scope(parsed.typed):
        from harhmm.cli import _commands, _outputs

        _outputs.check_outputs(parsed)
        getattr(_commands, parsed.command)(parsed)
