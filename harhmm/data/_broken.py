"""Find sensors that are asleep, dead or saturated, and make their values missing data."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from harhmm._errors import counted
from harhmm._types import Array
from harhmm.data._recording import Recording, longest_step
from harhmm.data._units import factor, sample_windows, sensor_of, triads

_ADVICE = "; the option idle_sleep=still makes them stillness"
_RANGES_G = np.array([2, 3, 4, 6, 8, 16])  # of the usual accelerometers
_RANGE_TOLERANCE = 0.03
_MIN_SATURATED_S = 1.0  # an impact is clipped for hundredths of a second
_POSSIBLE_G = (0.05, 20.0)  # of a constant reading; this leaves room for g in place of m/s^2
_MIN_FLAT_S, _MOVING_G = 10.0, 0.1


def accelerometers(channels: Sequence[str]) -> dict[str, list[int]]:
    """Return the three columns of each accelerometer, by a name such as `thigh_acc`."""
    return {
        stem: axes for stem, axes in triads(channels).items() if sensor_of(f"{stem}_x") == "acc"
    }


def can_answer(samples: Array, sensors: Sequence[Sequence[int]]) -> Array:
    """Mark the rows that are whole, or in which at least one of these sensors is."""
    finite = np.isfinite(samples)
    return np.asarray(np.any([finite.all(1), *(finite[:, axes].all(1) for axes in sensors)], 0))


def _idle_devices(channels: Sequence[str], samples: Array) -> dict[str, tuple[Array, list[int]]]:
    """Find the rows in which each accelerometer reads exactly zero, and its device's columns.

    Loggers write zeros while they sleep; an accelerometer that is awake never reads that.
    """
    sensors, found = accelerometers(channels), {}
    for stem, axes in sensors.items():
        if (rows := np.flatnonzero((samples[:, axes] == 0).all(1))).size:
            place = stem.removesuffix("acc") if len(sensors) > 1 else ""
            others = {n for name, columns in sensors.items() if name != stem for n in columns}
            columns = (n for n, channel in enumerate(channels) if channel.startswith(place))
            found[stem] = rows, [n for n in columns if n not in others]
    return found


def blank_idle_rows(channels: tuple[str, ...], samples: Array) -> int:
    """Set a device's values to NaN where its accelerometer reads zero, and count those rows."""
    idle = np.zeros(len(samples), bool)
    for rows, columns in _idle_devices(channels, samples).values():
        samples[rows[:, None], columns], idle[rows] = np.nan, True
    return int(idle.sum())


@dataclass
class IdleRows:
    """Replaces rows of zeros in the pieces of one recording.

    Zeros also stand for lost samples, so they are missing unless `idle_sleep` is "still".
    """

    idle_sleep: str | None
    _last: Array | None = None  # the last piece's last row

    def replace(self, channels: tuple[str, ...], samples: Array) -> None:
        """Overwrite the zeros with NaN, or with the last row before them, and warn."""
        for stem, (rows, columns) in _idle_devices(channels, samples).items():
            held = (
                self._rows_before(rows, samples)[:, columns]
                if self.idle_sleep == "still"
                else np.nan
            )
            samples[rows[:, None], columns] = held
            lost = int(np.isnan(samples[rows[:, None], columns]).all(1).sum())
            is_alone = len(accelerometers(channels)) == 1
            missing = ("a gap" if is_alone else "missing") + ("" if self.idle_sleep else _ADVICE)
            for count, meaning in ((len(rows) - lost, "stillness"), (lost, missing)):
                if count:
                    verb = "counts" if count == 1 else "count"
                    message = f"{counted(count)} of exact zeros {verb} as {meaning}"
                    warnings.warn(f"in {stem}, {message}", stacklevel=1)
        self._last = samples[-1].copy()

    def _rows_before(self, idle: Array, samples: Array) -> Array:
        """Return for each idle row the last row before it that is not idle."""
        awake = np.arange(len(samples))
        awake[idle] = -1
        sources = np.maximum.accumulate(awake)[idle]
        before = np.nan if self._last is None else self._last
        return np.where(sources[:, None] < 0, before, samples[sources])


