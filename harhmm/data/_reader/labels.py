"""Labels that come as intervals, in a file of their own."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import column_named, words
from harhmm.data._reader.tables import file_table
from harhmm.data._reader.times import Moments
from harhmm.data._reader.vocabulary import Vocabulary
from harhmm.data._recording import UNLABELLED, Array, Recording

LABEL_WORDS = {"label", "labels", "annotation", "annotations", "intervals", "activities"}
_ENDS = {"start": r"start|begin|from|onset", "end": r"end|stop|to|until|offset|finish"}


def _seconds(
    cells: Cells, column: int, name: str, recording: Recording, options: ReadOptions
) -> Array:
    """On the clock as the recording's file shows it."""
    clock = recording.clock
    if cells.is_numeric(column):
        values = cells.numbers(column, name, exact=True)
        if clock.notation == "number":
            return np.asarray((values - clock.origin) / clock.ticks)
        return (
            values - clock.origin / 1e9 if np.nanmin(values) > 9e8 else values + recording.times[0]
        )
    moments = Moments(options.date_order)
    nanoseconds, _ = moments.read(cells, cells.text(column).fill_null("?"))
    origin = clock.origin * round(1e9 / clock.ticks)
    ahead = clock.shifts[0][1] if clock.zoned and not moments.zoned else 0
    if not moments.dated:
        origin = (origin + round(ahead * 1e9)) % (86_400 * 10**9) - round(ahead * 1e9)
    seconds: Array = (nanoseconds - origin) / 1e9 - ahead
    return seconds


def with_intervals(
    recording: Recording, path: Path, options: ReadOptions, alone: bool = True
) -> Recording:
    """Label a recording from `start,end,activity` rows.

    Unless the file is for it `alone`, a column `recording`, `file` or `subject` says which rows
    are.
    """
    table = file_table(path, ReadOptions(encoding=options.encoding))
    names = table.names or ["start", "end", "activity"]
    cells = Cells.joined(list(table.blocks))
    roles = [column_named(0, name).role for name in names]
    ends = [
        next(
            (n for n, name in enumerate(names) if any(re.fullmatch(known, w) for w in words(name))),
            None,
        )
        for known in _ENDS.values()
    ]
    if ends[0] is None or ends[1] is None or "activity" not in roles:
        raise InputError(f"needs the columns start, end and activity; it has {', '.join(names)}")
    mine = np.ones(len(cells), bool)
    for column, (name, role) in enumerate(zip(names, roles, strict=True)):
        by_file = words(name)[:1] in (["recording"], ["file"], ["filename"])
        if by_file or role == "subject":
            codes, values = cells.words(column)
            own = Path(recording.name).name.partition(".")[0] if by_file else recording.subject
            matches = np.array(
                [
                    *(Path(v).name.partition(".")[0].casefold() == own.casefold() for v in values),
                    False,
                ]
            )[codes]
            mine = mine & (matches | (alone and len(values) == 1))
            alone = True
    if not alone:
        raise InputError(
            "lies beside several recordings, so it needs a column recording or subject"
        )
    starts, stops = (
        _seconds(cells, column, names[column], recording, options) for column in (ends[0], ends[1])
    )
    if (wrong := mine & ~(stops >= starts)).any():
        raise cells.fault(
            int(wrong.argmax()), "a time is missing, or the end lies before the start"
        )
    vocabulary = Vocabulary()
    codes = vocabulary.codes(*cells.words(roles.index("activity")))
    shown = (
        recording.times
        + (0 if recording.clock.zoned else recording.clock.shift(recording.times))
        + 1e-6
    )
    order = np.argsort(shown, kind="stable")
    labels = np.full(len(recording), UNLABELLED, np.int32)
    for first, end, code in zip(
        *np.searchsorted(shown[order], [starts[mine], stops[mine]]), codes[mine], strict=True
    ):
        labels[order[first:end]] = code
    if (codes[mine] >= 0).any() and (labels == UNLABELLED).all():
        raise InputError(
            f"none of its intervals lies within {recording.name}; they must be in that file's own "
            "time"
        )
    return replace(recording, labels=labels, activities=tuple(vocabulary.names))
