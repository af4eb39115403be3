"""Training runs in the background, each made only once for a version of the code."""

import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.versions import snapshot

_TRAIN = (sys.executable, "-m", "harhmm", "train")
_POOL = ThreadPoolExecutor(os.cpu_count())
_LOCK = threading.Lock()
# For each data set and kind of features, the run that leaves them in harhmm's cache.
_FIRST_RUNS: dict[tuple[str, ...], Future[Path]] = {}
_FAILURES: list[str] = []  # once there is one, no further run begins


class Runs:
    """Runs commands, each in its own process with one thread. A command is a line of overrides.

    A run's folder is named after the code's digest and the command. A finished run is not repeated,
    and an interrupted one resumes from its checkpoints.

    Args:
        data: the folder with the data sets; without it they are downloaded.
        work: holds a folder for each version of the code.
        revision: a git revision to run in place of the working tree.
    """

    def __init__(self, data: str | None, work: Path, revision: str | None = None) -> None:
        self.data = data and str(Path(data).resolve())
        self._code = snapshot(work, revision)
        self.work = self._code.parent
        self._started: dict[str, Future[Path]] = {}

    def start(self, *commands: str) -> None:
        """Queue the commands in this order."""
        with _LOCK:
            for command in commands:
                if command in self._started:
                    continue
                features = tuple(re.findall(r"(?<!\S)(?:data|features|experiment)\S*", command))
                run = _POOL.submit(self._run, command, _FIRST_RUNS.get(features))
                self._started[command] = run
                _FIRST_RUNS.setdefault(features, run)

    def _out(self, command: str) -> Path:
        """Name a run's folder: readable, and with a hash since that text may be cut short."""
        text = "_".join(re.sub(r"data.path=\S*/|[^\w. ]", "-", command).split())
        return self.work / f"{text[:200]}_{hashlib.sha256(command.encode()).hexdigest()[:8]}"

    def _run(self, command: str, first: Future[Path] | None) -> Path:
        out = self._out(command)
        if (out / "metrics.json").exists():  # which a run writes last
            return out
        if first is not None:
            wait([first])
        if _FAILURES:
            sys.exit(_FAILURES[0])
        located = "data=watch" in command or "data.path=" in command
        data = [f"data.path={self.data}"] if self.data and not located else []
        done = subprocess.run(
            [*_TRAIN, *shlex.split(command), *data, f"out={out}"],
            cwd=self._code,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            _FAILURES.append(f"{command}\n{done.stderr}")
            sys.exit(_FAILURES[0])
        print(f"done: {self.work.name} {command}", file=sys.stderr)
        return out

    def folder(self, command: str) -> Path:
        """Wait for a run, and return its folder."""
        self.start(command)
        return self._started[command].result()

    def metrics(self, command: str) -> Any:
        """Read the run's `metrics.json`."""
        return json.loads((self.folder(command) / "metrics.json").read_text())

    def curves(self, command: str) -> pd.DataFrame:
        """Read the run's `curves.csv`."""
        return pd.read_csv(self.folder(command) / "curves.csv")
