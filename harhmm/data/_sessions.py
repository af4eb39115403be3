"""Sort files, folders and archives into recordings, by their names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from harhmm._errors import InputError
from harhmm._files import PathLike
from harhmm.data._archives import unpacked
from harhmm.data._reader import source
from harhmm.data._reader.columns import sensor_in, words
from harhmm.data._reader.labels import LABEL_WORDS
from harhmm.data._windows import natural_order

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".gz", ".parquet", ".pq", ".xlsx", ".zip")
_SUBJECT = re.compile(
    r"(?i)(?<![a-z])(?:subject|subj|sub|user|participant|person|[sp])[ _-]?0*(\d+)"
)


class Session(NamedTuple):
    """The files of one recording: one, or one for each sensor."""

    name: str
    files: list[Path]
    labels: Path | None = None
    shares_labels: bool = False
    optional: bool = False  # found in a folder, so it may be about something else
    subject: str = ""

    @property
    def names_a_sensor(self) -> bool:
        """Whether its file's name promises samples."""
        return bool(sensor_in(_stem(self.files[0]))[0])


def _stem(path: Path) -> list[str]:
    return words(re.sub(r"(?i)(\.(csv|tsv|txt|dat|log|gz|parquet|pq|xlsx))+$", "", path.name))


def _key(path: Path) -> tuple[Path, tuple[str, ...]]:
    """The same for the files of one recording: the name without what it says of its content."""
    return path.parent, tuple(
        w for w in sensor_in(_stem(path))[1] if w not in {*LABEL_WORDS, "uncalibrated"}
    )


def _is_labels(path: Path) -> bool:
    stem = _stem(path)
    return bool(stem) and (stem[-1] in LABEL_WORDS or stem[0] in LABEL_WORDS)


def _grouped(files: list[Path]) -> list[list[Path]]:
    groups: dict[object, list[Path]] = defaultdict(list)
    for file in files:
        groups[_key(file) if sensor_in(_stem(file))[0] else file].append(file)
    return [
        sorted(group, key=lambda file: "uncalibrated" in _stem(file)) for group in groups.values()
    ]


def sessions(paths: Iterable[PathLike]) -> list[Session]:
    """Sort files, folders and zip archives into recordings."""
    found, loose = [], []
    for path in (Path(given).expanduser() for given in paths):
        try:
            packed = path.is_file() and source.kind_of(path) == "zip"
        except (InputError, OSError):
            packed = False  # it is reported when it is read
        if path.is_dir() or packed:
            found += _folder_sessions(path, unpacked(path) if packed else path)
        else:
            loose.append(path)
    for group in _grouped(loose):
        beside = group[0].parent.glob("*") if group[0].parent.is_dir() else ()
        labels = [
            f
            for f in beside
            if _is_labels(f)
            and f not in group
            and _key(f) == _key(group[0])
            and f.suffix.lower() in _SUFFIXES
        ]
        name, subject = " + ".join(map(str, group)), _subject(Path(group[0].name))
        found.append(Session(name, group, min(labels, default=None), subject=subject))
    return found


def _folder_sessions(shown: Path, folder: Path) -> list[Session]:
    inside = [
        file.relative_to(folder)
        for file in folder.rglob("*")
        if file.is_file() and file.suffix.lower() in _SUFFIXES
    ]
    visible = (f for f in inside if not any(p.startswith((".", "__", "~")) for p in f.parts))
    files = [folder / name for name in natural_order(map(str, visible))]
    archives = [file for file in files if file.suffix.lower() == ".zip"]
    labels = {_key(file): file for file in files if _is_labels(file)}
    groups = _grouped([file for file in files if file not in archives and not _is_labels(file)])
    found = sessions(archives) if shown == folder else []
    for group in groups:
        own = labels.get(_key(group[0]))
        common = labels.get((group[0].parent, ()), labels.get((folder, ())))
        relative = group[0].relative_to(folder)
        name = relative.parent / "_".join(_key(group[0])[1]) if len(group) > 1 else relative
        session = Session(
            str(shown / name),
            group,
            labels=own or common,
            shares_labels=own is None and len(groups) > 1,
            optional=True,
            subject=_subject(name) or shown.stem,
        )
        found.append(session)
    if not found:
        raise InputError(f"{shown}: holds no {', '.join(_SUFFIXES)} file")
    return found


def _subject(relative: Path) -> str:
    """From a name such as `user07_walk.csv`; else the top folder, or the file."""
    if named := _SUBJECT.search(str(relative)):
        return named[1]
    return relative.parts[0].partition(".")[0] if relative.parts else ""
