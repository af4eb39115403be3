"""A recording as its files state it, and the recall of how a model's training files were read."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from harhmm._config.read_options import ReadOptions, pairs
from harhmm._errors import InputError
from harhmm.data._reader.names import parse_column
from harhmm.data._recording import LAYOUT_OPTIONS, LIST_OPTIONS, KnownLayout, Recording

_Opened = TypeVar("_Opened")
_LABEL_ROLES = ("activity", "subject")


class Heading(NamedTuple):
    """A parsed table's column names, its channels, and the units that it states for those."""

    names: Sequence[str]
    channels: Sequence[str]
    units: Sequence[str]

    def header(self, options: ReadOptions) -> tuple[str, ...]:
        """Return the names without those of subjects and labels, which a new file may lack."""
        given = {} if options.columns is None else pairs(options.columns)
        renames = given.items() if isinstance(given, dict) else zip(self.names, given, strict=False)
        meanings = {old.strip().casefold(): new for old, new in renames}
        names = (name.strip() for name in self.names)
        return tuple(n for n in names if _role(meanings.get(n.casefold(), n)) not in _LABEL_ROLES)

    def layout(self, options: ReadOptions, inferred: Mapping[str, str]) -> KnownLayout | None:
        """Record how the table was read; None if it is a dump, or said everything itself."""
        given = {
            name: _as_items(value) if name in LIST_OPTIONS else value
            for name in LAYOUT_OPTIONS
            if (value := getattr(options, name)) is not None
        }
        is_table = self.names or (options.columns is not None and not all(self.units))
        if not (is_table and (given or inferred)):
            return None
        channels = dict(zip(self.channels, self.units, strict=True))
        return KnownLayout.of(self.header(options), channels, inferred, given)

    def among(self, known: Sequence[KnownLayout], options: ReadOptions) -> list[KnownLayout]:
        """Select the layouts that this table has."""
        header = self.header(options) if known else ()
        channels = set(zip(self.channels, self.units, strict=True))
        return [one for one in known if one.header == header and channels <= set(one.channels)]

    def recalled_units(self, known: Sequence[KnownLayout], options: ReadOptions) -> dict[str, str]:
        """Return the unit of each sensor on which all known tables of this layout agree."""
        units = defaultdict(set)
        for layout in self.among(known, options):
            for stem, unit in layout.inferred:
                units[stem].add(unit)
        return {stem: found.pop() for stem, found in units.items() if len(found) == 1}


def _role(name: str) -> str:
    return parse_column(0, name).role


def _as_items(value: Any) -> tuple[str, ...]:
    """Write an option as the items that its text would have between commas."""
    parsed = pairs(str(value) if isinstance(value, int | float) else value)
    return tuple(map("=".join, parsed.items()) if isinstance(parsed, dict) else parsed)


def _additions(layout: KnownLayout, given: ReadOptions) -> Iterator[dict[str, Any]]:
    """Yield what a layout adds to the given options: with, and then without, columns of labels."""
    added = {}
    for name, value in layout.options:
        if (own := getattr(given, name)) is None:
            added[name] = value
        elif name in ("units", "zero"):  # what was given for one sensor leaves the others be
            old, new = pairs(value), pairs(_as_items(own))
            if isinstance(old, dict) and isinstance(new, dict) and old.keys() - new.keys():
                added[name] = _as_items({key: old[key] for key in old if key not in new} | new)
    for absent in ((), ("activity",), ("subject",), _LABEL_ROLES) if "columns" in added else ():
        kept = tuple(c for c in added["columns"] if _role(c.rpartition("=")[2]) not in absent)
        if not absent or kept != added["columns"]:
            yield added | {"columns": kept or None}
    if added and "columns" not in added:
        yield added


def _in_words(options: Mapping[str, Any]) -> str:
    return "; ".join(
        f"{name} {','.join(value) if name in LIST_OPTIONS else value}"
        for name, value in options.items()
        if value is not None
    )


def opened_as_known(
    parse: Callable[[ReadOptions], tuple[_Opened, Heading]],
    given: ReadOptions,
    known: Sequence[KnownLayout],
    prefix: str = "",
) -> tuple[_Opened, ReadOptions]:
    """Parse a table with the options of its known layout, if it has one, besides the given ones.

    A header may be legible only with its options, so each known set of them is tried in turn.

    Returns:
        The first result of `parse`, and the options that it came from.
    """
    failure = None
    for layout in {layout.options: layout for layout in known}.values():
        for added in _additions(layout, given):
            options = replace(given, **added)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    result, heading = parse(options)
                except InputError as error:
                    failure = failure or (str(error).removeprefix(prefix), _in_words(added))
                    continue
            if {one.options for one in heading.among(known, options)} == {layout.options}:
                for warning in caught:
                    warnings.warn(warning.message, stacklevel=1)
                if words := _in_words(added):
                    warnings.warn(f"{prefix}read like the training files: {words}", stacklevel=1)
                return result, options
    try:
        return parse(given)[0], given
    except InputError as error:
        if failure is None or failure[0] == str(error).removeprefix(prefix):
            raise
        cause, words = failure
        raise type(error)(f"{error}. Read like the training files ({words}): {cause}") from None


@dataclass(frozen=True, eq=False, repr=False)
class Draft(Recording):
    """A parsed recording, whose `units` are empty unless its files state them.

    Attributes:
        layout: the header. Files of one layout come from one logger, and so share their units.
        explicit: the sensors, such as `wrist_acc`, whose name says whether they include gravity.
        place: what the header says of the one device's place, which `channels` leave out.
    """

    layout: tuple[str, ...] = ()
    explicit: tuple[str, ...] = ()
    place: str = ""

    @property
    def heading(self) -> Heading:
        """What a known layout is recognised by."""
        return Heading(self.layout, self.channels, self.units)

    @staticmethod
    def joined(pieces: list["Draft"]) -> "Draft":
        """Concatenate the pieces of a recording."""
        if len(pieces) == 1:
            return pieces[0]
        samples, times = (
            np.concatenate([getattr(p, n) for p in pieces]) for n in ("samples", "times")
        )
        labels = [piece.labels for piece in pieces if piece.labels is not None]
        joined = np.concatenate(labels) if labels else None
        return replace(pieces[-1], samples=samples, times=times, labels=joined)

    def to_recording(self) -> Recording:
        """Return the `Recording` without the reader's attributes."""
        return Recording(**{field.name: getattr(self, field.name) for field in fields(Recording)})
