"""Treat the rows of zeros that some loggers and exports write while a device sleeps."""

import warnings
from dataclasses import dataclass

import numpy as np

from harhmm._errors import counted
from harhmm._types import Array
from harhmm.data._units import sensor_of, triads

_ADVICE = "; the option idle_sleep=still makes them stillness"


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> int:
    """Set rows in which an accelerometer reads exactly zero to NaN, and count them.

    Loggers write zeros while they sleep; an accelerometer that is awake never reads that.
    """
    idle = np.zeros(len(samples), bool)
    for stem, axes in triads(channels).items():
        if sensor_of(f"{stem}_x") == "acc":
            idle |= (samples[:, axes] == 0).all(1)
    samples[idle] = np.nan
    return int(idle.sum())


@dataclass
class IdleRows:
    """Replaces such rows in the pieces of one recording.

    Zeros also stand for lost samples, so they are gaps unless `idle_sleep` is "still".
    """

    idle_sleep: str | None
    _last: Array | None = None  # the last piece's last row

    def replace(self, channels: tuple[str, ...], samples: Array) -> None:
        """Overwrite the rows with NaN, or with the last row before them, and warn."""
        if self.idle_sleep != "still":
            if count := blank_idle_rows(channels, samples):
                advice = "" if self.idle_sleep else _ADVICE
                warnings.warn(
                    f"{counted(count)} of exact zeros count as a gap{advice}", stacklevel=1
                )
            return
        present = ~np.isnan(samples).all(1)
        if blank_idle_rows(channels, samples):
            idle = present & np.isnan(samples).all(1)
            sources = np.maximum.accumulate(np.where(idle, -1, np.arange(len(samples))))[idle]
            before = np.nan if self._last is None else self._last
            samples[idle] = np.where(sources[:, None] < 0, before, samples[sources])
            lost = int(np.isnan(samples[idle]).all(1).sum())
            for count, meaning in ((int(idle.sum()) - lost, "stillness"), (lost, "a gap")):
                if count:
                    warnings.warn(
                        f"{counted(count)} of exact zeros count as {meaning}", stacklevel=1
                    )
        self._last = samples[-1].copy()
