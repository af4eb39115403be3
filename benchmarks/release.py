"""What a user waits for, beside release 1: `python -m benchmarks.release [DATA]`.

Release 1 is taken from this repository's history. `DATA` holds HAPT, for the training runs.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.publish import publish, race, require, table
from benchmarks.scale import write_days

RELEASE_1 = "3920e76"
AS_THEN = ("model=hmm_paper", "features=inertial")  # release 1's defaults
NOW = Path(__file__).parent.parent
FEATURES = """
import sys, timeit, numpy
from harhmm import datasets
recordings = list(datasets.watch())
try:
    from harhmm.features import FeatureSettings, FeatureExtractor
    describe = FeatureExtractor._from_settings(FeatureSettings()).fit(recordings[:1])._describe
except ImportError:  # the tree of release 1
    from harhmm.features._extractor import Extractor, FeatureSettings
    describe = Extractor.like(recordings[0], FeatureSettings()).describe
samples = numpy.concatenate([recording.samples for recording in recordings])
windows = numpy.lib.stride_tricks.sliding_window_view(samples, 128, 0)[::64]
numpy.save(sys.argv[1], describe(windows))
print(min(timeit.repeat(lambda: describe(windows), number=1, repeat=3)) / len(windows))
"""


def python(tree: Path, *arguments: object, **variables: str) -> str:
    """The output of a process that imports harhmm from `tree`."""
    environment = os.environ | {"PYTHONPATH": str(tree)} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, cwd=tree, env=environment, text=True)


def once(run: Callable[[], object]) -> float:
    """Its seconds."""
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def features(then: Path, folder: Path) -> list[list[str]]:
    """Of the watch recordings, on one thread."""
    files = {then: folder / "then.npy", NOW: folder / "now.npy"}
    rounds = [
        [
            float(python(tree, "-c", FEATURES, file, OMP_NUM_THREADS="1"))
            for tree, file in files.items()
        ]
        for _ in range(3)
    ]
    old, new = map(np.load, files.values())
    require(np.allclose(new, old, 1e-5, 1e-6), "the inertial features are not release 1's")
    before, after = 1e6 * np.min(rounds, 0)
    title = "`inertial` features of a window, one thread"
    return [[title, f"{before:.0f} µs", f"{after:.0f} µs", f"**{before / after:.1f}x** as fast"]]


def training(then: Path, folder: Path, data: str) -> list[list[str]]:
    """With an empty cache of features each time."""
    seconds, errors = [], []
    for number, (tree, settings) in enumerate([(then, ()), (NOW, AS_THEN), (NOW, ())]):
        out = folder / f"run{number}"
        command = "train.py", "data=hapt", f"data.path={Path(data).resolve()}", f"out={out}"
        seconds.append(once(partial(python, tree, *command, *settings, HARHMM_CACHE=str(out))))
        errors.append(json.loads((out / "metrics.json").read_text())["arer"])
    require(abs(errors[0] - errors[1]) < 0.1, f"release 1 errs on {errors[0]}%, not {errors[1]}%")
    titles = "`train.py data=hapt`, release 1's settings", "the same with today's default"
    return [
        [title, f"{seconds[0]:.0f} s", f"{own:.0f} s", f"**{seconds[0] / own:.1f}x** as fast"]
        for title, own in zip(titles, seconds[1:], strict=True)
    ]


def prediction(then: Path, folder: Path) -> list[list[str]]:
    """`harhmm predict` with a model that release 1 trained, and with today's default."""
    models = {then: folder / "old", NOW: folder / "new"}
    for tree, out in models.items():
        python(tree, "train.py", "protocol=all", f"out={out}", HARHMM_CACHE=str(out))
    write_days(day := folder / "day.csv", 1)
    with day.open() as lines:
        (minute := folder / "minute.csv").write_text("".join(islice(lines, 3001)))
    kinds = {
        "then": (then, models[then]),
        "now": (NOW, models[then]),
        "default": (NOW, models[NOW]),
    }

    def runners(file: Path) -> dict[str, Callable[[], object]]:
        command = "-m", "harhmm", "predict"
        return {
            name: partial(
                python,
                tree,
                *command,
                model / "model.safetensors",
                file,
                "--out",
                folder / f"{name}.csv",
            )
            for name, (tree, model) in kinds.items()
        }

    rows = []
    for title, file, name, yardstick, budget in (
        ("a minute", minute, "`import torch`", partial(python, NOW, "-c", "import torch"), 45),
        ("a day", day, "`pandas.read_csv`", partial(pd.read_csv, day), 20),
    ):
        seconds = race({**runners(file), name: yardstick}, budget_s=budget)
        old, new = (pd.read_csv(folder / f"{own}.csv") for own in ("then", "now"))
        same = old["activity"].equals(new["activity"]) and np.allclose(old["end"], new["end"])
        require(same, f"the segments of {title} are not release 1's")
        for row, own in (
            (f"`predict`, {title} of CSV", "now"),
            ("the same with today's default", "default"),
        ):
            against = f"**{seconds[own] / seconds[name]:.2f}x** the time of {name}"
            rows.append([row, f"{seconds['then']:.1f} s", f"{seconds[own]:.1f} s", against])
    return rows


def main(data: str | None) -> None:
    """Without `data` the table lacks training, so it is only printed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, then = Path(scratch), Path(scratch, "release")
        subprocess.run(["git", "clone", "-q", "--no-checkout", NOW, then], check=True)
        subprocess.run(["git", "-C", then, "checkout", "-q", RELEASE_1], check=True)
        # Prediction comes first, and leaves the kernels of both compiled.
        predicted = prediction(then, folder)
        rows = features(then, folder) + (training(then, folder, data) if data else []) + predicted
    text = table(["", "release 1", "now", ""], rows)
    publish("performance.md", "release", text) if data else print(text)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
