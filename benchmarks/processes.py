"""A cold six-fold run in one process and in two: `python -m benchmarks.processes [KEY=VALUE]`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.publish import publish, require


def cold_run(processes: int, overrides: list[str]) -> tuple[float, float]:
    """The seconds with one thread each and an empty cache of features, and the error by time."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "harhmm", "train", "protocol=kfold", *overrides]
        command += [f"trainer.devices={processes}", f"out={folder}"]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "HARHMM_CACHE": folder}
        started = time.perf_counter()
        subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
        seconds = time.perf_counter() - started
        return seconds, json.loads(Path(folder, "metrics.json").read_text())["time_error"]


if __name__ == "__main__":
    cold_run(2, sys.argv[1:])  # or the first timed run alone would pay for compiling the kernels
    (two, shared_error), (one, error) = (cold_run(count, sys.argv[1:]) for count in (2, 1))
    require(abs(error - shared_error) < 1e-6, f"{error}% in one process, {shared_error}% in two")
    command = " ".join(["python train.py protocol=kfold", *sys.argv[1:]])
    publish(
        "clusters.md",
        "processes",
        f"With one thread each and an empty cache of features, two processes take {two:.0f} s "
        f"for `{command}`, and one {one:.0f} s: **{one / two:.2f}x**, with the same results.",
    )
