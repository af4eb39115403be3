"""A recording as its files state it, before anything is inferred."""

from dataclasses import dataclass, fields

from harhmm.data._reader.recall import Heading
from harhmm.data._recording import Recording


@dataclass(frozen=True, eq=False, repr=False)
class Draft(Recording):
    """A parsed recording, whose `units` are empty unless its files state them.

    Attributes:
        layout: the header. Files of one layout come from one logger, and so share their units.
        explicit: the sensors, such as `wrist_acc`, whose name says whether they include gravity.
    """

    layout: tuple[str, ...] = ()
    explicit: tuple[str, ...] = ()

    @property
    def heading(self) -> Heading:
        """What a known layout is recognised by."""
        return Heading(self.layout, self.channels, self.units)

    def to_recording(self) -> Recording:
        """Return the `Recording` without the reader's attributes."""
        return Recording(**{field.name: getattr(self, field.name) for field in fields(Recording)})
