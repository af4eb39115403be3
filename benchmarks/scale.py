"""Long files and large corpora: `python -m benchmarks.scale [HAPT]`. Needs 4 GB of disk."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.publish import publish, require, table
from harhmm import Recognizer, Recording, datasets

DAY = 86_400 * 50
# A child's peak would otherwise start from that of the process that forked it.
MEASURED = """
from harhmm.cli import main
main()
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def command(*arguments: object, cache: str) -> tuple[float, float]:
    """The seconds and peak gigabytes of one `harhmm` process, on Linux."""
    started = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", MEASURED, *map(str, arguments)],
        env=os.environ | {"HARHMM_CACHE": cache},
    )
    return time.perf_counter() - started, int(output.split()[-1]) * 1024 / 1e9


def write_days(path: Path, days: int) -> None:
    """The watch recordings, over and over."""
    recordings = list(datasets.watch())
    samples = np.resize(
        np.concatenate([r.samples for r in recordings]).astype(float).round(5), (DAY, 6)
    )
    with path.open("wb") as file:
        file.write(",".join(["time", *recordings[0].channels]).encode() + b"\n")
        for day in range(days):
            columns = [(day * DAY + np.arange(DAY)) / 50, *samples.T]
            csv.write_csv(
                pa.table(columns, list("abcdefg")), file, csv.WriteOptions(include_header=False)
            )


def long_files(folder: Path) -> None:
    """From CSV to segments, with the start of Python."""
    Recognizer.fit(datasets.watch()).save(folder / "model")
    rows = []
    for days in (1, 10):
        write_days(path := folder / "long.csv", days)
        seconds, peak = command(
            "predict", folder / "model", path, "--out", folder / "out.csv", cache=str(folder)
        )
        end = pd.read_csv(folder / "out.csv")["end"].iloc[-1]
        require(abs(end - days * 86_400) < 1, f"the segments of {days} days end after {end} s")
        title = f"{days} day{'s' * (days > 1)}, {path.stat().st_size / 1e9:.1f} GB"
        rows.append([title, f"{seconds / days:.0f} s", f"{peak:.2f} GB"])
        path.unlink()
    publish("performance.md", "long files", table(["CSV", "time for a day", "peak memory"], rows))


def write_week(path: Path) -> None:
    """A made-up Axivity dump: the watch's accelerations for 16 hours a day, and then stillness."""
    worn = np.concatenate([r.samples[:, :3] for r in datasets.watch()]).repeat(2, 0)
    day = np.resize((256 * worn).round().astype("<i2"), (2 * DAY, 3))
    day[2 * DAY * 2 // 3 :] = [0, 0, 256]
    sectors = np.zeros((2 * DAY // 80, 256), "<u2")  # 80 samples, or 0.8 s, in each
    hundredths = np.arange(len(sectors)) * 80
    minutes, seconds = np.divmod(hundredths // 100, 60)
    sectors[:, [0, 1, 12, 14]] = 0x5841, 508, 0x324A, 80  # "AX", size, 3 axes at 100 Hz, count
    sectors[:, 13] = -(hundredths % 100) % 65536  # the sample at which the stamp's second began
    sectors[:, 15:255] = day.reshape(len(sectors), -1).view("<u2")
    with path.open("wb") as file:
        file.write(b"MD\xfc\x03" + bytes(32) + b"\x4a" + bytes(987))
        for date in range(1, 8):
            stamps = (
                24 << 26 | 4 << 22 | date << 17 | minutes // 60 << 12 | minutes % 60 << 6 | seconds
            )
            sectors[:, 7], sectors[:, 8] = stamps & 0xFFFF, stamps >> 16
            sectors[:, 255] = -sectors[:, :255].sum(1, np.int64) % 65536
            file.write(sectors.tobytes())


def week_of_wear(folder: Path) -> None:
    """From a device's dump to segments and a summary of each day."""
    wrists = (
        replace(r, samples=r.samples[:, :3], channels=r.channels[:3], units=r.units[:3])
        for r in datasets.watch()
    )
    Recognizer.fit(wrists).save(folder / "wrist")
    write_week(path := folder / "week.cwa")
    outputs = ("--out", folder / "out.csv", "--summary", folder / "days.csv")
    seconds, peak = command("predict", folder / "wrist", path, *outputs, cache=str(folder))
    worn = np.allclose(pd.read_csv(folder / "days.csv")[["worn", "unworn"]], [960, 480], atol=1)
    require(worn, "the week's summary is not 16 hours of wear and 8 without, each day")
    row = [f"7 days, {path.stat().st_size / 1e9:.1f} GB", f"{seconds:.0f} s", f"{peak:.2f} GB"]
    publish("performance.md", "week", table(["Axivity at 100 Hz", "time", "peak memory"], [row]))
    path.unlink()


def copies(path: str, count: int) -> Iterator[Recording]:
    """A data set: HAPT so many times, each with its own noise and subjects."""
    for recording in datasets.hapt(path):
        for copy in range(count):
            noise = (
                np.random.default_rng(copy).normal(0, 0.002, recording.samples.shape).astype("f")
            )
            subject = str(int(recording.subject) + 100 * copy)
            yield replace(
                recording,
                samples=recording.samples + noise,
                subject=subject,
                name=f"{recording.name}_{copy}",
            )


def large_corpus(folder: Path, hapt: str) -> None:
    """The whole training run, of a model without and of one with an encoder."""
    models = {"hmm_paper": [], "hmm_conv": ["model.encoder_training.steps=100"]}
    rows = []
    for (model, changes), count in product(models.items(), (1, 10, 20)):
        data = ["data=hapt", "data._target_=benchmarks.scale.copies", f"data.path={hapt}"]
        data += [f"data.count={count}", "features=inertial", "features.copies=0"]
        training = [f"model={model}", "model.mmie.epochs=2", *changes]
        cache = folder / f"{model}-{count}"
        seconds, peak = command("train", *data, *training, f"out={cache}/run", cache=str(cache))
        size = sum(file.stat().st_size for file in (cache / "features").iterdir())
        title = f"`{model}`, {count}x HAPT"
        rows.append([title, f"{size / 1e9:.2f} GB", f"{seconds:.0f} s", f"{peak:.2f} GB"])
    publish(
        "performance.md",
        "large corpus",
        table(["corpus", "features on disk", "time", "peak memory"], rows),
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        long_files(Path(scratch))
        week_of_wear(Path(scratch))
        if len(sys.argv) > 1:
            large_corpus(Path(scratch), sys.argv[1])
