"""The commands: parse arguments, call one function, print."""

from harhmm.cli._main import main, train

__all__ = ["main", "train"]
