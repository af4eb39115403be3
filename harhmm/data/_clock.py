"""Convert between seconds and a file's notation of time."""

from dataclasses import dataclass, field

import numpy as np

from harhmm._config.read_options import TICKS
from harhmm._types import Array


def epoch_unit(value: float) -> str | None:
    """Return the unit in which `value` is a Unix time from about 2000 to 2050, if there is one."""
    return next((unit for unit, ticks in TICKS.items() if 9e8 < value / ticks < 2.6e9), None)


@dataclass(frozen=True)
class Clock:
    """How a file counts time.

    Attributes:
        origin: the file's value at second 0; for dates, nanoseconds since 1970.
        ticks: the file's units in a second.
        notation: "number", "date", or "time" for a time of day without a date.
        shifts: (start, offset) in seconds: from `start` on, the file's clock is `offset` ahead.
        zoned: whether the offset from UTC is known, which `shifts` then holds. The origin, and
            numbers, are then in UTC.
        pattern: how the time column spells a date or a time of day, for `strftime`; empty if it
            holds numbers or the spelling is not known, and None if there is no such column.
    """

    origin: int = 0
    ticks: float = 1
    notation: str = "number"
    shifts: tuple[tuple[float, float], ...] = ()
    zoned: bool = False
    pattern: str | None = field(default="", compare=False, repr=False)

    @property
    def origin_s(self) -> float:
        """The origin in seconds."""
        return self.origin / self.ticks

    @property
    def has_dates(self) -> bool:
        """Whether the times determine a calendar date: they are dates, or Unix times."""
        return self.notation == "date" or epoch_unit(self.origin_s) == "s"

    def shift(self, seconds: Array) -> Array:
        """Return the offset of the file's clock, in seconds, at each of these times."""
        starts, offsets = np.array([(-np.inf, 0.0), *self.shifts]).T
        offset: Array = offsets[np.searchsorted(starts, seconds, "right") - 1]
        return offset

    def from_local(self, seconds: Array) -> Array:
        """Undo `shift`: find when the clock showed these times. Of two moments, take the first."""
        starts, offsets = np.array([(-np.inf, 0.0), *self.shifts]).T
        shown_until = np.maximum.accumulate(starts[1:] + offsets[:-1])
        return np.asarray(seconds - offsets[np.searchsorted(shown_until, seconds, "right")])

    def show(self, seconds: Array, like: Array | None = None) -> Array:
        """Format seconds as the file does: numbers in its unit, or ISO text.

        The clock's offset is taken at the times `like`, if they are given.
        """
        seconds = np.asarray(seconds, np.float64)
        shift = self.shift(seconds if like is None else like)
        if self.notation != "number":
            return self._dates(seconds + shift, shift)
        ticks = (seconds if self.zoned else seconds + shift) * self.ticks
        if self.ticks >= 10**6:  # float64 cannot hold nanoseconds since 1970
            return np.asarray(np.round(ticks).astype(np.int64) + self.origin)
        return np.asarray(np.round(ticks + self.origin, 6 if self.origin < 1e8 else 3))

    def _dates(self, seconds: Array, shift: Array) -> Array:
        millis = (np.round(seconds * 1e9).astype(np.int64) + self.origin + 500_000) // 10**6
        text: Array = np.datetime_as_string(millis.astype("datetime64[ms]"))
        if self.notation == "time":
            return np.array([stamp[11:] for stamp in text], str)
        if not self.zoned:
            return text
        minutes = np.round(shift / 60).astype(int)
        zones = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
        return np.strings.add(text, np.array(zones, str))
