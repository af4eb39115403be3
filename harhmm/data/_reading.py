"""Read sensor files, folders of them, DataFrames and arrays as recordings."""

import io
import os
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, UnreadableFilesError, counted, prefix_messages
from harhmm._io.files import PathLike
from harhmm._types import Array
from harhmm.data._broken import accelerometers, can_answer, dropouts, without_broken_sensors
from harhmm.data._reader.discover import Session, sessions
from harhmm.data._reader.pipeline import InMemory, SessionReader
from harhmm.data._recording import KnownLayout, Recording, longest_step
from harhmm.data._windows import natural_order

_MAX_REPEATS = 3  # further identical warnings are only counted


def _are_paths(data: Any) -> bool:
    listed = isinstance(data, list | tuple) and len(data) > 0
    return listed and all(isinstance(item, str | os.PathLike) for item in data)


def read_all(
    data: Any,
    options: ReadOptions,
    whole: bool = True,
    labelled: bool = True,
    known: Sequence[KnownLayout] = (),
) -> Iterator[Iterator[Recording]]:
    """Yield an iterator over the pieces of each recording in `data`, of any supported kind.

    Unless `whole`, a long recording has several pieces. Unless `labelled`, label files are ignored.
    `known` are the layouts of a model's training files.
    """
    how = options, whole, labelled, known
    if isinstance(data, Recording):
        with prefix_messages(data.name):
            recording = without_broken_sensors(data)
        yield iter([recording])
    elif isinstance(data, str | os.PathLike) or hasattr(data, "shape"):
        yield from read_all([data], *how)
    elif _are_paths(data):
        reader = SessionReader(found := sessions(data, options.label_from), *how)
        for session in found:
            yield from reader.read(session)
    elif isinstance(data, Iterable) and not isinstance(data, bytes | Mapping | io.IOBase):
        listed = data if isinstance(data, Collection) else ()  # a generator is read as it comes
        tables = [InMemory(item) for item in listed if hasattr(item, "shape")]
        reader = SessionReader(tables, *how)
        for item in data:
            is_peer = tables and hasattr(item, "shape")
            yield from reader.read(InMemory(item)) if is_peer else read_all(item, *how)
    else:
        raise InputError(
            f"expected a path, a DataFrame, an array or a Recording, not {type(data).__name__}"
        )


def read_corpus(
    data: Any, options: ReadOptions, known: Sequence[KnownLayout] = ()
) -> Iterator[Recording]:
    """Read whole recordings like `read_recordings`, and those of `known` layouts in that way."""
    if data is None:
        raise InputError("there is nothing to read; data=table needs data.path=FOLDER")
    paths = [data] if isinstance(data, str | os.PathLike) else data
    if _are_paths(paths):
        return _read_files(paths, options, known)
    return chain.from_iterable(read_all(data, options, known=known))


def _read_files(
    paths: Any, options: ReadOptions, known: Sequence[KnownLayout]
) -> Iterator[Recording]:
    """Try every file, so that one error can name all that fail."""
    reader = SessionReader(
        all_sessions := sessions(paths, options.label_from), options, known=known
    )
    failures, causes, count = list[InputError](), Counter[str](), 0
    for session in all_sessions:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                recordings = list(chain.from_iterable(reader.read(session)))
            except InputError as error:
                recordings = []
                failures.append(error)
        for warning in caught:
            cause = str(warning.message).removeprefix(f"{session.name}: ")
            causes[cause] += 1
            if causes[cause] <= _MAX_REPEATS:
                warnings.warn(warning.message, stacklevel=1)
        count += len(recordings)
        if options.skip_unreadable or not failures:
            yield from recordings
    for cause, repeats in causes.items():
        if repeats > _MAX_REPEATS:
            warnings.warn(f"{counted(repeats - _MAX_REPEATS, 'more file')}: {cause}", stacklevel=1)
    if failures and len(all_sessions) == 1:
        raise failures[0]
    UnreadableFilesError.report(failures, options.skip_unreadable and count > 0)
    if not count:
        raise InputError(f"{', '.join(map(str, paths))}: holds no file with sensor samples")


def input_files(
    paths: Iterable[PathLike], options: ReadOptions, among: Iterable[PathLike]
) -> list[Path]:
    """List the files of samples and of labels that reading `paths` would use.

    A file in a folder may be about something else, such as an earlier result. Those `among` the
    given files are tried, and left out if the reader passes them over.
    """
    doubtful = {Path(path).resolve() for path in among if Path(path).is_file()}
    files = [Path(path).expanduser() for path in paths]
    # Notes and errors come again when the files are read.
    with warnings.catch_warnings(action="ignore"), suppress(InputError):
        for session in sessions(files) if doubtful else ():
            is_doubtful = session.optional and session.files[0].resolve() in doubtful
            if not (is_doubtful and _is_passed_over(session, options)):
                files += [*session.files, *filter(None, [session.labels])]
    return files + ([Path(options.labels).expanduser()] if options.labels else [])


