"""Training runs in the background, each made only once."""

import json
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

_TRAIN = (sys.executable, "-m", "harhmm", "train")


class Runs:
    """Each in its own process with one thread. A command is a line of overrides."""

    def __init__(self, data: str | None, work: Path) -> None:
        self.data, self.work = data, work
        self._pool = ThreadPoolExecutor(os.cpu_count())
        self._lock = threading.Lock()
        self._started: dict[str, Future[Path]] = {}

    def start(self, *commands: str) -> None:
        """In the background."""
        with self._lock:
            for command in commands:
                if command not in self._started:
                    self._started[command] = self._pool.submit(self._run, command)

    def _run(self, command: str) -> Path:
        out = self.work / "_".join(re.sub(r"data.path=\S*/|[^\w. ]", "-", command).split())[:240]
        if not (out / "report.html").exists():
            located = "data=watch" in command or "data.path=" in command
            data = [f"data.path={self.data}"] if self.data and not located else []
            arguments = [*_TRAIN, *command.split(), *data, f"out={out}"]
            done = subprocess.run(
                arguments, env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True, text=True
            )
            if done.returncode:
                sys.exit(f"{command}\n{done.stderr}")
            print(f"done: {command}", file=sys.stderr)
        return out

    def folder(self, command: str) -> Path:
        """Waits for the run."""
        self.start(command)
        return self._started[command].result()

    def metrics(self, command: str) -> Any:
        """The run's `metrics.json`."""
        return json.loads((self.folder(command) / "metrics.json").read_text())

    def curves(self, command: str) -> pd.DataFrame:
        """The run's `curves.csv`."""
        return pd.read_csv(self.folder(command) / "curves.csv")
