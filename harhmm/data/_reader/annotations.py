"""Read files of labels: tables of intervals or marks, and BORIS's, ELAN's and Label Studio's."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from harhmm._errors import InputError, NoSensorsError, TooFewRowsError, counted
from harhmm._options import ReadOptions
from harhmm.data._reader import json_tables, source, tables
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import Column, parse_column, split_unit, words
from harhmm.data._reader.dialect import detect_decimal, is_ignored

LABEL_WORDS = {"label", "labels", "annotation", "annotations", "intervals", "activities"}
# For each role, patterns for its column's name, in order of preference.
_ROLES = {
    "start": [r"(start|begin|onset)", r".*\b(start|begin|from|onset)\b.*"],
    "end": [r"(end|stop|offset)", r"(?!time offset).*\b(end|stop|to|until|offset|finish)\b.*"],
    "duration": [r"duration( \w+)?|length"],
    "status": [r"status|behaviou?r type|event type|type|edge|state"],
    "activity": [r"behaviou?r", r"text|event|marker|mark|tag|name|value|description|note"],
    "recording": [r"(recording|file|filename)\b.*", r"observation id"],
    "tier": [r"tier( name| id)?|track|layer|behaviou?ral category"],
}
_HEADER_LINES = 100
_STUDIO_KEYS = ("timeserieslabels", "labels")


@dataclass(frozen=True)
class Annotations:
    """A table of labels.

    Attributes:
        columns: by role: "activity", and "start" with perhaps "end", "duration" or "status";
            "recording", "subject" and "tier" say to whom and to which track a row belongs.
        from_start: whether numbers are seconds since the recording began, as for a video.
    """

    cells: Cells
    columns: dict[str, Column]
    from_start: bool = False


def is_annotations(head: bytes) -> bool:
    """Whether a file's first bytes are those of a labelling tool's export."""
    signatures = (b"<ANNOTATION_DOCUMENT", b"timeserieslabels", b"Observation id")
    return any(signature in head for signature in signatures)


def read(path: Path, encoding: str | None) -> Annotations:
    """Read a label file. Raises `NoSensorsError` if it is empty, or holds no labels."""
    kind = source.detect_format(path)
    if kind == "parquet":
        return _from_table(tables.file_table(path, ReadOptions()))
    if kind == "xlsx":
        text = next((text for _, text in source.sheets(path)), "")
    else:
        text = source.whole_text(path, encoding)
    if kind == "xml":
        return _from_elan(text)
    if kind == "json":
        return _from_label_studio(json_tables.parsed(text))
    for separator in ",;\t|":
        if found := _from_headed_text(text, separator):
            return found
    return _from_table(tables.text_table(iter([text.removesuffix("\n") + "\n"]), ReadOptions()))


def _columns_by_role(names: list[str]) -> dict[str, Column]:
    columns = [parse_column(index, name) for index, name in enumerate(names)]
    spelled = [" ".join(words(split_unit(name)[0])) for name in names]
    found = {role: c for c in columns[::-1] if (role := c.role) in ("activity", "subject")}
    for role, patterns in _ROLES.items():
        taken = {column.index for column in found.values()}
        free = [c for c in columns if c.index not in taken and "comment" not in spelled[c.index]]
        matches = [c for p in patterns for c in free if re.fullmatch(p, spelled[c.index])]
        if matches and role not in found:
            found[role] = matches[0]
    times = [c for c in columns if c.role == "time" and "offset" not in spelled[c.index]]
    if times and "start" not in found:
        found["start"] = times[0]
        found.pop("end", None)
    return found


def _tabulate(names: list[str], rows: list[list[str]], lines: Any = None) -> Annotations:
    if not rows:
        raise TooFewRowsError("has no labels")
    roles = _columns_by_role(names)
    columns = [[row[c] if c < len(row) else "" for row in rows] for c in range(len(names))]
    timed = [columns[roles[role].index] for role in ("start", "end", "duration") if role in roles]
    cells = Cells(
        [pa.array(column, pa.string()) for column in columns],
        np.arange(len(rows)) + 1 if lines is None else np.array(lines),
        detect_decimal(timed),
        "label" if lines is None else "line",
    )
    for_video = any(re.match(r"(?i)behaviou?r$|begin time -", name) for name in names)
    return Annotations(cells, roles, for_video)


def _from_headed_text(text: str, separator: str) -> Annotations | None:
    """Read the table under the first line that names a time and an activity, if there is one."""
    reader = csv.reader(
        io.StringIO(text.replace("\0", "")), delimiter=separator, skipinitialspace=True
    )
    try:
        rows = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error:
        return None
    for at, (_, names) in enumerate(rows[:_HEADER_LINES]):
        names = [name.strip().lstrip("#% ") for name in names]
        below = [(line, row) for line, row in rows[at + 1 :] if not is_ignored(row[0] + ",0")]
        if any(key in cell for _, row in below[:9] for cell in row for key in _STUDIO_KEYS[:1]):
            return _from_label_studio([dict(zip(names, row, strict=False)) for _, row in below])
        if {"start", "activity"} <= set(_columns_by_role(names)):
            return _tabulate(names, [row for _, row in below], [line for line, _ in below])
    return None


def _from_table(table: tables.Table) -> Annotations:
    """Read a table. Without a header, guess its columns from their number and their types."""
    cells = Cells.joined(list(table.blocks))
    names, from_start = table.names, False
    if names is None:
        numeric = [cells.is_numeric(column) for column in range(len(cells.columns))]
        timed = [n for n, is_number in enumerate(numeric) if is_number]
        if from_start := len(numeric) > 3 and not numeric[0] and not numeric[-1] and len(timed) > 1:
            names = ["tier", *["-"] * (len(numeric) - 2), "activity"]
            names[timed[0]], names[timed[1]] = "start", "end"
        else:
            names = ["time", "activity"] if len(numeric) == 2 else ["start", "end", "activity"]
    roles = _columns_by_role(names[: len(cells.columns)])
    if not {"start", "activity"} <= set(roles):
        raise NoSensorsError(
            "needs the columns start, end and activity, or time and activity; it has "
            + ", ".join(names[:12])
        )
    return Annotations(cells, roles, from_start)


def _from_elan(text: str) -> Annotations:
    """Read the time-aligned annotations of every tier of an ELAN file."""
    if "<!ENTITY" in text:
        raise InputError("is XML that defines entities, which ELAN's does not")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"not whole XML ({error})") from None
    if root.tag != "ANNOTATION_DOCUMENT":
        raise NoSensorsError("is XML, but not ELAN's")
    slots = {slot.get("TIME_SLOT_ID"): slot.get("TIME_VALUE") for slot in root.iter("TIME_SLOT")}
    rows = [
        [
            slots.get(annotation.get("TIME_SLOT_REF1")) or "",
            slots.get(annotation.get("TIME_SLOT_REF2")) or "",
            annotation.findtext("ANNOTATION_VALUE") or "",
            tier.get("TIER_ID") or "",
        ]
        for tier in root.iter("TIER")
        for annotation in tier.iter("ALIGNABLE_ANNOTATION")
    ]
    timed = [row for row in rows if row[0] and row[1]]
    if lost := len(rows) - len(timed):
        warnings.warn(f"{counted(lost, 'annotation')} without times left out", stacklevel=1)
    return replace(
        _tabulate(["start (ms)", "end (ms)", "activity", "tier"], timed), from_start=True
    )


def _regions(node: Any, tier: str = "") -> Iterator[list[str]]:
    """Yield the start, end, label and tier of each region that a task's last annotator marked."""
    if isinstance(node, str) and _STUDIO_KEYS[0] in node:  # a cell of the CSV export
        yield from _regions(json_tables.parsed(node), tier)
    elif isinstance(node, list):
        for item in node:
            yield from _regions(item, tier)
    elif isinstance(node, dict) and {"start", "end"} <= set(node):
        names = next(
            (node[key] for key in (*_STUDIO_KEYS, "label", "activity") if node.get(key)), ""
        )
        name = " ".join(map(str, names)) if isinstance(names, list) else str(names)
        yield [str(node["start"]), str(node["end"]), name, tier]
    elif isinstance(node, dict):
        for key, value in node.items():
            if key in ("annotations", "completions") and isinstance(value, list):
                completed = [a for a in value if isinstance(a, dict) and not a.get("was_cancelled")]
                value = completed[-1:] if all("result" in a for a in completed) else completed
            if key not in ("predictions", "drafts"):
                yield from _regions(
                    value,
                    str(
                        node.get(
                            "from_name", tier or key * (key != "annotations" and key != "result")
                        )
                    ),
                )


def _from_label_studio(document: Any) -> Annotations:
    """Read Label Studio's JSON, JSON-MIN or CSV export, whose times are in the file's notation."""
    rows = []
    for task in document if isinstance(document, list) else [document]:
        data = task.get("data", task) if isinstance(task, dict) else {}
        files = [v for v in data.values() if isinstance(v, str)] if isinstance(data, dict) else []
        file = next((f for f in files if re.search(r"(?i)\.(csv|tsv|txt|json)$", f)), "")
        name = re.sub(r"^[0-9a-f]{8}-", "", re.split(r"[/\\=]", file)[-1])  # added on upload
        rows += [[*region, name] for region in _regions(task)]
    if not rows:
        raise NoSensorsError("is JSON without Label Studio's regions of start, end and labels")
    return _tabulate(["start", "end", "activity", "tier", "recording"], rows)
