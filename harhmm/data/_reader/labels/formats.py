"""The formats of labels. A new one is a function that reads it, and a row of `LABEL_FORMATS`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from harhmm._config.read_options import ReadOptions
from harhmm.data._reader.labels import elan, label_studio
from harhmm.data._reader.labels.label_file import LabelFile, read_table
from harhmm.data._reader.labels.label_table import Annotations

LABEL_WORDS = {"label", "labels", "annotation", "annotations", "intervals", "activities"}


class LabelFormat(NamedTuple):
    """A kind of label file.

    Attributes:
        signature: among a file's first bytes, it marks the file as labels, whatever its name.
        read: returns the table of labels, or None if the file has another format.
    """

    name: str
    signature: bytes
    read: Callable[[LabelFile], Annotations | None]


LABEL_FORMATS = [
    LabelFormat("ELAN", b"<ANNOTATION_DOCUMENT", elan.read_eaf),
    LabelFormat("Label Studio", label_studio.SIGNATURE.encode(), label_studio.read),
    LabelFormat("ELAN's delimited text", b"Begin Time - ", elan.read_text),
    LabelFormat("BORIS, and any other table", b"Observation id", read_table),
]


def is_annotations(head: bytes) -> bool:
    """Whether a file's first bytes are those of a labelling tool's export."""
    return any(row.signature in head for row in LABEL_FORMATS)


def read_labels(path: Path, options: ReadOptions) -> Annotations:
    """Read a label file. Raises `NoSensorsError` if it is empty, or holds no labels."""
    file = LabelFile(path, options)
    return next(filter(None, (row.read(file) for row in LABEL_FORMATS)))
