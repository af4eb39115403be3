"""Progress bars on standard error, and tables on standard output."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from harhmm._errors import printable


def _in_a_notebook(title: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Rewrite one line of text, since rich's bars would need ipywidgets."""
    steps = itertools.count()

    def advance() -> None:
        print(f"\r{title:<26} {next(steps)}/{total or '?'}", end="", flush=True)

    advance()
    try:
        yield advance
    finally:
        print()


@contextmanager
def progress(title: str, total: int | None, show: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function that advances a bar by one. It ends full, or on a failure vanishes."""
    if not show:
        yield lambda: None
        return
    if Console().is_jupyter:
        yield from _in_a_notebook(title, total)
        return
    columns = (
        TextColumn("{task.description:<26}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        task = bars.add_task(escape(title), total=total)
        try:
            yield lambda: bars.advance(task)
        except BaseException:
            bars.remove_task(task)
            raise
        bars.update(task, total=bars.tasks[0].completed)


def print_table(title: str, rows: Mapping[str, str]) -> None:
    """Print names beside values, all as plain text."""
    table = Table(show_header=False, box=None)
    for name, value in rows.items():
        table.add_row(Text(printable(name)), Text(printable(value)))
    Console().print(Text(f"\n{printable(title)}", "bold"), table)


def print_rows(title: str, rows: Any) -> None:
    """Print a DataFrame of text under its column names. No cell is cut or wrapped."""
    Console().print(Text(f"\n{printable(title)}", "bold"))
    print("\n".join(map(printable, rows.to_string(index=False).splitlines())))
