"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress(title: str, total: int | None, show: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function that advances a bar by one. The bar is full when the block has succeeded."""
    columns = TextColumn("{task.description:<26}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=not show, redirect_stdout=False) as bars:
        task = bars.add_task(escape(title), total=total)
        yield lambda: bars.advance(task)
        bars.update(task, total=bars.tasks[0].completed)
