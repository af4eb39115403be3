"""Sensor files, folders of them, DataFrames and arrays, as recordings."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from harhmm._files import PathLike
from harhmm._options import ReadOptions
from harhmm.data._archives import unpacked
from harhmm.data._reader import source, tables
from harhmm.data._reader.columns import sensor_in, words
from harhmm.data._reader.labels import LABEL_WORDS, with_intervals
from harhmm.data._reader.merge import merge, with_total_acceleration
from harhmm.data.recording import Recording, longest_step
from harhmm.data.windows import natural_order
from harhmm.errors import InputError, NoSensorsError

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
        found.append(
            Session(
                " + ".join(map(str, group)),
                group,
                min(labels, default=None),
                subject=_subject(Path(group[0].name)),
            )
        )
    return found


def _folder_sessions(shown: Path, folder: Path) -> list[Session]:
    inside = [
        file.relative_to(folder)
        for file in folder.rglob("*")
        if file.is_file() and file.suffix.lower() in _SUFFIXES
    ]
    files = [
        folder / name
        for name in natural_order(
            str(f) for f in inside if not any(p.startswith((".", "__", "~")) for p in f.parts)
        )
    ]
    archives = [file for file in files if file.suffix.lower() == ".zip"]
    labels = {_key(file): file for file in files if _is_labels(file)}
    groups = _grouped([file for file in files if file not in archives and not _is_labels(file)])
    found = sessions(archives) if shown == folder else []
    for group in groups:
        own, common = (
            labels.get(_key(group[0])),
            labels.get((group[0].parent, ()), labels.get((folder, ()))),
        )
        relative = group[0].relative_to(folder)
        name = relative.parent / "_".join(_key(group[0])[1]) if len(group) > 1 else relative
        found.append(
            Session(
                str(shown / name),
                group,
                own or common,
                own is None and len(groups) > 1,
                True,
                _subject(name) or shown.stem,
            )
        )
    if not found:
        raise InputError(f"{shown}: holds no {', '.join(_SUFFIXES)} file")
    return found


def _subject(relative: Path) -> str:
    """From a name such as `user07_walk.csv`; else the top folder, or the file."""
    if named := _SUBJECT.search(str(relative)):
        return named[1]
    return relative.parts[0].partition(".")[0] if relative.parts else ""


def read_session(
    session: Session, options: ReadOptions, whole: bool = True, labelled: bool = True
) -> Iterator[Iterator[Recording]]:
    """For each subject in the session, the pieces of the recording: just one, if `whole`."""

    def pieces(file: Path, whole: bool) -> Iterator[Recording]:
        return tables.named(file, tables.file_recordings(file, options, whole, session.optional))

    try:
        if len(session.files) == 1:
            found = pieces(session.files[0], whole)
        else:
            by_subject = defaultdict(list)
            for part in chain.from_iterable(
                _unless_empty(pieces(file, True)) for file in session.files
            ):
                by_subject[part.subject].append(part)
            if not by_subject:
                raise InputError(f"{session.name}: none of its files has samples")
            found = tables.named(session.name, map(merge, by_subject.values()))
        finished = (
            _finished(piece, session, options, labelled)
            for piece in found
            if _wanted(piece, options)
        )
        empty = True
        for _, same in groupby(finished, lambda piece: (piece.subject, piece.name)):
            empty = False
            yield same
        if empty:
            raise InputError(f"{session.name}: has no rows of subject {options.subject}")
    except NoSensorsError as error:
        if not session.optional or sensor_in(_stem(session.files[0]))[0]:
            raise
        warnings.warn(f"{error}; passed over", stacklevel=1)


def _unless_empty(recordings: Iterator[Recording]) -> list[Recording]:
    """Loggers write a file even for a sensor that was off."""
    try:
        return list(recordings)
    except NoSensorsError as error:
        warnings.warn(f"{error}; passed over", stacklevel=1)
        return []


def _wanted(recording: Recording, options: ReadOptions) -> bool:
    return options.subject is None or recording.subject.casefold() in (
        "",
        str(options.subject).casefold(),
    )


def _finished(
    recording: Recording, session: Session, options: ReadOptions, labelled: bool
) -> Recording:
    subject = recording.subject or (
        session.subject if options.subject is None else str(options.subject)
    )
    own_name = len(session.files) == 1 and recording.name != str(session.files[0])  # a sheet's
    recording = with_total_acceleration(
        replace(recording, subject=subject, name=recording.name if own_name else session.name)
    )
    file = (
        Path(options.labels)
        if options.labels
        else session.labels
        if recording.labels is None
        else None
    )
    if file is None or not labelled:
        return recording
    try:
        with tables.naming(file):
            return with_intervals(
                recording, file, options, bool(options.labels) or not session.shares_labels
            )
    except NoSensorsError:
        if options.labels:
            raise
        return recording  # an empty file of annotations


def read_all(
    data: Any, options: ReadOptions, whole: bool = True, labelled: bool = True
) -> Iterator[Iterator[Recording]]:
    """The pieces of each recording in whatever a user may pass."""
    if isinstance(data, Recording):
        yield iter([data])
    elif isinstance(data, str | os.PathLike):
        yield from read_all([data], options, whole, labelled)
    elif (
        isinstance(data, list | tuple)
        and data
        and all(isinstance(item, str | os.PathLike) for item in data)
    ):
        for session in sessions(data):
            yield from read_session(session, options, whole, labelled)
    elif hasattr(data, "shape"):
        session = Session(type(data).__name__, [])
        with tables.naming(session.name):
            found = list(tables.recordings(tables.memory_table(data), session.name, options))
        yield from (
            iter([_finished(r, session, options, labelled)]) for r in found if _wanted(r, options)
        )
    elif isinstance(data, Iterable):
        for item in data:
            yield from read_all(item, options, whole, labelled)
    else:
        raise InputError(
            f"expected a file, a DataFrame, an array or a Recording, not {type(data).__name__}"
        )


def read_recordings(path: Any, **options: Any) -> Iterator[Recording]:
    """Every recording in a folder, an archive, a file or a DataFrame; see `read_recording`."""
    if path is None:
        raise InputError("data=table needs data.path=FOLDER")
    return chain.from_iterable(read_all(path, ReadOptions.of(options)))


def read_recording(source: Any, **options: Any) -> Recording:
    """Read one recording.

    Args:
        source: a CSV, TSV, text (gzipped too), Parquet or xlsx file; a list, folder or zip of a
            file for each sensor; a DataFrame; or an array [sample, column].
        options: for what the reader cannot find out: `encoding`, `separator`, `decimal`,
            `skip_rows`, `columns`, `time_unit`, `date_order`, `rate_hz`, `units`, `subject`,
            `labels`.
    """
    settings = ReadOptions.of(options)
    if (
        isinstance(source, list | tuple)
        and len(source) > 1
        and all(isinstance(s, str | os.PathLike) for s in source)
    ):
        session = Session(" + ".join(map(str, source)), [Path(file) for file in source])
        found = list(chain.from_iterable(read_session(session, settings)))
    else:
        found = list(chain.from_iterable(read_all(source, settings)))
    if len(found) != 1:
        name = source if isinstance(source, str | os.PathLike) else type(source).__name__
        subjects = ", ".join(natural_order(recording.subject for recording in found)[:12])
        advice = (
            f" (subjects {subjects}); name one file, or give the option subject" if found else ""
        )
        raise InputError(f"{name}: holds {len(found)} recordings{advice}")
    return found[0]


def describe(pieces: Iterable[Recording]) -> dict[str, Any]:
    """What `harhmm inspect` shows of one recording. Times are the file's own."""
    count, bounds, gaps, last = 0, [], list[tuple[float, float]](), None
    for piece in pieces:
        present = piece.times[np.isfinite(piece.samples).any(1)]
        if len(present) and last is not None and present[0] - last > longest_step(piece.rate_hz):
            gaps.append((last, present[0]))
        count, gaps, last = (
            count + len(piece),
            gaps + piece.gaps,
            present[-1] if len(present) else last,
        )
        bounds += [piece.times[0], piece.times[-1]]
    start, end = piece.clock.show(np.array([bounds[0], bounds[-1]])).tolist()
    shown = piece.clock.show(np.array(gaps).ravel()).reshape(-1, 2).tolist()
    return {
        "file": piece.name,
        "subject": piece.subject,
        "rate_hz": piece.rate_hz,
        "n_samples": count,
        "channels": list(piece.channels),
        "units": dict(zip(piece.channels, piece.units, strict=True)),
        "start": start,
        "end": end,
        "duration_s": round(bounds[-1] - bounds[0] + 1 / piece.rate_hz, 3),
        "gaps": [
            {"start": a, "end": b, "seconds": round(gap[1] - gap[0], 3)}
            for (a, b), gap in zip(shown, gaps, strict=True)
        ],
        "activities": list(piece.activities),
    }
