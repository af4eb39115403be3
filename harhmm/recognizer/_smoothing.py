"""Smooth the output of anybody's classifier."""

import csv
import os
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm.data._reader import source, tables
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import column_named, words
from harhmm.data._reader.dialect import is_value
from harhmm.data._recording import Array
from harhmm.data._windows import activity_key
from harhmm.models._wohmm import WOHMM

_TRUTH = {"label", "labels", "truth", "true", "target", "y", "y true", "true label"}
_TRUTH_OR_ANSWER = {"activity", "class"}
_POSITION = {"", "index", "id", "window", "start", "end", "row", "unnamed 0"}
_ANSWER = {"predicted", "prediction", "pred", "y pred", "confidence"}


class _Scores(NamedTuple):
    """A classifier's output, and what stands beside it."""

    activities: list[str]
    values: Array  # [row, activity]
    lengths: Array  # of the sequences
    labels: list[Any] | None


def _cells(data: Any) -> tuple[list[str], Cells]:
    table = (
        tables.file_table(Path(data), ReadOptions())
        if isinstance(data, str | os.PathLike)
        else tables.memory_table(data)
    )
    cells = Cells.joined(list(table.blocks))
    if not len(cells):
        raise InputError("has no rows")
    return table.names or [str(n) for n in range(len(cells.columns))], cells


def _title(data: Any, otherwise: str) -> str:
    return str(data) if isinstance(data, str | os.PathLike) else otherwise


def _codes(labels: Any, activities: list[str]) -> Array:
    """Names, or positions among the columns; the missing become -1."""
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


def _lines(path: Any, count: int) -> list[str]:
    """The last cell of each line; an empty line is a row without a label."""
    with tables.naming(path):
        text = source.whole_text(Path(path), None)
    labels = [row[-1].strip() if row else "" for row in csv.reader(text.splitlines())]
    return labels[1:] if len(labels) == count + 1 else labels


def _confusion(data: Any, activities: list[str]) -> Array:
    """Rows are the truth. Where rows and columns have names, they may come in any order."""
    with tables.naming(_title(data, "confusion")):
        names, cells = _cells(
            data if isinstance(data, str | os.PathLike | pd.DataFrame) else np.asarray(data)
        )
        columns = [n for n in range(len(names)) if cells.is_numeric(n)][-len(activities) :]
        if len(columns) != len(activities) or len(cells) != len(activities):
            raise InputError(
                f"must have a row and a column for each of the {len(activities)} activities"
            )
        matrix = np.stack([cells.numbers(n, names[n]) for n in columns], 1)
        across = down = _codes([names[n] for n in columns], activities)
        if columns[0] > 0:
            down = _codes(cells.text(0).to_pylist(), activities)
        elif isinstance(data, pd.DataFrame) and not isinstance(data.index, pd.RangeIndex):
            down = _codes(data.index, activities)
        if (
            not ((matrix >= 0).all() and (matrix.sum(1) > 0).all())
            or {*across} != {*down}
            or len({*down}) != len(down)
        ):
            raise InputError("needs counts or shares, with some in the row of each activity")
        return matrix[np.argsort(down)][:, np.argsort(across)]


def _role(name: str, cells: Cells, column: int) -> str:
    """Either "score", "truth", "truth or answer", "sequence", or "" for a column to pass over."""
    plain, role = " ".join(words(name)), column_named(column, name).role
    if plain in _TRUTH:
        return "truth"
    if plain in _TRUTH_OR_ANSWER:
        return "truth or answer"
    if plain in ("recording", "sequence") or role == "subject":
        return "sequence"
    if plain in _POSITION | _ANSWER or role in ("time", "date"):
        return ""
    texts = cells.text(column).drop_null()[:100].to_pylist()
    if texts and not any(is_value(text) or text.lower() == "-inf" for text in texts):
        warnings.warn(f"the column {name} holds no numbers, and was passed over", stacklevel=1)
        return ""
    return "score"


def _scores(data: Any) -> _Scores:
    names, cells = _cells(np.asarray(data) if isinstance(data, list) else data)
    columns = defaultdict(list)
    for column, name in enumerate(names):
        columns[_role(name, cells, column)].append(column)
    activities = [names[column] for column in columns["score"]]
    if len(activities) < 2:
        raise InputError("needs a column of scores for each of two or more activities")
    values = np.stack([cells.numbers(column, names[column]) for column in columns["score"]], 1)
    wrong = np.isnan(values) | (values == np.inf) | np.isinf(values).all(1, keepdims=True)
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise cells.fault(row, f"the score of {activities[column]} is missing or infinite")
    if (skipped := np.flatnonzero(np.diff(cells.rows) > 1)).size:
        line = cells.rows[skipped[0]] + 1
        warnings.warn(f"line {line} holds no scores; such lines get no row", stacklevel=1)
    values = values.clip(values[np.isfinite(values)].min() - 1)  # the logarithm of a zero

    labels = None
    for column in columns["truth or answer"]:
        given = cells.text(column).to_pylist()
        codes = _codes(given, activities)
        # The classifier's own answers would fill every row, and all score best.
        if ((codes < 0) | (values[np.arange(len(values)), codes] < values.max(1))).any():
            labels = given
    for column in columns["truth"][:1]:
        labels = cells.text(column).to_pylist()
    changes = np.zeros(len(values) - 1, bool)
    for column in columns["sequence"]:
        changes |= np.diff(cells.words(column)[0]) != 0
    lengths = np.diff([0, *(np.flatnonzero(changes) + 1), len(values)])
    return _Scores(activities, values, lengths, labels)


def smooth(
    scores: Any, *, labels: Any = None, confusion: Any = None, decoder: str = "posterior"
) -> pd.DataFrame:
    """Improve a classifier's answers by their order in time: `activity, confidence`, row for row.

    Args:
        scores: a file, DataFrame or array with a column for each activity, of probabilities, logits
            or votes. A column `label` may hold some true labels; a column `recording` or `subject`
            starts a new sequence wherever it changes.
        labels: the true activity of each row, None where it is not known; or a file of them.
        confusion: [true, predicted] counts or shares, from predictions out of fold.
        decoder: "posterior", "viterbi", or "revise", which changes only answers of low confidence.

    Returns:
        A table of `activity, confidence`, row for row.
    """
    with tables.naming(_title(scores, "scores")):
        activities, values, lengths, beside = _scores(scores)
        if isinstance(labels, str | os.PathLike):
            labels = _lines(labels, len(values))
        labels = beside if labels is None else labels
        known = None if labels is None else _codes(labels, activities)
        if known is not None and len(known) != len(values):
            raise InputError(f"has {len(values)} rows, and there are {len(known)} labels")
    model = WOHMM(len(activities), None if confusion is None else _confusion(confusion, activities))
    answers, posteriors = model.fit(values, lengths, labels=known).decode(
        values, lengths, labels=known, decoder=decoder
    )
    framed = isinstance(scores, pd.DataFrame)
    numbered = activities == [str(n) for n in range(len(activities))]
    return pd.DataFrame(
        {
            "activity": answers if numbered else np.array(activities, object)[answers],
            "confidence": posteriors[np.arange(len(answers)), answers].astype(np.float64).round(4),
        },
        index=scores.index if framed else None,
    )
