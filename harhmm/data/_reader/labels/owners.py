"""Find out which of a table's labels are meant for a recording."""

import re
import warnings
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._reader.labels.label_table import Annotations
from harhmm.data._recording import Recording

_SUFFIX = re.compile(r"(?i)\.([a-z]{2,7}|mp[34]|m4[av]|gt3x)(\.gz)?$")
_SENSOR_FILE = re.compile(r"(?i).*\.(csv|tsv|txt|json|parquet|xlsx|cwa|gt3x|bin)(\.gz)?")


class Owner(NamedTuple):
    """What a table of labels may call a recording.

    Attributes:
        paths: its name and its files; none for data in memory.
        subject_is_stated: whether its subject is more than the name of a file or folder.
        exclusive: whether the table is for it alone, and not also for its neighbours.
    """

    paths: list[str]
    subject_is_stated: bool
    exclusive: bool


def _parts(path: str) -> list[str]:
    """Split a path, last part first, without its suffix and what tools change in a name."""
    parts = re.split(r"[/\\]", _SUFFIX.sub("", unquote(path)).casefold())
    return [" ".join(re.findall(r"[^\W_]+", part)) for part in parts[::-1]]


def _naming(paths: list[str], values: list[str]) -> list[bool]:
    """Mark the values that name one of the paths, and agree with it in the most folders."""
    own = [_parts(path) for path in paths]

    def shared(a: list[str], b: list[str]) -> int:
        return [*(x == y for x, y in zip(a, b, strict=False)), False].index(False)

    depths = [max((shared(parts, o) for o in own), default=0) for parts in map(_parts, values)]
    best = max([1, *depths])
    return [depth == best for depth in depths]


def _naming_subject(subject: str, values: list[str]) -> list[bool]:
    """Mark the values that are the subject; failing that, those with its number, as S01 for 1."""
    same = [_parts(value) == _parts(subject) for value in values]
    if any(same) or not subject.isdecimal():
        return same
    return [bool(re.fullmatch(rf"\D*0*{int(subject)}", value)) for value in values]


def rows_of(recording: Recording, owner: Owner, table: Annotations) -> Array:
    """Return a mask of the table's rows that belong to this recording.

    They are selected by a column of recordings or subjects, or else left to their dates.
    """
    selected, named = np.ones(len(table.cells), bool), False
    for role in ("recording", "subject"):
        if (column := table.columns.get(role)) is None:
            continue
        codes, values = table.cells.categories(column.place)
        if not values or values == ["No focal subject"]:
            continue
        if role == "recording":
            name, matches = recording.name, _naming(owner.paths, values)
            is_known = bool(owner.paths) and column.label.casefold() != "observation id"
        else:
            name, matches = recording.subject, _naming_subject(recording.subject, values)
            is_known = owner.subject_is_stated
        is_only = len(values) == 1 and (owner.exclusive or named)
        if not any(matches):
            misfit = f"its column {column.label!r} holds {', '.join(values[:8])}, but not {name!r}"
            is_other_file = is_known and _SENSOR_FILE.fullmatch(values[0])
            if owner.exclusive and (not is_only or is_other_file):
                advice = "the option subject chooses one, and " if role == "subject" else ""
                raise InputError(
                    f"{misfit}; {advice}the option label_columns ignores it, as '{column.label}=-'"
                )
            if is_only and is_known:
                warnings.warn(f"{misfit}; its labels are used all the same", stacklevel=1)
        if not is_only:
            selected &= np.array([*matches, False])[codes]
        named = True
    if owner.exclusive or named or (recording.clock.has_dates and not table.from_start):
        return selected
    if table.offsets:
        return np.asarray(selected & any(_naming(owner.paths, list(table.offsets))))
    raise InputError(
        "lies beside several recordings, so it needs a column recording or subject; the option "
        "label_columns names one"
    )


def offset_of(owner: Owner, table: Annotations) -> float:
    """Return the recording's second at the labels' time 0, as their link to its file states."""
    if not (links := list(table.offsets)):
        return 0.0
    if any(matches := _naming(owner.paths, links)):
        return table.offsets[links[matches.index(True)]]
    names = ", ".join(link.rpartition("/")[2] for link in links[:8])
    if len(offsets := set(table.offsets.values())) > 1:
        raise InputError(f"has different offsets for {names}, and none for this recording")
    offset = offsets.pop()
    warnings.warn(
        f"is linked to {names}, not to this recording; its labels are used all the same"
        + (f", with the offset of {offset:g} s" if offset else ""),
        stacklevel=1,
    )
    return offset
