"""Read one file of any kind into drafts of recordings."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from harhmm._errors import InputError, NoSensorsError
from harhmm._options import ReadOptions
from harhmm.data._reader import dumps, json_tables, source, tables
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.merge import merge

_OF_LINES = ("separator", "decimal", "skip_rows")
_OF_TABLES = ("columns", "time_unit", "date_order", "sensor_codes")
_IDLE_OPTIONS = {
    "json": _OF_LINES,
    "xlsx": ("encoding", "separator"),
    "parquet": ("encoding", *_OF_LINES),
    "memory": ("encoding", *_OF_LINES),
} | dict.fromkeys(dumps.READERS, ("encoding", *_OF_LINES, *_OF_TABLES))


def note_idle_options(kind: str, options: ReadOptions) -> None:
    """Say which of the user's options mean nothing for this kind of source."""
    for name in _IDLE_OPTIONS.get(kind, ()):
        if getattr(options, name) is not None:
            warnings.warn(f"the option {name} does not apply to this kind of data", stacklevel=1)


def recordings(
    path: Path, options: ReadOptions, whole: bool = True, inertial: bool = False
) -> Iterator[Draft]:
    """A recording for each subject; unless `whole`, a long one comes in pieces.

    With `inertial`, a file without such sensors raises `NoSensorsError`.
    """
    kind = source.kind_of(path)
    note_idle_options(kind, options)
    if kind in dumps.READERS:
        yield from dumps.recordings(path, kind, whole)
    elif kind == "xlsx":
        yield from _workbook(path, options)
    elif kind == "json":
        yield from _json(path, options, inertial)
    elif kind == "xml":
        raise NoSensorsError(
            "is XML, from which only ELAN's labels are read; export samples as CSV"
        )
    else:
        table = tables.file_table(path, options, may_be_cut=True)
        yield from tables.recordings(table, str(path), options, whole, inertial)


def _workbook(path: Path, options: ReadOptions) -> list[Draft]:
    """Sheets with different sensors are one recording; those without sensors are passed over."""
    found, sheets = list[Draft](), source.sheets(path)
    for title, text in sheets:
        try:
            with tables.naming(f"sheet {title}"):
                table = tables.text_table(iter([text]), options, "\t")
                name = f"{path.name} {title}"
                found += tables.recordings(table, name, options, inertial=len(sheets) > 1)
        except NoSensorsError:
            if len(sheets) == 1:
                raise
    if not found:
        raise NoSensorsError("has no sheet with sensor columns")
    if len(found) > 1 and len({recording.channels for recording in found}) > 1:
        found = [merge(found)]
    return [
        replace(r, name=str(path) if len({f.name for f in found}) == 1 else r.name) for r in found
    ]


def _json(path: Path, options: ReadOptions, inertial: bool) -> list[Draft]:
    """The lists of different sensors are one recording."""
    frames = json_tables.frames(json_tables.parsed(source.whole_text(path, options.encoding)))
    found = list[Draft]()
    for frame, preamble in frames:
        try:
            table = tables.memory_table(frame)._replace(preamble=preamble)
            found += tables.recordings(
                table, str(path), options, inertial=inertial or len(frames) > 1
            )
        except NoSensorsError:
            continue
        except InputError as error:
            raise InputError(f"in its JSON: {error}") from None
    if not found:
        raise NoSensorsError("is JSON without samples such as x, y and z")
    subjects = dict.fromkeys(draft.subject for draft in found)
    parts = ([draft for draft in found if draft.subject == subject] for subject in subjects)
    return [own[0] if len(own) == 1 else merge(own) for own in parts]
