"""Public data sets. Each function yields the recordings of one, a recording at a time.

`path` is a folder or the publisher's archive; without it the archive is downloaded once.
"""

import hashlib
import importlib.metadata
import io
import re
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harhmm._errors import InputError, require_choice
from harhmm._io.files import PathLike
from harhmm._types import Array
from harhmm.data._reader.archives import find
from harhmm.data._reading import read_recordings
from harhmm.data._recording import UNLABELLED, Recording
from harhmm.data._units import triads
from harhmm.data.datasets import _everyday
from harhmm.data.datasets._files import Source, locate, read_numeric_table

__all__ = ["chest", "dsads", "everyday", "hapt", "uci_har", "watch", "wisdm", "wrist"]

_UCI = "https://archive.ics.uci.edu/"
_SOURCES = {
    "uci_har": Source(
        "uci_har",
        "X_train.txt",
        _UCI + "static/public/240/human+activity+recognition+using+smartphones.zip",
        "c00b803081a5c797cd5e4b83700a9810b38d53d9d84e01917e090e1fdbc81031",
    ),
    "hapt": Source(
        "hapt",
        "acc_exp*_user*.txt",
        _UCI + "static/public/341/"
        "smartphone+based+recognition+of+human+activities+and+postural+transitions.zip",
        "4ac4ae064227c07045a99551876b54d204837e995e298b6488559e209b3deb09",
    ),
    "dsads": Source(
        "dsads",
        "a[0-9]*/p[0-9]*/s[0-9]*.txt",
        _UCI + "static/public/256/daily+and+sports+activities.zip",
        "f42ad7744ecf14151c9fa3a86dfb5b24de9d7cb7ffe956ef5de242983459c77e",
    ),
    "wisdm": Source(
        "wisdm",
        "*transformed.arff",
        "https://www.cis.fordham.edu/wisdm/includes/datasets/latest/WISDM_ar_latest.tar.gz",
    ),
    "chest": Source(
        "chest",
        "[0-9]*.csv",
        _UCI + "ml/machine-learning-databases/00287/"
        "Activity%20Recognition%20from%20Single%20Chest-Mounted%20Accelerometer.zip",
    ),
    "wrist": Source(
        "wrist",
        "Accelerometer-*.txt",
        _UCI + "static/public/283/dataset+for+adl+recognition+with+wrist+worn+accelerometer.zip",
    ),
}
_WATCH_SHA256 = "eb122f23cdf06ef6bd6c6c5312958ec5cf9d038e2e6d457b8081662c75a42537"
_ACC = ("acc_x", "acc_y", "acc_z")
_IMU = {"channels": (*_ACC, "gyro_x", "gyro_y", "gyro_z"), "units": ("g",) * 3 + ("rad/s",) * 3}
_CHEST_ACTIVITIES = {
    1: "working at computer",
    2: "standing up, walking and stairs",
    3: "standing",
    4: "walking",
    5: "stairs",
    6: "walking and talking",
    7: "talking while standing",
}
_DSADS_ACTIVITIES = (
    "sitting", "standing", "lying on back", "lying on right side", "ascending stairs",
    "descending stairs", "standing in elevator", "moving in elevator", "walking in parking lot",
    "treadmill flat", "treadmill inclined", "treadmill running", "stepper", "cross trainer",
    "cycling horizontal", "cycling vertical", "rowing", "jumping", "basketball",
)  # fmt: skip


def _read_numbers(path: Path, columns: int, separator: str | None = None) -> Array:
    if (fast := read_numeric_table(path, columns, separator or " ")) is not None:
        return fast
    try:
        with path.open() as file:
            table = np.loadtxt(file, delimiter=separator, ndmin=2) if path.stat().st_size else None
    except (ValueError, OSError) as error:
        raise InputError(f"{path}: {str(error).partition(';')[0]}") from None
    if table is None or table.shape[1] != columns:
        raise InputError(f"{path}: expected rows of {columns} numbers")
    return table


