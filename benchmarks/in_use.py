"""Results that need more than a training run: adapting on poor data, a user's files, streaming."""

import json
import subprocess
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import resample_poly

from benchmarks.publish import publish, table
from harhmm import Recognizer, Recording, datasets
from harhmm._types import Array

METHODS = ("map", "unsupervised", "online")
CASES = ("half of the activities", "a single window", "the whole recording")


def _tested(folder: Path, name: str, data: str | None) -> list[Recording]:
    subjects = json.loads((folder / "metrics.json").read_text())["per_subject"]
    return [
        r
        for r in (datasets.watch() if name == "watch" else datasets.hapt(data))
        if r.subject in subjects
    ]


def _part(recording: Recording, rows: Array) -> Recording:
    assert recording.labels is not None
    return replace(
        recording,
        samples=recording.samples[rows],
        times=recording.times[rows],
        labels=recording.labels[rows],
    )


def _poor_data(recording: Recording, seed: int) -> Iterator[Recording]:
    """One for each of `CASES`."""
    assert recording.labels is not None
    random = np.random.default_rng(seed)
    count = len(recording.activities)
    yield _part(recording, np.isin(recording.labels, random.permutation(count)[: count // 2]))
    centre = random.choice(np.flatnonzero(recording.labels[64:-64] >= 0)) + 64
    yield _part(recording, np.arange(centre - 64, centre + 64))
    yield recording


def _wrong(table: pd.DataFrame) -> Array:
    return np.array([(table["truth"] != table["predicted"]).sum(), len(table)])


def no_harm(folders: dict[str, Path], data: str | None) -> None:
    """Adapt on each test recording, and score the same person's next one."""
    rows = []
    for name, folder in folders.items():
        general = Recognizer.load(folder)
        recordings = _tested(folder, name, data)
        before, after = np.zeros(2), np.zeros((len(METHODS), len(CASES), 2))
        for seed, given in enumerate(recordings):
            own = [recording for recording in recordings if recording.subject == given.subject]
            scored = own[(own.index(given) + 1) % len(own)]
            before += _wrong(general.evaluate(scored).predictions)
            for case, poor in enumerate(_poor_data(given, seed)):
                for number, method in enumerate(METHODS):
                    personal = general.adapt(
                        poor if method == "map" else replace(poor, labels=None), method
                    )
                    after[number, case] += _wrong(personal.evaluate(scored).predictions)
        for method, errors in zip(METHODS, after, strict=True):
            rows.append(
                [
                    f"`{name}`, `{method}`",
                    *(f"{100 * wrong / count:.2f}" for wrong, count in (before, *errors)),
                ]
            )
    publish("results.md", "no harm", table(["ARER, %", "general", *CASES], rows))


def _error(answers: pd.DataFrame, recording: Recording) -> Array:
    assert recording.labels is not None
    truth = recording.labels[np.round(answers["start"].to_numpy() * 50).astype(int) + 64]
    wrong = np.array(recording.activities)[truth] != answers["activity"].to_numpy()
    return np.array([wrong[truth >= 0].sum(), (truth >= 0).sum()])


def own_files(folder: Path, data: str | None, work: Path) -> None:
    """HAPT as a user's CSV files, in other units and at another rate, and live."""
    (files := work / "hapt_as_csv").mkdir(parents=True, exist_ok=True)
    for recording in datasets.hapt(data):
        unmarked = recording.to_frame().rename(columns=lambda name: name.split()[0])
        unmarked.to_csv(files / f"{recording.name}.csv", index=False)
    published = json.loads((folder / "metrics.json").read_text())
    out = work / "table"
    subjects = f"protocol.test_subjects=[{','.join(published['per_subject'])}]"
    subprocess.run(
        [
            sys.executable,
            "-m",
            "harhmm",
            "train",
            "data=table",
            "model=hmm_paper",
            "features=inertial",
            f"data.path={files}",
            subjects,
            f"out={out}",
        ],
        check=True,
        capture_output=True,
    )
    rows = [
        ["`data=hapt`", f"{published['arer']:.2f}"],
        [
            "`data=table`, from CSV files",
            f"{json.loads((out / 'metrics.json').read_text())['arer']:.2f}",
        ],
    ]

    recognizer = Recognizer.load(out)
    totals = dict[str, Array]()
    for recording in _tested(folder, "hapt", data):
        fast = resample_poly(recording.samples, 2, 1, padtype="edge") * np.repeat([9.80665, 1], 3)
        other = pd.DataFrame(fast, columns=recording.channels).assign(
            time=np.arange(len(fast)) / 100
        )
        other.iloc[:, ::-1].to_csv(work / "other.csv", index=False)
        with warnings.catch_warnings(action="ignore"):
            answers = {
                "the same model at 100 Hz, in unmarked m/s², columns reversed": recognizer.predict(
                    work / "other.csv", windows=True
                )
            }
        for delay in (5.0, 2.5):
            stream = recognizer.stream(delay)
            answers[f"the same model live, `delay={delay:g}`"] = pd.concat(
                [stream.push(recording), stream.flush()]
            )
        totals = {
            title: totals.get(title, 0) + _error(own, recording) for title, own in answers.items()
        }
    rows += [[title, f"{100 * wrong / count:.2f}"] for title, (wrong, count) in totals.items()]
    publish("results.md", "own files", table(["HAPT's test subjects", "ARER, %"], rows))
