"""Group files, folders and archives into recording sessions, by their names and first bytes."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, first_few
from harhmm._io.files import PathLike
from harhmm.data._reader import subjects
from harhmm.data._reader.archives import unpacked
from harhmm.data._reader.formats import FORMATS, format_of
from harhmm.data._reader.labels.formats import LABEL_WORDS, is_annotations
from harhmm.data._reader.names import (
    SECOND_ACCELEROMETER,
    parse_column,
    sensor_in,
    sensor_in_name,
    words,
)
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Cells, Table
from harhmm.data._units import triads
from harhmm.data._windows import natural_order

_SUFFIXES = "|".join(suffix for row in FORMATS for suffix in row.suffixes)
_TEXT_FORMATS = {row.name for row in FORMATS if row.is_text}
_BINARY_FORMATS = {row.name for row in FORMATS} - {"zip", *_TEXT_FORMATS}
_CONTENT_WORDS = {"imu", "inertial", "sensors", "linear"}  # as in `run1_imu.csv`
_MAIN_ACCELEROMETER = r"\b(low ?g|low range|low noise)\b"
_RATE_OR_RANGE = r"(?i)(?<![a-z\d])(\d+([.,]\d+)? ?k?hz|\d+ ?(g|dps))(?![a-z\d])"
_HEAD_BYTES = 1 << 14
_Key = tuple[Path, tuple[str, ...]]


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
    parts = _words_of(file)
    return bool(sensor_in_name(parts) or re.search(r"\b(high|low) ?g\b", " ".join(parts)))


def _head(file: Path) -> bytes:
    try:
        with file.open("rb") as opened:
            return opened.read(_HEAD_BYTES).replace(b"\0", b"")
    except OSError:
        return b""


def _kind(file: Path) -> str:
    try:
        return format_of(File.at(file)).name
    except (InputError, OSError):
        return "unreadable"  # it is reported when it is read


def may_hold_samples(file: Path) -> bool:
    """Whether the file may hold samples, unlike a sidecar file, whose errors do not matter."""
    if names_a_sensor(file) or _kind(file) not in _TEXT_FORMATS:
        return True
    head = _head(file).decode("latin-1")
    cells = set(re.split(r"[,;\t|\r\n\"{}]", head[:4096])) | set(head[:4096].split())
    named = (cell for cell in cells if re.search("(?i)[xyz]", cell) and len(cell) < 80)
    if {"x", "y", "z"} <= {parse_column(0, cell).axis for cell in named}:
        return True
    return sum(len(re.findall(r"\d[.,]\d", line)) > 2 for line in head.splitlines()) > 20


def _holds_samples(file: Path) -> bool:
    """Whether the file is a device's dump or has a sensor's columns, whatever its name."""
    with warnings.catch_warnings(action="ignore"), suppress(InputError, OSError):
        opened, options = File.at(file, in_folder=True), ReadOptions(rate_hz=1)
        content = format_of(opened).read(opened, options)
        if not isinstance(content, Table):
            return any(triads(draft.channels) for draft in islice(content, 1))
        if (head := next(content.blocks, None)) is not None and len(head) > 1:
            if content.names is None:  # rows of start, end and a code are no three axes
                return sum(_oscillates(head, n) for n in range(len(head.columns))) > 1
            return {"x", "y", "z"} <= {parse_column(0, name).axis for name in content.names}
    return False


def _oscillates(head: Cells, column: int) -> bool:
    """Whether a column has fractions that go up and down, unlike times and codes."""
    values = head.numbers(column, "") if head.is_numeric(column) else np.zeros(2)
    return len(values) > 20 and bool(
        (values % 1).any() and 0.2 < np.mean(np.diff(values) < 0) < 0.8
    )


def _stem(path: Path) -> str:
    return re.sub(rf"(?i)(\.({_SUFFIXES}))+$", "", path.name)


def _words_of(path: Path) -> list[str]:
    return words(_stem(path))


def _key(path: Path, loose: bool = False) -> _Key:
    """Return the folder and the name without its sensor or label words, which a session shares.

    A `loose` key also lacks the rate and the range, in which a device's sensors may differ.
    """
    text = " ".join(words(re.sub(_RATE_OR_RANGE, " ", _stem(path)) if loose else _stem(path)))
    if loose:
        text = re.sub(f"{SECOND_ACCELEROMETER}|{_MAIN_ACCELEROMETER}", "", text)
    ignored = {*LABEL_WORDS, *_CONTENT_WORDS, "uncalibrated"}
    return path.parent, tuple(word for word in sensor_in(text.split())[1] if word not in ignored)


def _shared_key(group: list[Path]) -> _Key:
    return _key(group[0], loose=len(set(map(_key, group))) > 1)


def _is_second_accelerometer(path: Path) -> bool:
    return bool(re.search(SECOND_ACCELEROMETER, " ".join(_words_of(path))))


def _is_label_file(path: Path) -> bool:
    stem = _words_of(path)
    by_name = bool(stem) and (stem[-1] in LABEL_WORDS or stem[0] in LABEL_WORDS)
    return (by_name and not _holds_samples(path)) or is_annotations(_head(path))


def _has_known_suffix(path: Path) -> bool:
    return bool(re.fullmatch(rf"(?i)\.({_SUFFIXES})", path.suffix))


def _group_by_session(files: list[Path]) -> list[list[Path]]:
    groups: dict[object, list[Path]] = defaultdict(list)
    keys = {file: _key(file, loose=True) for file in files}
    sensors = {keys[file] for file in files if names_a_sensor(file)}
    seconds = {keys[file] for file in files if _is_second_accelerometer(file)}
    for file in files:
        names_content = names_a_sensor(file) or _CONTENT_WORDS & set(_words_of(file))
        has_siblings = names_content and (keys[file] in sensors or not keys[file][1])
        groups[keys[file] if has_siblings or keys[file] in seconds else file].append(file)

    def rank(file: Path) -> tuple[bool, bool, bool]:
        is_copy = "uncalibrated" in _words_of(file)
        return _is_second_accelerometer(file), is_copy, names_a_sensor(file)

    return [sorted(take, key=rank) for group in groups.values() for take in _takes(group)]


def _takes(group: list[Path]) -> list[list[Path]]:
    """Split a group in which one sensor has files at several rates: those are several takes."""
    keys, takes = defaultdict(set), defaultdict(list)
    for file in group:
        sensor = tuple(words(re.sub(_RATE_OR_RANGE, " ", _stem(file))))
        keys[sensor, _is_second_accelerometer(file)].add(_key(file))
        takes[_key(file)].append(file)
    return list(takes.values()) if max(map(len, keys.values())) > 1 else [group]


def sessions(paths: Iterable[PathLike], label_from: str | None = None) -> list[Session]:
    """Group files, folders and zip archives into sessions.

    The part of a path that `label_from` takes for the activity names no subject.
    """
    found, single_files = [], []
    for path in (Path(given).expanduser() for given in paths):
        is_zip = path.is_file() and _kind(path) == "zip"
        if path.is_dir() or is_zip:
            found += _folder_sessions(path, unpacked(path) if is_zip else path, label_from)
        else:
            single_files.append(path)
    keys = dict[Path, dict[object, list[Path]]]()
    for group in _group_by_session(single_files):
        folder = group[0].parent
        if folder not in keys:
            keys[folder] = defaultdict(list)
            for file in filter(_has_known_suffix, folder.glob("*") if folder.is_dir() else ()):
                keys[folder][_key(file)].append(file)
        beside = keys[folder][_key(group[0])] + keys[folder][_shared_key(group)]
        label_files = (file for file in beside if file not in group and _is_label_file(file))
        name, activity = Path(group[0].name), subjects.activity_in(label_from, group[0])
        subject, origin = subjects.from_path(name, name, activity)
        found.append(
            Session(
                " + ".join(map(str, group)), group, min(label_files, default=None),
                path=group[0].as_posix(), subject_from=origin,
                subject=subject or subjects.from_folder(folder, activity),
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
        (files if known or _kind(file) in _BINARY_FORMATS else others).append(file)
    names = ", ".join(file.name for file in others[:5]) + (", ..." if len(others) > 5 else "")
    if not files:
        found = f", only {names}" if others else ""
        raise InputError(f"{given}: holds no table, JSON or device dump{found}")
    if others:
        warnings.warn(f"{given}: passed over {names}, of kinds that are not read", stacklevel=1)
    return files


def _folder_sessions(given_path: Path, folder: Path, label_from: str | None) -> list[Session]:
    files = _files_in(given_path, folder)
    archives = [file for file in files if file.suffix.lower() == ".zip" and _kind(file) != "gt3x"]
    annotations = [file for file in files if file not in archives and _is_label_file(file)]
    others = {*archives, *annotations}
    groups = _group_by_session([file for file in files if file not in others])
    labels = {_key(file): file for file in annotations}
    keys = {key for group in groups for key in (_key(group[0]), _shared_key(group))}
    for key, file in list(labels.items()):
        if key not in keys and is_annotations(_head(file)):  # labelling tools name exports freely
            labels.setdefault((file.parent, ()), file)
    if archives and given_path != folder:
        deep = f"passed over {archives[0].name}, as archives may be nested only once"
        warnings.warn(f"{given_path}: {deep}", stacklevel=1)
    found = sessions(archives, label_from) if given_path == folder else []
    numbered = subjects.numbers_are_subjects([group[0].relative_to(folder) for group in groups])
    labelled_by = defaultdict(list)
    for group in groups:
        key = _shared_key(group)
        label_file = labels.get(_key(group[0]), labels.get(key))
        shared_file = labels.get((group[0].parent, ()), labels.get((folder, ())))
        relative = group[0].relative_to(folder)
        name = relative.parent / "_".join(key[1]) if len(group) > 1 else relative
        path = relative if name.parts else given_path.name / relative
        activity = subjects.activity_in(label_from, path, given_path.resolve().name / relative)
        subject, origin = subjects.from_path(relative if numbered else Path(), name, activity)
        if (label_file or shared_file) and any(map(may_hold_samples, group)):
            labelled_by[label_file or shared_file].append(len(found))
        found.append(
            Session(
                str(given_path / name), group, label_file or shared_file, optional=True,
                path=path.as_posix(), subject_from=origin,
                subject=subject or subjects.from_folder(given_path, activity),
            )
        )  # fmt: skip
    for number in (n for numbers in labelled_by.values() if len(numbers) > 1 for n in numbers):
        found[number] = found[number]._replace(shares_labels=True)
    used = {session.labels for session in found}
    if found and (idle := [f.name for f in annotations if f not in used and f.stat().st_size]):
        names = first_few(idle, 5)
        warnings.warn(
            f"{given_path}: passed over {names}, since no recording has a like name", stacklevel=1
        )
    if not found:
        content = "labels, but no recording" if annotations else "no recording"
        raise InputError(f"{given_path}: holds {content}")
    return found
