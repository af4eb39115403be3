"""Read the binary dumps of Axivity, GENEActiv and ActiGraph devices.

A file is decoded a part at a time, so that memory does not grow with the days of wear.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._clock import Clock
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.dumps import actigraph, axivity, geneactiv
from harhmm.data._reader.dumps.blocks import Part
from harhmm.data._reader.order import RowSorter
from harhmm.data._reader.spacing import estimate_rate

READERS = ("cwa", "geneactiv", "gt3x")
_CHANNELS = ("acc_x", "acc_y", "acc_z", "gyro_x", "gyro_y", "gyro_z")
_UNITS = ("g",) * 3 + ("deg/s",) * 3
_MAX_DRIFT = 0.05  # of the sensor's clock relative to the device's
_MAX_OVERLAP_S = 0.9  # a whole second is a record that was written twice


def _runs(nanoseconds: Array) -> tuple[Array, float]:
    """Return the first sample of each run at the nominal step, and that step."""
    steps = np.diff(nanoseconds)
    step = float(np.median(steps[:10_000])) if len(steps) else 1.0
    return np.flatnonzero(np.append(True, np.abs(steps - step) > 1000)), step


def _correct_drift(seconds: Array, firsts: Array, step: float) -> Array:
    """Stretch each block's times to the next block's timestamp, to absorb the sensor's drift."""
    counts = np.diff(firsts, append=len(seconds))
    spans = np.diff(seconds[firsts], append=np.inf)
    close = np.abs(spans - counts * step) < np.minimum(counts, 300) * step * _MAX_DRIFT + step / 2
    # Blocks that overlap a little are squeezed, since sorting would shuffle their samples.
    overlap = counts * step - spans
    close |= (overlap > 0) & (overlap < np.minimum(counts * step / 2, _MAX_OVERLAP_S))
    stretch = np.repeat(np.where(close, spans / (counts * step), 1.0), counts)
    origins = np.repeat(seconds[firsts], counts)
    corrected: Array = origins + (seconds - origins) * stretch
    return corrected


def _pieces(parts: Iterator[Part], name: str) -> Iterator[Draft]:
    damaged, pending, draft, sorter = 0, None, None, RowSorter()
    part = next(parts, None)
    while part is not None:
        following, damaged = next(parts, None), damaged + part.damaged
        nanoseconds, samples = part.nanoseconds, part.samples
        if pending is not None and len(nanoseconds):
            nanoseconds, samples = map(np.concatenate, zip(pending, part[:2], strict=True))
        elif pending is not None:
            nanoseconds, samples = pending
        part, pending = following, None
        if len(nanoseconds) < 2:
            continue
        firsts, step = _runs(nanoseconds)
        clock = draft.clock if draft else Clock(int(nanoseconds[0]), 10**9, "date")
        times = _correct_drift((nanoseconds - clock.origin) / 1e9, firsts, step / 1e9)
        if following is not None and len(firsts) > 1:  # the last block needs the next one's stamp
            pending = nanoseconds[firsts[-1] :], samples[firsts[-1] :]
            times, samples = times[: firsts[-1]], samples[: firsts[-1]]
        rows, times = sorter.order(times, samples)
        if len(times) > (draft is None):
            width, rate = samples.shape[1], draft.rate_hz if draft else estimate_rate(times)
            clock = replace(clock, shifts=tuple(sorter.shifts))
            named = _CHANNELS[:width], _UNITS[:width]
            draft = Draft(samples[rows], times, rate, *named, name=name, clock=clock)
            yield draft
    if draft is None:
        raise InputError(
            "holds no samples" + f", only {counted(damaged, 'damaged block')}" * bool(damaged)
        )
    if damaged:
        warnings.warn(f"{counted(damaged, 'damaged block')} left out, as gaps", stacklevel=1)


def recordings(
    path: Path, kind: str, whole: bool, idle_sleep: str | None = None
) -> Iterator[Draft]:
    """Read a dump of a kind in `READERS`. Unless `whole`, yield it in pieces."""
    if kind == "gt3x":
        parts = actigraph.parts(path, fills=idle_sleep != "gap")
    else:
        parts = axivity.parts(path) if kind == "cwa" else geneactiv.parts(path)
    pieces = _pieces(parts, str(path))
    if not whole:
        yield from pieces
        return
    *_, last = found = list(pieces)
    samples, times = (
        np.concatenate(arrays)
        for arrays in zip(*((p.samples, p.times) for p in found), strict=True)
    )
    yield replace(last, samples=samples, times=times)
