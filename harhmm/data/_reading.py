"""Sensor files, folders of them, DataFrames and arrays, as recordings."""

import io
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from harhmm._errors import InputError, NoSensorsError
from harhmm._options import ReadOptions
from harhmm.data._reader import tables
from harhmm.data._reader.labels import with_intervals
from harhmm.data._reader.merge import merge, with_total_acceleration
from harhmm.data._recording import Recording, longest_step
from harhmm.data._sessions import Session, sessions
from harhmm.data._windows import natural_order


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
        if not session.optional or session.names_a_sensor:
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
    if options.subject is None or not recording.subject:
        return True
    return recording.subject.casefold() == str(options.subject).casefold()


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
    beside = session.labels if recording.labels is None else None
    file = Path(options.labels) if options.labels else beside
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


def _are_paths(data: Any) -> bool:
    listed = isinstance(data, list | tuple) and len(data) > 0
    return listed and all(isinstance(item, str | os.PathLike) for item in data)


def read_all(
    data: Any, options: ReadOptions, whole: bool = True, labelled: bool = True
) -> Iterator[Iterator[Recording]]:
    """The pieces of each recording in whatever a user may pass."""
    if isinstance(data, Recording):
        yield iter([data])
    elif isinstance(data, str | os.PathLike):
        yield from read_all([data], options, whole, labelled)
    elif _are_paths(data):
        for session in sessions(data):
            yield from read_session(session, options, whole, labelled)
    elif hasattr(data, "shape"):
        session = Session(type(data).__name__, [])
        with tables.naming(session.name):
            found = list(tables.recordings(tables.memory_table(data), session.name, options))
        yield from (
            iter([_finished(r, session, options, labelled)]) for r in found if _wanted(r, options)
        )
    elif isinstance(data, Iterable) and not isinstance(data, bytes | Mapping | io.IOBase):
        for item in data:
            yield from read_all(item, options, whole, labelled)
    else:
        raise InputError(
            f"expected a path, a DataFrame, an array or a Recording, not {type(data).__name__}"
        )


def read_recordings(path: Any, **options: Any) -> Iterator[Recording]:
    """Every recording in a folder, an archive, a file or a DataFrame; see `read_recording`."""
    if path is None:
        raise InputError("there is nothing to read; data=table needs data.path=FOLDER")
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
    if _are_paths(source) and len(source) > 1:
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
    count = 0
    bounds = []
    gaps = list[tuple[float, float]]()
    last = None
    for piece in pieces:
        present = piece.times[np.isfinite(piece.samples).any(1)]
        if len(present) and last is not None and present[0] - last > longest_step(piece.rate_hz):
            gaps.append((last, present[0]))
        count += len(piece)
        gaps += piece.gaps
        last = present[-1] if len(present) else last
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
