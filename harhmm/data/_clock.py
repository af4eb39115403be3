"""The way back from seconds to a file's own notation of time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Clock:
    """How a file counts time.

    Attributes:
        origin: the file's value at second 0; for dates, nanoseconds since 1970.
        ticks: the file's units in a second.
        notation: "number", "date", or "time" for a time of day without a date.
        shifts: (second, seconds): from that second on, the file's clock reads so much ahead.
        zoned: whether the file states its offset from UTC, which `shifts` then holds.
    """

    origin: int = 0
    ticks: float = 1
    notation: str = "number"
    shifts: tuple[tuple[float, float], ...] = ()
    zoned: bool = False

    def shift(self, seconds: NDArray[Any]) -> NDArray[Any]:
        """How far the file's clock is ahead at these moments."""
        starts, amounts = np.array([(-np.inf, 0.0), *self.shifts]).T
        ahead: NDArray[Any] = amounts[np.searchsorted(starts, seconds, "right") - 1]
        return ahead

    def show(self, seconds: NDArray[Any], like: NDArray[Any] | None = None) -> NDArray[Any]:
        """Numbers in the file's unit, or ISO text. `like` says which moment's shift applies."""
        seconds = np.asarray(seconds, np.float64)
        shift = self.shift(seconds if like is None else like)
        if self.notation != "number":
            return self._dates(seconds + shift, shift)
        ticks = (seconds + shift) * self.ticks
        if self.ticks >= 10**6:  # float64 cannot hold nanoseconds since 1970
            return np.asarray(np.round(ticks).astype(np.int64) + self.origin)
        return np.asarray(np.round(ticks + self.origin, 6 if self.origin < 1e8 else 3))

    def _dates(self, seconds: NDArray[Any], shift: NDArray[Any]) -> NDArray[Any]:
        millis = (np.round(seconds * 1e9).astype(np.int64) + self.origin + 500_000) // 10**6
        text: NDArray[Any] = np.datetime_as_string(millis.astype("datetime64[ms]"))
        if self.notation == "time":
            return np.array([moment[11:] for moment in text], str)
        if not self.zoned:
            return text
        minutes = np.round(shift / 60).astype(int)
        zones = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in minutes]
        return np.strings.add(text, np.array(zones, str))
