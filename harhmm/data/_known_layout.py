"""How files with one header were read. A model keeps this of its training files."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from harhmm._errors import require_choice

# The options that describe a table, and not a wearer, a place or a file of labels.
LIST_OPTIONS = ("columns", "sensor_codes", "units", "zero")
LAYOUT_OPTIONS = (
    *("encoding", "separator", "decimal", "skip_rows", "time_unit", "date_order", "rate_hz"),
    *LIST_OPTIONS,
)


class KnownLayout(NamedTuple):
    """A header, and what the reader was told or found out about the table below it.

    Attributes:
        header: the names of the columns, without those of subjects and labels.
        channels: each channel, with the unit that the file states, or "".
        inferred: each sensor whose unit nothing stated, with the unit that was inferred.
        options: the name and the value of each of `LAYOUT_OPTIONS` that was given.
    """

    header: tuple[str, ...]
    channels: tuple[tuple[str, str], ...]
    inferred: tuple[tuple[str, str], ...]
    options: tuple[tuple[str, Any], ...]

    def to_json(self) -> dict[str, Any]:
        """Return an entry of a model file's `layouts`."""
        mappings = {name: dict(getattr(self, name)) for name in self._fields[1:]}
        return {"header": self.header, **mappings}

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> "KnownLayout":
        """Read the result of `to_json`."""
        options = {
            name: tuple(value) if name in LIST_OPTIONS else value
            for name, value in dict(entry["options"]).items()
        }
        for name in options:
            require_choice("option of a layout", name, LAYOUT_OPTIONS)
        mappings = dict(entry["channels"]), dict(entry["inferred"]), options
        return cls.of(tuple(entry["header"]), *mappings)

    @classmethod
    def of(cls, header: tuple[str, ...], *mappings: Mapping[str, Any]) -> "KnownLayout":
        """Make a layout from a mapping for each other attribute, whose order does not matter."""
        channels, inferred, options = (tuple(sorted(mapping.items())) for mapping in mappings)
        return cls(header, channels, inferred, options)