def _in_long_runs(mask: Array, times: Array, seconds: float) -> Array:
    """Keep the runs of a mask that last at least this long."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    kept = mask.copy()
    kept[mask] = np.repeat(
        times[edges[:, 1] - 1] - times[edges[:, 0]] >= seconds, np.diff(edges)[:, 0]
    )
    return kept


def _saturated_rows(values: Array, to_g: float, times: Array) -> Array:
    """Mark the rows in which an axis stays at one value, the end of a usual range."""
    saturated = np.zeros(len(values), bool)
    for axis in values.T:
        stuck = (axis == np.roll(axis, 1)) & (np.abs(axis) > 1.9 / to_g)
        ratios = np.abs(axis[stuck, None]) * to_g / _RANGES_G
        stuck[stuck] = (np.abs(ratios - 1) < _RANGE_TOLERANCE).any(1)
        if stuck.any():
            stuck = _in_long_runs(stuck, times, _MIN_SATURATED_S)
            saturated |= stuck | np.append(stuck[1:], False)
    return saturated


def _blanked(recording: Recording, rows: Array, columns: list[int]) -> Recording:
    samples = recording.samples.astype(np.result_type(recording.samples, np.float32))
    samples[rows[:, None], columns] = np.nan
    return replace(recording, samples=samples)


def _stuck_rows(values: Array, to_g: float, times: Array) -> Array:
    """Mark the rows of a reading that is repeated exactly, and that gravity cannot explain."""
    stuck = np.append(False, (values[1:] == values[:-1]).all(1))
    norms = np.linalg.norm(values[stuck], axis=1) * to_g
    stuck[stuck] = (norms < _POSSIBLE_G[0]) | (norms > _POSSIBLE_G[1])
    stuck = _in_long_runs(stuck, times, _MIN_SATURATED_S)
    return np.asarray(stuck | np.append(stuck[1:], False))


def without_saturation(recording: Recording) -> Recording:
    """Make an accelerometer missing where it sits at its range's end or at an error code."""
    faults = {
        "sits at the end of its range": _saturated_rows,
        "repeats an impossible value": _stuck_rows,
    }
    for (stem, axes), (fault, find) in product(
        accelerometers(recording.channels).items(), faults.items()
    ):
        if to_g := factor("acc_x", recording.units[axes[0]], "g"):
            rows = np.flatnonzero(find(recording.samples[:, axes], to_g, recording.times))
            if len(rows):
                recording, seconds = _blanked(recording, rows, axes), len(rows) / recording.rate_hz
                warnings.warn(
                    f"{stem} {fault} for {seconds:,.0f} s, which count as missing", stacklevel=1
                )
    _note_frozen_sensors(recording)
    return recording


def _note_frozen_sensors(recording: Recording) -> None:
    """Warn of an accelerometer that repeats its reading while another moves. It may be asleep."""
    sensors = accelerometers(recording.channels)
    for stem, axes in sensors.items() if len(sensors) > 1 else ():
        repeats = np.append(False, ~np.diff(recording.samples[:, axes], axis=0).any(1))
        frozen = _in_long_runs(repeats, recording.times, _MIN_FLAT_S)
        if frozen.any() and not frozen[1:].all() and _moves(recording, frozen):
            seconds = frozen.sum() / recording.rate_hz
            message = f"repeats one reading for {seconds:,.0f} s while another sensor moves"
            warnings.warn(f"{stem} {message}; it is taken to be asleep and still", stacklevel=1)


def _moves(recording: Recording, rows: Array | slice = slice(None)) -> bool:
    """Whether an accelerometer shows motion in some second of these rows."""
    for axes in accelerometers(recording.channels).values():
        seconds = sample_windows(recording.samples[rows][:, axes], recording.rate_hz)
        if (
            seconds.std(1) * (factor("acc_x", recording.units[axes[0]], "g") or 0) > _MOVING_G
        ).any():
            return True
    return False


def without_broken_sensors(recording: Recording) -> Recording:
    """Treat zeros and saturation in a recording that was made without the reader."""
    if _idle_devices(recording.channels, recording.samples):
        recording = replace(recording, samples=recording.samples.astype(np.float32))
        IdleRows("gap").replace(recording.channels, recording.samples)
    return without_saturation(recording)


def flat_sensors(recording: Recording) -> set[str]:
    """Name the sensors that never change, although an accelerometer shows motion."""
    samples, rate = recording.samples, recording.rate_hz
    if len(recording) < _MIN_FLAT_S * rate:
        return set()
    flat = {
        stem
        for stem, axes in triads(recording.channels).items()
        if sensor_of(f"{stem}_x")
        and (samples[-1, axes] == samples[0, axes]).all()  # which settles most at once
        and (samples[:, axes] == samples[0, axes]).all()
    }
    return flat if flat and _moves(recording) else set()


def without_flat_sensors(recording: Recording, kept: Collection[str] = ()) -> Recording:
    """Make the `flat_sensors` missing, except those to be `kept`, and warn."""
    for stem in sorted(flat_sensors(recording) - set(kept)):
        recording = _blanked(recording, np.arange(len(recording)), triads(recording.channels)[stem])
        message = f"{stem} never changes while the wearer moves, so it counts as missing"
        warnings.warn(f"{recording.name}: {message}", stacklevel=1)
    return recording


def dropouts(recording: Recording) -> dict[str, float]:
    """For each sensor or lone channel that lacks a value, add up its seconds in dropouts.

    A dropout is a run of missing values that is too long to be bridged.
    """
    missing, seconds = np.isnan(recording.samples), dict[str, float]()
    for column in np.flatnonzero(missing.any(0)) if missing.any() else ():
        channel = recording.channels[column]
        rows = _in_long_runs(missing[:, column], recording.times, longest_step(recording.rate_hz))
        sensor = channel[:-2] if sensor_of(channel) else channel
        seconds[sensor] = max(seconds.get(sensor, 0.0), float(rows.sum() / recording.rate_hz))
    return seconds
