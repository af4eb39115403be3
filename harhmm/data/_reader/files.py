"""Read one file of any kind into drafts of recordings."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError
from harhmm.data._reader import dumps, json_tables, source, tables
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.merge import merge

_TEXT_OPTIONS = ("separator", "decimal", "skip_rows")
_TABLE_OPTIONS = ("columns", "time_unit", "date_order", "sensor_codes")
_UNUSED_OPTIONS = {
    "json": _TEXT_OPTIONS,
    "xlsx": ("encoding", "separator"),
    "parquet": ("encoding", *_TEXT_OPTIONS),
    "memory": ("encoding", *_TEXT_OPTIONS),
} | dict.fromkeys(dumps.READERS, ("encoding", *_TEXT_OPTIONS, *_TABLE_OPTIONS))


def warn_unused_options(kind: str, options: ReadOptions) -> None:
    """Warn about the given options that do not apply to this kind of source."""
    for name in _UNUSED_OPTIONS.get(kind, ()):
        if getattr(options, name) is not None:
            warnings.warn(f"the option {name} does not apply to this kind of data", stacklevel=1)


def recordings(
    path: Path, options: ReadOptions, whole: bool = True, inertial: bool = False
) -> Iterator[Draft]:
    """Yield a draft for each subject. Unless `whole`, a long recording comes in pieces.

    With `inertial`, a file without such sensors raises `NoSensorsError`.
    """
    kind = source.detect_format(path)
    warn_unused_options(kind, options)
    if kind in dumps.READERS:
        yield from dumps.recordings(path, kind, whole, options.idle_sleep)
    elif kind == "xlsx":
        yield from _read_workbook(path, options)
    elif kind == "json":
        yield from _read_json(path, options, inertial)
    elif kind == "xml":
        raise NoSensorsError(
            "is XML, from which only ELAN's labels are read; export samples as CSV"
        )
    else:
        table = tables.file_table(path, options, may_be_truncated=True)
        yield from tables.recordings(table, str(path), options, whole, inertial)


def _read_workbook(path: Path, options: ReadOptions) -> list[Draft]:
    """Read a workbook. Sheets of different sensors are merged, and those of none are skipped."""
    drafts, sheets = list[Draft](), source.sheets(path)
    for title, text in sheets:
        try:
            with tables.prefix_messages(f"sheet {title}"):
                table = tables.text_table(iter([text]), options, "\t")
                name = f"{path.name} {title}"
                drafts += tables.recordings(table, name, options, inertial=len(sheets) > 1)
        except NoSensorsError:
            if len(sheets) == 1:
                raise
    if not drafts:
        raise NoSensorsError("has no sheet with sensor columns")
    if len(drafts) > 1 and len({recording.channels for recording in drafts}) > 1:
        drafts = [merge(drafts)]
    return [
        replace(r, name=str(path) if len({f.name for f in drafts}) == 1 else r.name) for r in drafts
    ]


def _read_json(path: Path, options: ReadOptions, inertial: bool) -> list[Draft]:
    """Read a JSON file, and merge each subject's lists of different sensors."""
    frames = json_tables.frames(json_tables.parsed(source.whole_text(path, options.encoding)))
    drafts = list[Draft]()
    for frame, preamble in frames:
        try:
            table = tables.memory_table(frame)._replace(preamble=preamble)
            drafts += tables.recordings(
                table, str(path), options, inertial=inertial or len(frames) > 1
            )
        except NoSensorsError:
            continue
        except InputError as error:
            raise InputError(f"in its JSON: {error}") from None
    if not drafts:
        raise NoSensorsError("is JSON without samples such as x, y and z")
    subjects = dict.fromkeys(draft.subject for draft in drafts)
    parts = ([draft for draft in drafts if draft.subject == subject] for subject in subjects)
    return [group[0] if len(group) == 1 else merge(group) for group in parts]