def _is_passed_over(session: Session, options: ReadOptions) -> bool:
    reader = SessionReader([session], options, whole=False, labelled=False)
    try:
        return next(reader.read(session), None) is None
    except InputError:
        return False


def read_recordings(path: Any, **options: Any) -> Iterator[Recording]:
    """Read every recording in a folder, an archive, a file, a list of those, or a DataFrame.

    Args:
        path: what to read.
        options: as in `read_recording`. Files that cannot be read are named together in one error,
            after the last has been tried; with `skip_unreadable=True`, in warnings.

    Returns:
        The recordings, one at a time.
    """
    return read_corpus(path, ReadOptions.of(options))


def read_recording(source: Any, **options: Any) -> Recording:
    """Read one recording.

    Args:
        source: a CSV, TSV, text or JSON file (gzipped too); Parquet or xlsx; an Axivity, GENEActiv
            or ActiGraph dump; a list, folder or zip of a file for each sensor; a DataFrame; or an
            array [sample, column].
        options: for what the reader cannot find out: `encoding`, `separator`, `decimal`,
            `skip_rows`, `columns`, `sensor_codes`, `time_unit`, `date_order`, `rate_hz`, `units`,
            `zero`, `time_zone`, `idle_sleep`, `subject`, `subject_pattern`, `labels`, `label_tier`,
            `label_columns`, `label_time_unit`, `label_from`, `label_kind`, `label_offset`.

    Returns:
        The recording. If the source holds none, or several, that is an `InputError`.
    """
    settings = ReadOptions.of(options)
    if _are_paths(source) and len(source) > 1:
        paths = [Path(file) for file in source]
        session = Session(" + ".join(map(str, source)), paths, path=paths[0].as_posix())
        recordings = list(chain.from_iterable(SessionReader([], settings).read(session)))
    else:
        recordings = list(chain.from_iterable(read_all(source, settings)))
    if len(recordings) != 1:
        name = source if isinstance(source, str | os.PathLike) else type(source).__name__
        subjects = ", ".join(natural_order(recording.subject for recording in recordings)[:12])
        advice = ""
        if recordings:
            choice = "" if settings.subject else " or give the option subject"
            advice = f" (subjects {subjects}); name one file{choice}, or pass a list of the files"
            advice += " of one wearer's devices to join them"
        raise InputError(f"{name}: holds {len(recordings)} recordings{advice}")
    return recordings[0]


def _has_values(piece: Recording) -> Array:
    """Mark the rows with an accelerometer's values, or with any if there is no accelerometer."""
    if sensors := list(accelerometers(piece.channels).values()):
        return can_answer(piece.samples, sensors)
    return np.asarray(np.isfinite(piece.samples).any(1))


def describe(pieces: Iterable[Recording]) -> dict[str, Any]:
    """Summarise one recording for `harhmm inspect`, with times in the file's notation."""
    count, bounds, missing = 0, list[float](), Counter[str]()
    gaps, last = list[tuple[float, float]](), None
    for piece in pieces:
        count += len(piece)
        bounds += [piece.times[0], piece.times[-1]]
        missing.update(dropouts(piece))
        # The recording's ends count as samples here, so that a gap may begin or end there.
        valid = np.append(bounds[0] if last is None else last, piece.times[_has_values(piece)])
        before = np.flatnonzero(np.diff(valid) > longest_step(piece.rate_hz))
        gaps += zip(valid[before], valid[before + 1], strict=True)
        last = valid[-1]
    if last is not None and bounds[-1] - last > longest_step(piece.rate_hz):
        gaps.append((last, bounds[-1]))
    start, end = piece.clock.show(np.array([bounds[0], bounds[-1]])).tolist()
    gap_bounds = piece.clock.show(np.array(gaps).ravel()).reshape(-1, 2).tolist()
    return {
        "file": piece.name,
        "subject": piece.subject,
        "subject_from": piece.subject_from,
        "rate_hz": piece.rate_hz,
        "n_samples": count,
        "channels": list(piece.channels),
        "units": dict(zip(piece.channels, piece.units, strict=True)),
        "start": start,
        "end": end,
        "duration_s": round(bounds[-1] - bounds[0] + 1 / piece.rate_hz, 3),
        "gaps": [
            {"start": a, "end": b, "seconds": round(gap[1] - gap[0], 3)}
            for (a, b), gap in zip(gap_bounds, gaps, strict=True)
        ],
        "missing_s": {sensor: round(s, 3) for sensor, s in missing.items() if s},
        "activities": list(piece.activities),
    }
