"""The formats that hold tables: text, Parquet, workbooks and JSON."""

from dataclasses import replace
from typing import NoReturn

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, NoSensorsError, prefix_messages
from harhmm.data._reader.convert import table_drafts
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.formats import json_tables
from harhmm.data._reader.merge import merge
from harhmm.data._reader.tables import source
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Table, arrow_table, memory_table, text_table


def read_text(file: File, options: ReadOptions) -> Table:
    """Open delimited text."""
    return text_table(source.text_blocks(file.path, options.encoding), options)


def read_parquet(file: File, _: ReadOptions) -> Table:
    """Open a Parquet file."""
    return arrow_table(source.parquet_batches(file.path))


def refuse_xml(*_: object) -> NoReturn:
    """XML is only a format of labels."""
    raise NoSensorsError("is XML, from which only ELAN's labels are read; export samples as CSV")


def refuse_archive(*_: object) -> NoReturn:
    """An archive is read like a folder, and not as one of a recording's files."""
    raise InputError("is a zip archive, which must be named alone")


def read_workbook(file: File, options: ReadOptions) -> list[Draft]:
    """Read a workbook. Sheets of different sensors are merged, and those of none are skipped."""
    path = file.path
    drafts, sheets = list[Draft](), source.sheets(path)
    for title, text in sheets:
        try:
            with prefix_messages(f"sheet {title}"):
                table = text_table(iter([text]), options, "\t")
                name = f"{path.name} {title}"
                drafts += table_drafts(table, name, options, needs_sensors=len(sheets) > 1)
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


def read_json(file: File, options: ReadOptions) -> list[Draft]:
    """Read a JSON file, and merge each subject's lists of different sensors."""
    frames = json_tables.frames(json_tables.parsed(file.text(options.encoding)))
    drafts = list[Draft]()
    for frame, preamble in frames:
        try:
            table = memory_table(frame)._replace(preamble=preamble)
            drafts += table_drafts(
                table, str(file.path), options, needs_sensors=file.in_folder or len(frames) > 1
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
