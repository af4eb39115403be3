"""A recording as its files state it, before anything is inferred."""

from dataclasses import dataclass, fields

from harhmm.data._recording import Recording


@dataclass(frozen=True, eq=False, repr=False)
class Draft(Recording):
    """Its `units` are those that the files state, and empty where they state none.

    Attributes:
        layout: the header. Files of one layout come from one logger, and so share their units.
        firm: the sensors, such as `wrist_acc`, whose name leaves no doubt about gravity.
    """

    layout: tuple[str, ...] = ()
    firm: tuple[str, ...] = ()

    def finished(self) -> Recording:
        """The plain recording."""
        return Recording(**{field.name: getattr(self, field.name) for field in fields(Recording)})
