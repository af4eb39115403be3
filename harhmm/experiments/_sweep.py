"""End a sweep with the table of its runs."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from harhmm._errors import InputError
from harhmm.evaluation import Comparison, RunFolder, find_runs

_UNFINISHED: list[Callable[[], None]] = []


def finish_sweep() -> None:
    """Write the table of a sweep in which a job has failed; Hydra then calls no callback."""
    while _UNFINISHED:
        with suppress(InputError):  # the job's own error says more
            _UNFINISHED.pop()()


def _written(folder: Path) -> dict[Path, int]:
    return {run: (run / "metrics.json").stat().st_mtime_ns for run in find_runs(folder)}


class SweepTable(Callback):
    """Hydra's callback that compares a sweep's runs, and sets an earlier sweep's aside."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self._folder = Path(config.hydra.sweep.dir).absolute()
        self._before = _written(self._folder)
        _UNFINISHED.append(partial(self.on_multirun_end, config))

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        from harhmm.experiments._launch import is_first_task

        _UNFINISHED.clear()
        if not is_first_task():
            return
        written = _written(self._folder)
        runs = [run for run, time in written.items() if self._before.get(run) != time]
        for run in written.keys() - runs:
            if runs and run.parent == self._folder and run.name.isdecimal():
                RunFolder(run).set_aside()
        if runs and not config.get("study"):
            Comparison(runs).report(self._folder)
