"""Put a recording's clock into the time zone where the device was worn."""

import re
import warnings
from bisect import bisect_left
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from harhmm._errors import InputError
from harhmm.data._recording import Recording

_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")
_DAY = 86_400
_YEAR = 365 * _DAY
_YEARS = range(1, 230)  # counted from 1970, in which a zone's changes are looked for
_SLACK_S = 60.0  # between a zone's change and the jump of a clock that follows it


def parse_zone(name: str | None) -> tzinfo | None:
    """Return the zone for a name such as Europe/Berlin, or for an offset such as +01:00."""
    if name is None:
        return None
    if match := _OFFSET.fullmatch(name := str(name).strip()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        (example,) = get_close_matches(name, available_timezones(), 1) or ["Europe/Berlin"]
        raise InputError(
            f"unknown time_zone {name!r}; give a name such as {example}, or an offset such as "
            "UTC+01:00"
        ) from None


def _offset(zone: tzinfo, unix: float) -> float:
    """Return the seconds by which the zone is ahead of UTC at a Unix time."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=unix)
    return (moment.astimezone(zone).utcoffset() or timedelta()).total_seconds()


@cache
def _changes_in(zone: tzinfo, year: int) -> list[int]:
    """Find the Unix times at which the zone's offset changes, in 365 days."""
    changes = []
    for day in range(year * _YEAR, (year + 1) * _YEAR, _DAY):
        if (after := _offset(zone, day + _DAY)) != _offset(zone, day):
            seconds = range(day, day + _DAY + 1)
            changes.append(day + bisect_left(seconds, 1, key=lambda s: _offset(zone, s) == after))
    return changes


def _shifts(zone: tzinfo, origin: float, first: float, last: float) -> list[tuple[float, float]]:
    """List `Clock.shifts` from the second `first` to a year after `last`, as labels may need."""
    years = (
        year for year in _YEARS if origin + first - _YEAR < year * _YEAR < origin + last + _YEAR
    )
    changes = (at for year in years for at in _changes_in(zone, year) if at > origin + first)
    return [
        (-np.inf, _offset(zone, origin + first)),
        *((at - origin, _offset(zone, at)) for at in changes),
    ]


@dataclass
class Localizer:
    """Gives the pieces of one recording a clock that knows the local time of a zone.

    Unix times, and dates with an offset, are instants already. A clock without a zone is taken to
    show the local time at the first sample, and to count the seconds that pass from there.
    """

    zone: tzinfo | None
    _first: float | None = None
    _last: float = -np.inf

    def applied(self, piece: Recording) -> Recording:
        """Return the next piece with its offsets from UTC in `clock.shifts`."""
        clock, times = piece.clock, piece.times
        if self.zone is None or not len(times):
            return piece
        is_first, self._first = (
            self._first is None,
            times[0] if self._first is None else self._first,
        )
        if not clock.has_dates or abs(clock.origin_s + self._first) > _YEARS[-1] * _YEAR * 1.2:
            if is_first:
                warnings.warn("has no dates, so the option time_zone does not apply", stacklevel=1)
            return piece
        if is_local := clock.notation == "date" and not clock.zoned:
            wall = datetime(1970, 1, 1, tzinfo=self.zone)
            wall += timedelta(seconds=clock.origin_s + self._first)
            ahead = round((wall.utcoffset() or timedelta()).total_seconds())
            clock = replace(clock, origin=clock.origin - ahead * 10**9)
        elif not clock.zoned:  # the fraction of a second that the whole origin cannot hold
            times = times + clock.shift(np.array(-np.inf))
        shifts = _shifts(self.zone, clock.origin_s, self._first, times[-1])
        if is_local:
            piece = self._reconciled(piece, shifts)
            times = piece.times
        return replace(piece, times=times, clock=replace(clock, shifts=tuple(shifts), zoned=True))

    def _reconciled(self, piece: Recording, shifts: list[tuple[float, float]]) -> Recording:
        """Compare the jumps of a clock without a zone with the zone's changes.

        An hour that the clock skipped was taken for the start of summer time. Where the zone has no
        such change, it is a gap again.
        """
        changes, times = [start for start, _ in shifts[1:]], piece.times
        restored = before = 0.0
        for start, offset in piece.clock.shifts:
            jump, before = offset - before, offset
            if near := [at for at in changes if abs(at - start - restored) < _SLACK_S]:
                changes.remove(near[0])
            elif jump > 0:
                times, restored = times + jump * (piece.times >= start), restored + jump
            elif start >= piece.times[0]:
                warnings.warn(
                    f"its clock goes back by {-jump:.0f} s where {self.zone} has no change; the "
                    "times that are shown run on",
                    stacklevel=1,
                )
        if any(self._last < at <= times[-1] for at in changes):
            warnings.warn(
                f"{self.zone} changes its time during the recording; the device's clock is taken "
                "to have run on unchanged",
                stacklevel=1,
            )
        self._last = times[-1]
        return replace(piece, times=times)