def _find_one(root: Path, name: str) -> Path:
    if not (found := find(root, name)):
        raise InputError(f"{root}: {name} is missing")
    return found[0]


def _read_names(path: Path) -> tuple[str, ...]:
    """Read the names from a file whose lines are a number and a name."""
    return tuple(line.split()[-1] for line in path.read_text().splitlines() if line.strip())


def _label_indices(path: Path, numbers: Array, count: int) -> Array:
    """Convert labels that count from 1 into indices."""
    if (wrong := ~np.isin(numbers, np.arange(1, count + 1))).any():
        raise InputError(
            f"{path}: row {wrong.argmax() + 1} has the unknown label {numbers[wrong][0]:g}"
        )
    return numbers.astype(np.int64) - 1


def _evenly_sampled(samples: Array, rate_hz: float, **rest: Any) -> Recording:
    times = np.arange(len(samples)) / rate_hz
    return Recording(samples.astype(np.float32), times, rate_hz, **rest)


def watch(path: PathLike | None = None) -> Iterator[Recording]:
    """Seven shoulder exercises, 10 subjects, 50 Hz (Burns et al. 2018), from seglearn's wheel.

    The sets of one subject and arm are joined into one recording, in a fixed random order.

    Args:
        path: the `watch_dataset.npy` of seglearn 1.2.5; by default the installed one.

    Returns:
        20 recordings of acceleration and rotation.
    """
    try:
        file = path or importlib.metadata.distribution("seglearn").locate_file("seglearn/data")
    except importlib.metadata.PackageNotFoundError:
        raise InputError(
            "the watch data comes with seglearn: pip install seglearn==1.2.5"
        ) from None
    file = Path(str(file))
    if file.is_dir():
        file = next(iter(find(file, "watch_dataset.npy")), file)
    if not file.is_file() or file.suffix != ".npy":
        raise InputError(f"{file}: holds no watch_dataset.npy; for your own files, add data=table")
    content = file.read_bytes()
    if hashlib.sha256(content).hexdigest() != _WATCH_SHA256:
        raise InputError(
            f"{file}: not the file of seglearn 1.2.5; it is a pickle, so it stays shut"
        )
    sets = np.load(io.BytesIO(content), allow_pickle=True).item()
    rng = np.random.default_rng(0)
    for subject, side in sorted(set(zip(sets["subject"], sets["side"], strict=True))):
        order = rng.permutation(
            np.flatnonzero((sets["subject"] == subject) & (sets["side"] == side))
        )
        yield _evenly_sampled(
            np.concatenate([sets["X"][index] for index in order]),
            50.0,
            labels=np.repeat(sets["y"][order], [len(sets["X"][index]) for index in order]),
            activities=tuple(sets["y_labels"]),
            subject=str(subject),
            name=f"subject{subject:02}_arm{int(side)}",
            **_IMU,
        )


def uci_har(path: PathLike | None = None) -> Iterator[Recording]:
    """561 features of windows of six activities, 30 subjects (Anguita et al. 2013).

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.

    Returns:
        A recording for each subject, whose rows are windows.
    """
    root = _find_one(locate(_SOURCES["uci_har"], path), "X_train.txt").parent.parent
    activities = tuple(name.lower() for name in _read_names(_find_one(root, "activity_labels.txt")))
    # The published names repeat, so each keeps its number.
    channels = tuple(
        f"{n}:{name}" for n, name in enumerate(_read_names(_find_one(root, "features.txt")), 1)
    )
    for part in ("train", "test"):
        features = _read_numbers(_find_one(root, f"X_{part}.txt"), len(channels))
        subjects = _read_numbers(_find_one(root, f"subject_{part}.txt"), 1)[:, 0].astype(int)
        file = _find_one(root, f"y_{part}.txt")
        labels = _label_indices(file, _read_numbers(file, 1)[:, 0], len(activities))
        if not len(features) == len(subjects) == len(labels):
            raise InputError(f"{file.parent}: X, y and subject differ in their number of rows")
        for subject in np.unique(subjects):
            yield _evenly_sampled(
                features[subjects == subject],
                1 / 1.28,
                channels=channels,
                units=("",) * len(channels),
                labels=labels[subjects == subject],
                activities=activities,
                subject=str(subject),
                name=f"subject{subject:02}",
                window_s=2.56,
            )


