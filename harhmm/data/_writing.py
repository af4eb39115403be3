"""Write results: CSV files that are safe in a spreadsheet, and segments for labelling tools."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import pandas as pd

from harhmm._io.files import PathLike, replacing, write_text
from harhmm._types import Array
from harhmm.data._recording import Recording

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SCHEMA = "http://www.mpi.nl/tools/elan/EAFv3.0.xsd"
_AUTHOR = "harhmm (model-labelled)"


def _escape_formula(cell: object) -> object:
    """Prefix an apostrophe to a cell that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, path: PathLike | None) -> None:
    """Write a table atomically, in UTF-8, without its index; without a path, print it."""
    texts = [name for name, kind in table.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    safe = table.assign(**{name: table[name].map(_escape_formula) for name in texts}).rename(
        columns=_escape_formula
    )
    if path is None:
        print(safe.to_csv(index=False, lineterminator="\n"), end="")
        return
    with replacing(path) as temporary:
        safe.to_csv(temporary, index=False, lineterminator="\n")


def write_eaf(segments: pd.DataFrame, starts: Array, ends: Array, path: Path) -> None:
    """Write a tier of activities, with their confidence in a tier that refers to it.

    `starts` and `ends` are seconds from the first sample.
    """
    root = Element("ANNOTATION_DOCUMENT", AUTHOR=_AUTHOR, FORMAT="3.0", VERSION="3.0")
    root.set("DATE", datetime.now(UTC).isoformat(timespec="seconds"))
    root.set("xmlns:xsi", "http://www.w3.org/2001/XMLSchema-instance")
    root.set("xsi:noNamespaceSchemaLocation", _SCHEMA)
    SubElement(root, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    slots = SubElement(root, "TIME_ORDER")
    activities = SubElement(root, "TIER", LINGUISTIC_TYPE_REF="timed", TIER_ID="activity")
    confidences = SubElement(
        root, "TIER", LINGUISTIC_TYPE_REF="about", PARENT_REF="activity", TIER_ID="confidence"
    )
    for n, row in enumerate(segments.itertuples(), 1):
        ids = {"TIME_SLOT_REF1": f"ts{2 * n - 1}", "TIME_SLOT_REF2": f"ts{2 * n}"}
        for name, times in zip(ids.values(), (starts, ends), strict=True):
            SubElement(
                slots, "TIME_SLOT", TIME_SLOT_ID=name, TIME_VALUE=f"{1000 * times[n - 1]:.0f}"
            )
        timed = SubElement(
            SubElement(activities, "ANNOTATION"),
            "ALIGNABLE_ANNOTATION",
            ids,
            ANNOTATION_ID=f"a{2 * n - 1}",
        )
        about = SubElement(
            SubElement(confidences, "ANNOTATION"),
            "REF_ANNOTATION",
            ANNOTATION_ID=f"a{2 * n}",
            ANNOTATION_REF=f"a{2 * n - 1}",
        )
        SubElement(timed, "ANNOTATION_VALUE").text = _NOT_XML.sub("\ufffd", str(row.activity))
        SubElement(about, "ANNOTATION_VALUE").text = f"{row.confidence:.2f}"
    SubElement(root, "LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID="timed", TIME_ALIGNABLE="true")
    SubElement(
        root,
        "LINGUISTIC_TYPE",
        CONSTRAINTS="Symbolic_Association",
        LINGUISTIC_TYPE_ID="about",
        TIME_ALIGNABLE="false",
    )
    SubElement(root, "CONSTRAINT", STEREOTYPE="Symbolic_Association", DESCRIPTION="1-1 association")
    indent(root)
    write_text(path, '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode") + "\n")


def as_in_file(recording: Recording, seconds: Array) -> list[Any]:
    """Spell moments as the recording's time column does, or without one as numbers of rows."""
    clock = recording.clock
    if clock.pattern is None:
        return list(np.searchsorted(recording.times, seconds).clip(0, len(recording) - 1).tolist())
    shown: list[Any] = clock.show(seconds).tolist()
    if not clock.pattern:
        return shown
    moments = (
        datetime.fromisoformat(t if clock.notation == "date" else f"1970-01-01T{t}") for t in shown
    )
    return [
        m.strftime(clock.pattern.replace("%3f", f"{m.microsecond // 1000:03}")) for m in moments
    ]


def label_studio_task(segments: pd.DataFrame, recording: str) -> dict[str, Any]:
    """Make a task whose prediction holds the segments. `as_in_file` gives the times it needs."""
    regions = [
        {
            "from_name": "label", "to_name": "ts", "type": "timeserieslabels",
            "score": row["confidence"],
            "value": {
                "start": row["start"], "end": row["end"], "instant": False,
                "timeserieslabels": [row["activity"]],
            },
        }
        for row in segments.to_dict("records")
    ]  # fmt: skip
    prediction = {
        "model_version": _AUTHOR,
        "score": segments["confidence"].min(),
        "result": regions,
    }
    return {"data": {"csv_url": recording}, "predictions": [prediction]}


def write_label_studio(segments: pd.DataFrame, recording: str, path: Path) -> None:
    """Write a file with the one task of `label_studio_task`."""
    write_text(path, json.dumps([label_studio_task(segments, recording)], indent=1, default=str))
