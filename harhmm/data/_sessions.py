"""Group files, folders and archives into recording sessions, by their names and first bytes."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from harhmm._errors import InputError
from harhmm._files import PathLike
from harhmm.data import _subjects
from harhmm.data._archives import unpacked
from harhmm.data._reader import dumps, source
from harhmm.data._reader.annotations import LABEL_WORDS, is_annotations
from harhmm.data._reader.columns import parse_column, sensor_in, words
from harhmm.data._windows import natural_order

_SUFFIXES = "csv|tsv|txt|dat|log|gz|parquet|pq|xlsx|json|jsonl|ndjson|eaf|cwa|gt3x"
_CONTENT_WORDS = {"imu", "inertial", "sensors", "linear"}  # as in `run1_imu.csv`
_HEAD_BYTES = 1 << 14


class Session(NamedTuple):
    """The files of one recording: one, or one for each sensor.

    Attributes:
        labels: the annotation file next to them.
        shares_labels: whether that file also labels other recordings.
        optional: whether they were found in a folder, and so may not be sensor data.
        path: relative to that folder, or as the user gave it.
        subject, subject_from: the subject that the path suggests, and the part of it that does.
    """

    name: str
    files: list[Path]
    labels: Path | None = None
    shares_labels: bool = False
    optional: bool = False
    path: str = ""
    subject: str = ""
    subject_from: str = ""


def names_a_sensor(file: Path) -> bool:
    """Whether the file's name mentions a sensor, such as `accelerometer.csv`."""
    return bool(sensor_in(_words_of(file))[0])


