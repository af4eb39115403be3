"""Figures of bouts: how long each activity lasts, where it begins and ends, and what is in dispute.

They read the scored time as `pieces`: a table in time order, in each of whose rows the `truth` and
the `predicted` activity stay the same for some `seconds`. `follows` is False after unscored time.
"""

from typing import Any

import numpy as np
import pandas as pd

from harhmm._types import Array

_SOURCE = ("subject", "recording", "stretch")


def _same_source(table: pd.DataFrame) -> pd.Series:
    source = table.filter(_SOURCE)
    return source.eq(source.shift()).all(axis=1)


def pieces_of(windows: pd.DataFrame, seconds: pd.DataFrame | None, answers: str) -> pd.DataFrame:
    """Take the pieces from an evaluation's table of time, or else make one of each window.

    `answers` is the column of the windows that holds the predictions.
    """
    if seconds is not None and "start_s" in seconds:
        own = seconds[seconds["answers"] == answers] if "answers" in seconds else seconds
        own = own.astype({"start_s": float, "seconds": float}).reset_index(drop=True)
        gaps = own["start_s"] - (own["start_s"] + own["seconds"]).shift()
        return own.assign(follows=_same_source(own) & (gaps.abs() < 1e-6))
    windows = windows.reset_index(drop=True)
    follows = _same_source(windows) & windows["truth"].shift().notna()
    pieces = windows.assign(
        predicted=windows[answers], seconds=windows.get("hop_s", 1.0), follows=follows
    )
    return pieces[pieces["truth"].notna()].reset_index(drop=True)


def run_numbers(pieces: pd.DataFrame, column: str) -> Array:
    """Number the runs of one activity in a column, and return each piece's run."""
    continues = pieces["follows"] & (pieces[column] == pieces[column].shift())
    return np.asarray((~continues).cumsum() - 1)


def _boundary_errors(pieces: pd.DataFrame) -> pd.DataFrame:
    """Compare each bout that is found with the segment of its activity that overlaps it most."""
    ends = pieces["seconds"].cumsum()
    table = pieces.assign(
        bout=run_numbers(pieces, "truth"),
        segment=run_numbers(pieces, "predicted"),
        start=ends - pieces["seconds"],
        end=ends,
        goes_on=pieces["follows"].shift(-1, fill_value=False),
    )
    span = {"start": "first", "end": "last"}
    bouts = table.groupby("bout").agg(span | {"follows": "first", "goes_on": "last"})
    segments = table.groupby("segment").agg(span)
    agreeing = table[table["truth"] == table["predicted"]].sort_values("seconds", kind="stable")
    pairs = agreeing.groupby("bout")[["truth", "segment"]].last()
    bouts = bouts.loc[pairs.index]
    errors = (segments.loc[pairs["segment"]].set_axis(pairs.index) - bouts[list(span)]).abs()
    # Next to unscored time, a segment is cut off where the bout is, and would always seem right.
    return pd.DataFrame({
        "truth": pairs["truth"],
        "start_error_s": errors["start"].where(bouts["follows"]),
        "end_error_s": errors["end"].where(bouts["goes_on"]),
    })  # fmt: skip


def duration_metrics(pieces: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Give each labelled activity its error in total duration, and the median at its boundaries."""
    labelled = pieces.groupby("truth")["seconds"].sum()
    predicted = pieces.groupby("predicted")["seconds"].sum().reindex(labelled.index, fill_value=0)
    table = pd.DataFrame({
        "labelled_s": labelled,
        "predicted_s": predicted,
        "duration_error": 100 * (predicted - labelled) / labelled,
    })  # fmt: skip
    table = table.join(_boundary_errors(pieces).groupby("truth").median())
    return dict(table.astype(object).where(table.notna(), None).to_dict("index"))


def disputed_bouts(pieces: pd.DataFrame, count: int) -> pd.DataFrame:
    """List the labelled bouts with the most time under another answer, and that answer."""
    table = pieces.assign(bout=run_numbers(pieces, "truth"))
    columns = {"subject": "first", "recording": "first", "start": "first", "end": "last"}
    columns = {name: how for name, how in columns.items() if name in table}
    bouts = table.groupby("bout").agg(columns | {"truth": "first", "seconds": "sum"})
    wrong = table[(table["truth"] != table["predicted"]) & (table["predicted"] != "")]
    by_answer = wrong.groupby(["bout", "predicted"], as_index=False)["seconds"].sum()
    disputed = (
        by_answer.sort_values("seconds", kind="stable")
        .groupby("bout")
        .agg(predicted=("predicted", "last"), disputed_s=("seconds", "sum"))
    )
    worst = disputed.nlargest(count, "disputed_s")
    return bouts.loc[worst.index].join(worst).reset_index(drop=True)