def hapt(path: PathLike | None = None) -> Iterator[Recording]:
    """Raw signals of six activities and six changes of posture (Reyes-Ortiz et al. 2016).

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.

    Returns:
        61 recordings of acceleration and rotation at 50 Hz.
    """
    files = find(root := locate(_SOURCES["hapt"], path), _SOURCES["hapt"].marker)
    activities = tuple(name.lower() for name in _read_names(_find_one(root, "activity_labels.txt")))
    spans = _read_numbers(file := _find_one(files[0].parent, "labels.txt"), 5).astype(int)
    spans[:, 2] = _label_indices(file, spans[:, 2], len(activities))
    for file in files:
        name = file.stem.removeprefix("acc_")
        experiment, subject = map(int, re.findall(r"\d+", name))
        acc = _read_numbers(file, 3)
        gyro = _read_numbers(_find_one(file.parent, f"gyro_{name}.txt"), 3)
        if len(acc) != len(gyro):
            raise InputError(f"{file}: has {len(acc)} rows, but its gyro file has {len(gyro)}")
        labels = np.full(len(acc), UNLABELLED)
        for *_, activity, first, last in spans[spans[:, 0] == experiment]:
            labels[first - 1 : last] = activity
        yield _evenly_sampled(
            np.hstack([acc, gyro]), 50.0, labels=labels, activities=activities,
            subject=str(subject), name=name, **_IMU,
        )  # fmt: skip


def dsads(path: PathLike | None = None) -> Iterator[Recording]:
    """19 daily and sports activities, 8 subjects, five units (Altun et al. 2010).

    There are no real transitions, so a gap follows each five-second segment and each is classified
    alone. Rows of zeros, which would give the label away, count as missing.

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.

    Returns:
        A recording for each subject and activity, of 45 channels at 25 Hz.
    """
    files = find(locate(_SOURCES["dsads"], path), _SOURCES["dsads"].marker)
    places = ("torso", "right_arm", "left_arm", "right_leg", "left_leg")
    sensors = {"acc": "m/s^2", "gyro": "rad/s", "mag": ""}
    channels = tuple(f"{p}_{sensor}_{axis}" for p in places for sensor in sensors for axis in "xyz")
    units = tuple(sensors[channel.split("_")[-2]] for channel in channels)
    for folder in sorted({file.parent for file in files}):
        segments = [_read_numbers(file, len(channels), ",") for file in find(folder, "s[0-9]*.txt")]
        times = np.concatenate(
            [6.0 * n + np.arange(len(rows)) / 25 for n, rows in enumerate(segments)]
        )
        samples = np.concatenate(segments).astype(np.float32)
        samples[~samples.any(1)] = np.nan
        numbers = np.full(len(times), int(folder.parent.name[1:]))
        labels = _label_indices(folder, numbers, len(_DSADS_ACTIVITIES))
        yield Recording(
            samples, times, 25.0, channels, units, labels,
            _DSADS_ACTIVITIES, folder.name[1:], f"{folder.parent.name}_{folder.name}",
        )  # fmt: skip


def everyday(path: PathLike | None = None, without: Sequence[str] = ()) -> Iterator[Recording]:
    """The spliced recordings that the ready-made model learns from; see its card in the manual.

    Args:
        path: holds `dsads`, and a folder of CSV files for each other study.
        without: studies to leave out: "wisdm", "weda", "galaxy", "tug" or "dsads".

    Returns:
        A recording of acceleration at 20 Hz for each wearer and place.
    """
    if path is None:
        raise InputError(
            "data=everyday needs data.path=FOLDER; docs/everyday.md says what it holds"
        )
    for name in without:
        require_choice(
            "study in data.without", name, {s.partition("_")[0] for s in _everyday.HOURS}
        )
    units: list[Recording] = []
    for study, hours in _everyday.HOURS.items():
        source, _, place = study.partition("_")
        if source == "dsads" and source not in without:
            units = units or list(dsads(path))
            stems = [stem for stem in triads(units[0].channels) if stem.endswith(f"{place}_acc")]
            yield from _everyday.recordings_of(study, product(units, stems), hours)
        elif source not in without:
            found = read_recordings(Path(path, study), units="acc=g")
            yield from _everyday.recordings_of(study, ((one, "acc") for one in found), hours)