def _head(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(_HEAD_BYTES).replace(b"\0", b"")
    except OSError:
        return b""


def _kind(file: Path) -> str:
    try:
        return source.detect_format(file)
    except (InputError, OSError):
        return "unreadable"  # it is reported when it is read


def may_hold_samples(file: Path) -> bool:
    """Whether the file may hold samples, unlike a sidecar file, whose errors do not matter."""
    if names_a_sensor(file) or _kind(file) not in ("text", "json", "xml"):
        return True
    head = _head(file).decode("latin-1")
    cells = set(re.split(r"[,;\t|\r\n\"{}]", head[:4096])) | set(head[:4096].split())
    named = (cell for cell in cells if re.search("(?i)[xyz]", cell) and len(cell) < 80)
    if {"x", "y", "z"} <= {parse_column(0, cell).axis for cell in named}:
        return True
    return sum(len(re.findall(r"\d[.,]\d", line)) > 2 for line in head.splitlines()) > 20


def _words_of(path: Path) -> list[str]:
    return words(re.sub(rf"(?i)(\.({_SUFFIXES}))+$", "", path.name))


def _key(path: Path) -> tuple[Path, tuple[str, ...]]:
    """Return the folder and the name without its sensor or label words, which a session shares."""
    ignored = {*LABEL_WORDS, *_CONTENT_WORDS, "uncalibrated"}
    return path.parent, tuple(word for word in sensor_in(_words_of(path))[1] if word not in ignored)


def _is_label_file(path: Path) -> bool:
    stem = _words_of(path)
    by_name = bool(stem) and (stem[-1] in LABEL_WORDS or stem[0] in LABEL_WORDS)
    return by_name or is_annotations(_head(path))


def _has_known_suffix(path: Path) -> bool:
    return bool(re.fullmatch(rf"(?i)\.({_SUFFIXES})", path.suffix))


def _group_by_session(files: list[Path]) -> list[list[Path]]:
    groups: dict[object, list[Path]] = defaultdict(list)
    sensors = {_key(file) for file in files if names_a_sensor(file)}
    for file in files:
        names_content = names_a_sensor(file) or _CONTENT_WORDS & set(_words_of(file))
        has_siblings = names_content and (_key(file) in sensors or not _key(file)[1])
        groups[_key(file) if has_siblings else file].append(file)
    return [
        sorted(group, key=lambda file: ("uncalibrated" in _words_of(file), names_a_sensor(file)))
        for group in groups.values()
    ]


def sessions(paths: Iterable[PathLike]) -> list[Session]:
    """Group files, folders and zip archives into sessions."""
    found, single_files = [], []
    for path in (Path(given).expanduser() for given in paths):
        is_zip = path.is_file() and _kind(path) == "zip"
        if path.is_dir() or is_zip:
            found += _folder_sessions(path, unpacked(path) if is_zip else path)
        else:
            single_files.append(path)
    keys = dict[Path, dict[object, list[Path]]]()
    for group in _group_by_session(single_files):
        folder = group[0].parent
        if folder not in keys:
            keys[folder] = defaultdict(list)
            for file in filter(_has_known_suffix, folder.glob("*") if folder.is_dir() else ()):
                keys[folder][_key(file)].append(file)
        label_files = (
            f for f in keys[folder][_key(group[0])] if f not in group and _is_label_file(f)
        )
        subject, origin = _subjects.from_path(Path(group[0].name))
        found.append(
            Session(
                " + ".join(map(str, group)), group, min(label_files, default=None),
                path=group[0].as_posix(), subject=subject, subject_from=origin,
            )
        )  # fmt: skip
    return found


def _files_in(given: Path, folder: Path) -> list[Path]:
    """List the files of supported types, and warn about the others."""
    inside = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    visible = (f for f in inside if not any(p.startswith((".", "__", "~")) for p in f.parts))
    files, others = list[Path](), list[Path]()
    for file in (folder / name for name in natural_order(map(str, visible))):
        known = _has_known_suffix(file) or file.suffix.lower() == ".zip"
        (files if known or _kind(file) in dumps.READERS else others).append(file)
    names = ", ".join(file.name for file in others[:5]) + ", ..." * (len(others) > 5)
    if not files:
        raise InputError(
            f"{given}: holds no table, JSON or device dump" + f", only {names}" * bool(others)
        )
    if others:
        warnings.warn(f"{given}: passed over {names}, of kinds that are not read", stacklevel=1)
    return files


def _folder_sessions(given_path: Path, folder: Path) -> list[Session]:
    files = _files_in(given_path, folder)
    archives = [file for file in files if file.suffix.lower() == ".zip" and _kind(file) != "gt3x"]
    annotations = [file for file in files if file not in archives and _is_label_file(file)]
    groups = _group_by_session([file for file in files if file not in {*archives, *annotations}])
    labels, keys = (
        {_key(file): file for file in annotations},
        {_key(group[0]) for group in groups},
    )
    for key, file in list(labels.items()):
        if key not in keys and is_annotations(_head(file)):  # labelling tools name exports freely
            labels.setdefault((file.parent, ()), file)
    found = sessions(archives) if given_path == folder else []
    labelled_by = defaultdict(list)
    for group in groups:
        label_file = labels.get(_key(group[0]))
        shared_file = labels.get((group[0].parent, ()), labels.get((folder, ())))
        relative = group[0].relative_to(folder)
        name = relative.parent / "_".join(_key(group[0])[1]) if len(group) > 1 else relative
        subject, origin = _subjects.from_path(name)
        if (label_file or shared_file) and any(map(may_hold_samples, group)):
            labelled_by[label_file or shared_file].append(len(found))
        found.append(
            Session(
                str(given_path / name), group, label_file or shared_file, optional=True,
                path=relative.as_posix() if subject else f"{given_path.name}/{relative.as_posix()}",
                subject=subject or given_path.stem, subject_from=origin,
            )
        )  # fmt: skip
    for number in (n for numbers in labelled_by.values() if len(numbers) > 1 for n in numbers):
        found[number] = found[number]._replace(shares_labels=True)
    if not found:
        raise InputError(f"{given_path}: holds labels, but no recording")
    return found
