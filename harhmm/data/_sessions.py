"""Sort files, folders and archives into recordings, by their names and first bytes."""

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
from harhmm.data._reader.columns import column_named, sensor_in, words
from harhmm.data._windows import natural_order

_SUFFIXES = "csv|tsv|txt|dat|log|gz|parquet|pq|xlsx|json|jsonl|ndjson|eaf|cwa|gt3x"
_CONTENT_WORDS = {"imu", "inertial", "sensors", "linear"}  # as in `run1_imu.csv`
_HEAD_BYTES = 1 << 14


class Session(NamedTuple):
    """The files of one recording: one, or one for each sensor.

    Attributes:
        labels: a file of annotations that lies beside them.
        shares_labels: whether that is for other recordings too.
        optional: whether they were found in a folder, and so may be about something else.
        path: below that folder, or as the user gave it.
        subject: as the path suggests, and `subject_from` what in it does.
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
    """Whether the file's name promises samples."""
    return bool(sensor_in(_stem(file))[0])


def _head(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(_HEAD_BYTES).replace(b"\0", b"")
    except OSError:
        return b""


def _kind(file: Path) -> str:
    try:
        return source.kind_of(file)
    except (InputError, OSError):
        return "unreadable"  # it is reported when it is read


def may_hold_samples(file: Path) -> bool:
    """False for a side file, such as an export's metadata, whose faults do not matter."""
    if names_a_sensor(file) or _kind(file) not in ("text", "json", "xml"):
        return True
    head = _head(file).decode("latin-1")
    cells = set(re.split(r"[,;\t|\r\n\"{}]", head[:4096])) | set(head[:4096].split())
    named = (cell for cell in cells if re.search("(?i)[xyz]", cell) and len(cell) < 80)
    if {"x", "y", "z"} <= {column_named(0, cell).axis for cell in named}:
        return True
    return sum(len(re.findall(r"\d[.,]\d", line)) > 2 for line in head.splitlines()) > 20


def _stem(path: Path) -> list[str]:
    return words(re.sub(rf"(?i)(\.({_SUFFIXES}))+$", "", path.name))


def _key(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The same for the files of one recording: the name without what it says of its content."""
    spent = {*LABEL_WORDS, *_CONTENT_WORDS, "uncalibrated"}
    return path.parent, tuple(word for word in sensor_in(_stem(path))[1] if word not in spent)


def _is_labels(path: Path) -> bool:
    stem = _stem(path)
    by_name = bool(stem) and (stem[-1] in LABEL_WORDS or stem[0] in LABEL_WORDS)
    return by_name or is_annotations(_head(path))


def _has_known_suffix(path: Path) -> bool:
    return bool(re.fullmatch(rf"(?i)\.({_SUFFIXES})", path.suffix))


def _grouped(files: list[Path]) -> list[list[Path]]:
    groups: dict[object, list[Path]] = defaultdict(list)
    sensors = {_key(file) for file in files if names_a_sensor(file)}
    for file in files:
        says_content = names_a_sensor(file) or _CONTENT_WORDS & set(_stem(file))
        together = says_content and (_key(file) in sensors or not _key(file)[1])
        groups[_key(file) if together else file].append(file)
    return [
        sorted(group, key=lambda file: ("uncalibrated" in _stem(file), names_a_sensor(file)))
        for group in groups.values()
    ]


def sessions(paths: Iterable[PathLike]) -> list[Session]:
    """Sort files, folders and zip archives into recordings."""
    found, loose = [], []
    for path in (Path(given).expanduser() for given in paths):
        packed = path.is_file() and _kind(path) == "zip"
        if path.is_dir() or packed:
            found += _folder_sessions(path, unpacked(path) if packed else path)
        else:
            loose.append(path)
    keys = dict[Path, dict[object, list[Path]]]()
    for group in _grouped(loose):
        folder = group[0].parent
        if folder not in keys:
            keys[folder] = defaultdict(list)
            for file in filter(_has_known_suffix, folder.glob("*") if folder.is_dir() else ()):
                keys[folder][_key(file)].append(file)
        beside = (f for f in keys[folder][_key(group[0])] if f not in group and _is_labels(f))
        subject, origin = _subjects.from_path(Path(group[0].name))
        found.append(
            Session(
                " + ".join(map(str, group)), group, min(beside, default=None),
                path=group[0].as_posix(), subject=subject, subject_from=origin,
            )
        )  # fmt: skip
    return found


def _files_in(shown: Path, folder: Path) -> list[Path]:
    """Those that the reader may know. The others are named in a note."""
    inside = (file.relative_to(folder) for file in folder.rglob("*") if file.is_file())
    visible = (f for f in inside if not any(p.startswith((".", "__", "~")) for p in f.parts))
    files, others = list[Path](), list[Path]()
    for file in (folder / name for name in natural_order(map(str, visible))):
        known = _has_known_suffix(file) or file.suffix.lower() == ".zip"
        (files if known or _kind(file) in dumps.READERS else others).append(file)
    names = ", ".join(file.name for file in others[:5]) + ", ..." * (len(others) > 5)
    if not files:
        raise InputError(
            f"{shown}: holds no table, JSON or device dump" + f", only {names}" * bool(others)
        )
    if others:
        warnings.warn(f"{shown}: passed over {names}, of kinds that are not read", stacklevel=1)
    return files


def _folder_sessions(shown: Path, folder: Path) -> list[Session]:
    files = _files_in(shown, folder)
    archives = [file for file in files if file.suffix.lower() == ".zip" and _kind(file) != "gt3x"]
    annotations = [file for file in files if file not in archives and _is_labels(file)]
    groups = _grouped([file for file in files if file not in {*archives, *annotations}])
    labels, keys = {_key(file): file for file in annotations}, {_key(group[0]) for group in groups}
    for key, file in list(labels.items()):
        if key not in keys and is_annotations(_head(file)):  # a tool's export has its own name
            labels.setdefault((file.parent, ()), file)
    found = sessions(archives) if shown == folder else []
    served = defaultdict(list)
    for group in groups:
        own = labels.get(_key(group[0]))
        common = labels.get((group[0].parent, ()), labels.get((folder, ())))
        relative = group[0].relative_to(folder)
        name = relative.parent / "_".join(_key(group[0])[1]) if len(group) > 1 else relative
        subject, origin = _subjects.from_path(name)
        if (own or common) and any(map(may_hold_samples, group)):
            served[own or common].append(len(found))
        found.append(
            Session(
                str(shown / name), group, own or common, optional=True,
                path=relative.as_posix() if subject else f"{shown.name}/{relative.as_posix()}",
                subject=subject or shown.stem, subject_from=origin,
            )
        )  # fmt: skip
    for number in (n for numbers in served.values() if len(numbers) > 1 for n in numbers):
        found[number] = found[number]._replace(shares_labels=True)
    if not found:
        raise InputError(f"{shown}: holds labels, but no recording")
    return found
