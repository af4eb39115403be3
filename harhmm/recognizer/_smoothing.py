"""Smooth the output of anybody's classifier."""

import csv
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm.data._reader import source, tables
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import column_named, words
from harhmm.data._recording import Array
from harhmm.data._windows import activity_key
from harhmm.models._wohmm import WOHMM

_TRUTH = {"label", "labels", "truth", "true", "target", "y", "y true", "true label"}
_BESIDE = {
    "",
    "index",
    "id",
    "window",
    "start",
    "end",
    "row",
    "unnamed 0",
    "predicted",
    "prediction",
}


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
        text = "".join(source.text_blocks(Path(path), source.kind_of(Path(path)) == "gzip", None))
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
    """
    with tables.naming(_title(scores, "scores")):
        names, cells = _cells(np.asarray(scores) if isinstance(scores, list) else scores)
        plain = [" ".join(words(name)) for name in names]
        roles = [column_named(0, name).role for name in names]
        truths = [n for n, name in enumerate(plain) if name in _TRUTH]
        groups = [
            n
            for n, name in enumerate(plain)
            if name in ("recording", "sequence") or roles[n] == "subject"
        ]
        columns = [
            n
            for n, name in enumerate(plain)
            if n not in truths + groups and name not in _BESIDE and roles[n] not in ("time", "date")
        ]
        if len(columns) < 2:
            raise InputError("needs a column of scores for each of two or more activities")
        activities = [names[n] for n in columns]
        values = np.stack([cells.numbers(n, names[n]) for n in columns], 1)
        if (
            wrong := np.isnan(values) | (values == np.inf) | np.isinf(values).all(1, keepdims=True)
        ).any():
            row, column = np.argwhere(wrong)[0]
            raise cells.fault(row, f"the score of {activities[column]} is missing or infinite")
        if (skipped := np.flatnonzero(np.diff(cells.rows) > 1)).size:
            warnings.warn(
                f"line {cells.rows[skipped[0]] + 1} holds no scores; such lines get no row in the "
                "result",
                stacklevel=1,
            )
        finite = values[np.isfinite(values)]
        values = values.clip(finite.min() - 1)  # the logarithm of a zero
        labels = _lines(labels, len(values)) if isinstance(labels, str | os.PathLike) else labels
        labels = cells.text(truths[0]).to_pylist() if labels is None and truths else labels
        known = None if labels is None else _codes(labels, activities)
        if known is not None and len(known) != len(values):
            raise InputError(f"has {len(values)} rows, and there are {len(known)} labels")
    changes = sum((np.diff(cells.words(n)[0]) != 0 for n in groups), np.zeros(len(values) - 1))
    lengths = np.diff([0, *(np.flatnonzero(changes) + 1), len(values)])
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
