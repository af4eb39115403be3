"""Where a training run spends its time: `python -m benchmarks.training DATA`, with HAPT in DATA."""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from json import dumps, loads
from pkgutil import resolve_name
from typing import Any

from benchmarks.publish import machine, publish, table

MODELS = ("hmm_mmie", "hmm_conv")
# No one of these calls another. A fit is listed under the name of its stage.
_PARTS = {
    "harhmm.experiments._data:Data.outline": "reading and features",
    "harhmm.experiments._data:Data.windows": "reading and features",
    "harhmm.recipes._passes:initialize": "scaling, k-means and LDA",
    "harhmm.training._encoding:encode_windows": "running the encoder",
    "harhmm.recipes._passes:tune": "weighting the members",
    "harhmm.training._runner:Runner.fit": "stage `{}`",
}


def timed_run(*overrides: str) -> None:
    """Train in this process, and print the seconds of each part."""
    from harhmm.cli import main

    seconds: dict[str, float] = defaultdict(float)

    def timed(function: Callable[..., Any], title: str) -> Callable[..., Any]:
        def run(*arguments: Any, **options: Any) -> Any:
            started, result = time.perf_counter(), function(*arguments, **options)
            stage = arguments[2].removeprefix("validation_") if "{}" in title else ""
            seconds[title.format(stage)] += time.perf_counter() - started
            return result

        return run

    for place, title in _PARTS.items():
        module, _, path = place.partition(":")
        owner, _, name = path.rpartition(".")
        holder = resolve_name(f"{module}:{owner}")
        setattr(holder, name, timed(getattr(holder, name), title))
    main(["train", *overrides])
    print(dumps(seconds))


def profile(model: str, data: str, *changes: str) -> dict[str, float]:
    """The seconds of a new process, with an empty cache of features."""
    with tempfile.TemporaryDirectory() as folder:
        code = "import sys, benchmarks.training as own; own.timed_run(*sys.argv[1:])"
        overrides = [f"model={model}", "data=hapt", f"data.path={data}", f"out={folder}"]
        started = time.perf_counter()
        output = subprocess.check_output(
            [sys.executable, "-c", code, *overrides, *changes],
            env=os.environ | {"HARHMM_CACHE": folder},
        )
        total, parts = time.perf_counter() - started, loads(output.splitlines()[-1])
    return dict(parts, **{"imports, test and report": total - sum(parts.values()), "all": total})


def parts_table(title: str, columns: dict[str, dict[str, float]]) -> str:
    """A column for each run. The last one must have every part."""
    runs = list(columns.values())
    rows = [
        [part, *(f"{run[part]:.1f}" if part in run else "" for run in runs)] for part in runs[-1]
    ]
    return table([title, *columns], rows)


if __name__ == "__main__":
    profiles = {f"`{model}`": profile(model, sys.argv[1]) for model in MODELS}
    publish("performance.md", "training", parts_table(f"seconds on {machine()}", profiles))