def wisdm(path: PathLike | None = None) -> Iterator[Recording]:
    """43 features of ten-second windows of six activities, 36 users (Kwapisz et al. 2010).

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.

    Returns:
        A recording for each user, whose rows are windows.
    """
    file = _find_one(locate(_SOURCES["wisdm"], path), _SOURCES["wisdm"].marker)
    header, _, rows = file.read_text().partition("@data")
    names = re.findall(r'@attribute\s+"?(\w+)', header)
    try:
        table = pd.read_csv(io.StringIO(rows), names=names, na_values="?", index_col=False)
        features = table.drop(columns=["UNIQUE_ID", "user", "class"]).astype(float)
    except (ValueError, KeyError) as error:
        raise InputError(f"{file}: not WISDM's table of features ({error})") from None
    labels, activities = pd.factorize(table["class"].str.lower(), sort=True)
    for user, index in table.groupby("user").indices.items():
        yield _evenly_sampled(
            features.to_numpy()[index],
            0.1,
            channels=tuple(features.columns),
            units=("",) * features.shape[1],
            labels=labels[index],
            activities=tuple(activities),
            subject=str(user),
            name=f"user{user:02}",
            window_s=10.0,
        )


def chest(
    path: PathLike | None = None, labels: tuple[int, ...] = (1, 3, 4, 7)
) -> Iterator[Recording]:
    """Uncalibrated chest accelerometer, 15 subjects, 52 Hz (Casale et al. 2012).

    Only `labels` count as labelled: by default the simple ones that Garcia-Ceja and Brena kept.

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.
        labels: numbers from 1 to 7.

    Returns:
        A recording for each subject, in raw counts.
    """
    if not set(labels) <= set(_CHEST_ACTIVITIES):
        raise InputError(f"the chest labels run from 1 to 7, not {list(labels)}")
    for file in find(locate(_SOURCES["chest"], path), _SOURCES["chest"].marker):
        table = _read_numbers(file, 5, ",")
        codes = np.full(len(table), UNLABELLED)
        for code, label in enumerate(labels):
            codes[table[:, 4] == label] = code
        yield _evenly_sampled(
            table[:, 1:4], 52.0, channels=_ACC, units=("counts",) * 3, labels=codes,
            activities=tuple(_CHEST_ACTIVITIES[label] for label in labels),
            subject=file.stem, name=f"subject{file.stem:0>2}",
        )  # fmt: skip


def wrist(
    path: PathLike | None = None, without: tuple[str, ...] = ("eat_meat", "eat_soup")
) -> Iterator[Recording]:
    """Trials of daily activities from the right wrist, 16 subjects, 32 Hz (Bruno et al. 2013).

    By default `without` the two activities that Garcia-Ceja and Brena left out. Trials that are
    shorter than a window yield none.

    Args:
        path: a folder or the publisher's archive; without it, that is downloaded once.
        without: the activities to leave out.

    Returns:
        A recording for each trial.
    """
    files = find(locate(_SOURCES["wrist"], path), _SOURCES["wrist"].marker)
    for file in files:
        activity = file.parent.name.lower()
        if not activity.endswith("_model") and activity not in without:
            counts = _read_numbers(file, 3)
            yield _evenly_sampled(
                -1.5 + 3 * counts / 63, 32.0, channels=_ACC, units=("g",) * 3,
                labels=np.zeros(len(counts), np.int64), activities=(activity,),
                subject=file.stem.rpartition("-")[2], name=file.stem,
            )  # fmt: skip
