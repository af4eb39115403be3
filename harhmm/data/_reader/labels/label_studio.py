"""Read Label Studio's exports of time series: JSON, JSON-MIN, CSV and TSV."""

import re
from collections.abc import Iterator
from typing import Any

from harhmm._config.read_options import ReadOptions
from harhmm._errors import NoSensorsError
from harhmm.data._reader.formats import json_tables
from harhmm.data._reader.labels import label_table
from harhmm.data._reader.labels.label_file import LabelFile
from harhmm.data._reader.labels.label_table import Annotations

SIGNATURE = "timeserieslabels"
_NOT_LABELS = ("predictions", "drafts", "history", "reviews", "meta")
_MAX_DEPTH = 12


def read(file: LabelFile) -> Annotations | None:
    """Read JSON other than a list of flat records, or a table with regions in its cells."""
    if file.kind == "json":
        return None if _is_flat(file.document) else _from_tasks(file.document, file.options)
    rows = [row.cells for row in file.rows]
    if not any(f'"{SIGNATURE}"' in cell for row in rows for cell in row):
        return None
    return _from_tasks([dict(zip(rows[0], row, strict=False)) for row in rows[1:]], file.options)


def _is_flat(document: Any) -> bool:
    return isinstance(document, list) and all(
        isinstance(record, dict) and not any(isinstance(v, list | dict) for v in record.values())
        for record in document
    )


def _from_tasks(document: Any, options: ReadOptions) -> Annotations:
    """Read the regions of each task's latest annotation. Their times are in the file's notation.

    The full JSON has an entry for each task. The other exports have one for each annotation.
    """
    tasks: dict[object, tuple[str, list[dict[str, Any]]]] = {}
    for number, entry in enumerate(document if isinstance(document, list) else [document]):
        if not isinstance(entry, dict):
            continue
        file, listed = _file_of(entry), entry.get("annotations", entry.get("completions"))
        is_full = isinstance(listed, list) and all(
            isinstance(annotation, dict) and "result" in annotation for annotation in listed
        )
        key = (str(entry.get("id")), file) if "annotation_id" in entry else number
        tasks.setdefault(key, (file, []))[1].extend(listed if is_full and listed else [entry])
    records = []
    for file, annotations in tasks.values():
        if done := [annotation for annotation in annotations if not _was_skipped(annotation)]:
            records += [(*region, file) for region in _regions(max(done[::-1], key=_age))]
    if not records:
        raise NoSensorsError(
            "has none of Label Studio's regions of start, end and labels; predictions count only "
            "once they are submitted as annotations"
        )
    names = ["start", "end", "activity", "tier", "recording"]
    return label_table.of_records(names, records, options)


def _was_skipped(annotation: dict[str, Any]) -> bool:
    return any(str(annotation.get(key)).lower() == "true" for key in ("was_cancelled", "skipped"))


def _age(annotation: dict[str, Any]) -> tuple[str, str]:
    """Return a key by which later annotations sort last."""
    number = annotation.get("annotation_id", annotation.get("id"))
    return str(annotation.get("created_at") or ""), str(number or "").zfill(20)


def _file_of(task: dict[str, Any]) -> str:
    """Return the path of the task's table of samples, without what an upload adds to it."""
    data = task["data"] if isinstance(task.get("data"), dict) else task
    for value in data.values():
        if isinstance(value, str) and len(value) < 4096:
            path = value.rpartition("?d=")[2].partition("?")[0]
            if path.lower().endswith((".csv", ".tsv", ".txt", ".json")):
                return re.sub(r"^(.*upload/(\d+/)?|)([0-9a-f]{8}-)?", "", path)
    return ""


def _regions(node: Any, tier: str = "", depth: int = 0) -> Iterator[tuple[Any, Any, str, str]]:
    """Yield the start, end, label and tier of each region below this node."""
    if depth > _MAX_DEPTH:
        return
    if isinstance(node, str) and node.startswith(("[", "{")) and SIGNATURE in node:  # a CSV cell
        yield from _regions(json_tables.parsed(node), tier, depth + 1)
    elif isinstance(node, list):
        for item in node:
            yield from _regions(item, tier, depth + 1)
    elif isinstance(node, dict) and {"start", "end"} <= set(node):
        keys = (SIGNATURE, "labels", "label", "activity")
        if names := next((node[key] for key in keys if node.get(key)), None):
            name = " ".join(map(str, names)) if isinstance(names, list) else str(names)
            yield node["start"], node["end"], name, tier
    elif isinstance(node, dict):
        for key, value in node.items():
            if key not in _NOT_LABELS:
                yield from _regions(value, str(node.get("from_name", tier or key)), depth + 1)
