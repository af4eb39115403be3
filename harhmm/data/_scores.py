"""Read a classifier's table of scores, the true labels of its rows, and its confusion matrix."""

import csv
import os
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError, prefix_messages
from harhmm._types import Array
from harhmm.data._reader.formats import format_of
from harhmm.data._reader.names import parse_column, words
from harhmm.data._reader.tables import source
from harhmm.data._reader.tables.dialect import is_value
from harhmm.data._reader.tables.source import File
from harhmm.data._reader.tables.table import Cells, Table, arrow_table, memory_table, text_table
from harhmm.data._windows import activity_key

_TRUTH = {"label", "labels", "truth", "true", "target", "y", "y true", "true label"}
_TRUTH_OR_PREDICTION = {"activity", "class"}
_POSITION = {"", "index", "id", "window", "start", "end", "row", "unnamed 0"}
_PREDICTION = {"predicted", "prediction", "pred", "y pred", "confidence"}


class Scores(NamedTuple):
    """A classifier's scores, cut into sequences, with any true labels."""

    activities: list[str]
    values: Array  # [row, activity]
    lengths: Array  # of the sequences
    labels: Array | None  # [row], indices into `activities`, or -1


def _open(path: Path) -> Table:
    """Open a file, or its first sheet. Unlike a logger's, its last line needs no line end."""
    kind, options = format_of(File.at(path)).name, ReadOptions()
    if kind == "parquet":
        return arrow_table(source.parquet_batches(path))
    if kind == "xlsx":
        return text_table((text for _, text in source.sheets(path)[:1]), options, "\t")
    blocks = source.text_blocks(path, None)
    return text_table((block.removesuffix("\n") + "\n" for block in blocks), options)


def _read_cells(data: Any) -> tuple[list[str], Cells]:
    table = _open(Path(data)) if isinstance(data, str | os.PathLike) else memory_table(data)
    cells = Cells.joined(list(table.blocks))
    if not len(cells):
        raise InputError("has no rows")
    return table.names or [str(n) for n in range(len(cells.columns))], cells


def _display_name(data: Any, default: str) -> str:
    return str(data) if isinstance(data, str | os.PathLike) else default


def _encode_labels(labels: Any, activities: list[str]) -> Array:
    """Encode labels, given as names or column numbers, as indices. Missing ones become -1."""
    codes, names = pd.factorize(pd.Series(list(labels), dtype=object))
    known = (
        {str(n): n for n in range(len(activities))}
        | {"": -1, "-1": -1}
        | {activity_key(a): n for n, a in enumerate(activities)}
    )
    keys = [activity_key(str(name)).removesuffix(".0") for name in names]
    if unknown := [name for name, key in zip(names, keys, strict=True) if key not in known]:
        raise InputError(f"the label {unknown[0]!r} is none of {', '.join(activities)}")
    return np.asarray(np.array([*(known[key] for key in keys), -1])[codes])


def _read_label_file(path: Any, count: int) -> list[str]:
    """Read the last cell of each line. An empty line is a row without a label."""
    with prefix_messages(path):
        text = source.whole_text(Path(path), None)
    labels = [row[-1].strip() if row else "" for row in csv.reader(text.splitlines())]
    return labels[1:] if len(labels) == count + 1 else labels


def read_confusion(data: Any, activities: list[str]) -> Array:
    """Read a [true, predicted] matrix. Named rows and columns may come in any order."""
    with prefix_messages(_display_name(data, "confusion")):
        names, cells = _read_cells(
            data if isinstance(data, str | os.PathLike | pd.DataFrame) else np.asarray(data)
        )
        columns = [n for n in range(len(names)) if cells.is_numeric(n)][-len(activities) :]
        if len(columns) != len(activities) or len(cells) != len(activities):
            raise InputError(
                f"must have a row and a column for each of the {len(activities)} activities"
            )
        matrix = np.stack([cells.numbers(n, names[n]) for n in columns], 1)
        column_codes = row_codes = _encode_labels([names[n] for n in columns], activities)
        if columns[0] > 0:
            row_codes = _encode_labels(cells.text(0).to_pylist(), activities)
        elif isinstance(data, pd.DataFrame) and not isinstance(data.index, pd.RangeIndex):
            row_codes = _encode_labels(data.index, activities)
        if (
            not ((matrix >= 0).all() and (matrix.sum(1) > 0).all())
            or {*column_codes} != {*row_codes}
            or len({*row_codes}) != len(row_codes)
        ):
            raise InputError("needs counts or shares, with some in the row of each activity")
        return matrix[np.argsort(row_codes)][:, np.argsort(column_codes)]


def _may_be_scores(texts: list[str]) -> bool:
    """Tell an activity such as "row" from a position, whose numbers fall only at a new sequence."""
    try:
        steps = np.diff([float(text) for text in texts])
    except ValueError:
        return False
    return bool((steps < 0).sum() > max(1, (steps > 0).sum() / 3))


def _column_role(name: str, cells: Cells, column: int) -> str:
    """Classify a column as "score", "truth", "truth or prediction", "sequence", or "" to ignore."""
    normalised, role = " ".join(words(name)), parse_column(column, name).role
    if normalised in _TRUTH:
        return "truth"
    if normalised in _TRUTH_OR_PREDICTION:
        return "truth or prediction"
    if normalised in ("recording", "sequence") or role == "subject":
        return "sequence"
    texts = cells.text(column).drop_null()[:100].to_pylist()
    if normalised in _PREDICTION or role in ("time", "date"):
        return ""
    if normalised in _POSITION and not _may_be_scores(texts):
        return ""
    if texts and not any(is_value(text) or text.lower() == "-inf" for text in texts):
        warnings.warn(f"the column {name} holds no numbers, and was passed over", stacklevel=1)
        return ""
    return "score"


def _score_table(data: Any) -> tuple[list[str], Array, Array, list[Any] | None]:
    """Return the fields of `Scores`, with any labels as the table spells them."""
    names, cells = _read_cells(np.asarray(data) if isinstance(data, list) else data)
    columns = defaultdict(list)
    for column, name in enumerate(names):
        columns[_column_role(name, cells, column)].append(column)
    activities = [names[column] for column in columns["score"]]
    if len(activities) < 2:
        raise InputError("needs a column of scores for each of two or more activities")
    values = np.stack([cells.numbers(column, names[column]) for column in columns["score"]], 1)
    invalid = np.isnan(values) | (values == np.inf) | np.isinf(values).all(1, keepdims=True)
    if invalid.any():
        row, column = np.argwhere(invalid)[0]
        raise cells.error_at(row, f"the score of {activities[column]} is missing or infinite")
    if (skipped := np.flatnonzero(np.diff(cells.rows) > 1)).size:
        line = cells.rows[skipped[0]] + 1
        warnings.warn(f"line {line} holds no scores; such lines get no row", stacklevel=1)
    values = values.clip(values[np.isfinite(values)].min() - 1)  # -inf is the log of a zero

    labels = None
    for column in columns["truth or prediction"]:
        given = cells.text(column).to_pylist()
        codes = _encode_labels(given, activities)
        # A column of predictions would be complete, and always name the highest score.
        if ((codes < 0) | (values[np.arange(len(values)), codes] < values.max(1))).any():
            labels = given
    for column in columns["truth"][:1]:
        labels = cells.text(column).to_pylist()
    changes = np.zeros(len(values) - 1, bool)
    for column in columns["sequence"]:
        changes |= np.diff(cells.categories(column)[0]) != 0
    lengths = np.diff([0, *(np.flatnonzero(changes) + 1), len(values)])
    return activities, values, lengths, labels


def read_scores(data: Any, labels: Any = None) -> Scores:
    """Read scores from a file, DataFrame or array. `labels` override its label column."""
    with prefix_messages(_display_name(data, "scores")):
        activities, values, lengths, label_column = _score_table(data)
        if isinstance(labels, str | os.PathLike):
            labels = _read_label_file(labels, len(values))
        labels = label_column if labels is None else labels
        codes = None if labels is None else _encode_labels(labels, activities)
        if codes is not None and len(codes) != len(values):
            raise InputError(f"has {len(values)} rows, and there are {len(codes)} labels")
    return Scores(activities, values, lengths, codes)
