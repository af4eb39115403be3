"""Join the recordings of several sensors on one clock."""

import warnings
from dataclasses import replace

import numpy as np

from harhmm._errors import InputError
from harhmm.data._recording import UNLABELLED, Array, Recording, longest_step
from harhmm.data._units import factor, sensor_of, steady_size, triads


def _origin_s(recording: Recording) -> float:
    return recording.clock.origin / recording.clock.ticks


def _at(recording: Recording, times: Array) -> Array:
    """Linear interpolation; NaN outside the recording and in its gaps."""
    own = recording.times
    after = np.searchsorted(own, times - 1e-7).clip(1, len(own) - 1)
    span = own[after] - own[after - 1]
    share = ((times - own[after - 1]) / span)[:, None]
    values = recording.samples[after - 1] * (1 - share) + recording.samples[after] * share
    hit = (np.abs(share - share.round()) < 1e-4) & (np.abs(share - 0.5) < 0.6)
    inside = (np.abs(share - 0.5) < 0.5) & (span[:, None] <= longest_step(recording.rate_hz))
    exact = recording.samples[np.where(share[:, 0] < 0.5, after - 1, after)]
    return np.where(hit, exact, np.where(inside, values, np.nan)).astype(np.float32)


def _weightless(recording: Recording) -> Recording:
    """Beside other files, an accelerometer's that lacks gravity is the linear acceleration."""
    axes = triads(recording.channels).get("acc")
    if axes is None:
        return recording
    size = steady_size(recording.samples, axes, recording.rate_hz)
    moving = float(np.nanmedian(np.linalg.norm(recording.samples[:, axes], axis=1)))
    to_g = factor("acc_x", recording.units[axes[0]], "g")
    if size > 0.6 * moving and to_g and size * to_g > 0.6:
        return recording
    return replace(
        recording,
        channels=tuple(f"lin{c}" if c.startswith("acc_") else c for c in recording.channels),
    )


def merge(parts: list[Recording]) -> Recording:
    """On the times of the fastest sensor. Of two with the same channels, the first is kept."""
    stems = [stem for part in parts for stem in triads(part.channels)]
    if "gravity" in stems or stems.count("acc") > 1:
        unit = next((p.units[0] for p in parts if p.channels[0] == "gravity_x"), "")
        parts = [
            replace(p, units=(unit,) * 3)
            if unit and p.channels[0] == "acc_x" and len(p.channels) == 3 and not p.units[0]
            else p
            for p in parts
        ]
        parts = [_weightless(part) for part in parts]
    kept: list[Recording] = []
    for part in parts:
        if any(set(part.channels) & set(other.channels) for other in kept):
            warnings.warn(
                f"{part.name} repeats channels of another file, and was left out", stacklevel=1
            )
        else:
            kept.append(part)
    base = max(kept, key=lambda part: part.rate_hz * (1.05 if "acc_x" in part.channels else 1))
    columns, labelled = dict[str, tuple[Array, str]](), base
    for part in kept:
        moved = replace(part, times=part.times + (_origin_s(part) - _origin_s(base)))
        values = base.samples if part is base else _at(moved, base.times)
        if np.isnan(values).all():
            raise InputError(f"{part.name} and {base.name} do not overlap in time")
        columns |= {
            name: (column, unit)
            for name, column, unit in zip(part.channels, values.T, part.units, strict=True)
        }
        labelled = moved if labelled.labels is None else labelled
    labels = labelled.labels
    if labels is not None and labelled is not base:
        nearest = np.searchsorted(labelled.times, base.times - 1e-7).clip(0, len(labelled) - 1)
        near = np.abs(labelled.times[nearest] - base.times) <= longest_step(labelled.rate_hz)
        labels = np.where(near, labels[nearest], UNLABELLED)
    names = sorted(columns, key=lambda name: (not sensor_of(name), name))
    samples = np.stack([columns[name][0] for name in names], 1)
    # Leave out the ends that the accelerometer or the gyroscope does not cover.
    covered = np.isfinite(samples[:, [sensor_of(name) in ("acc", "gyro") for name in names]]).all(1)
    span = slice(covered.argmax(), len(covered) - covered[::-1].argmax())
    return replace(
        base,
        samples=samples[span],
        times=base.times[span],
        channels=tuple(names),
        units=tuple(columns[name][1] for name in names),
        labels=None if labels is None else labels[span],
        activities=labelled.activities,
    )


def with_total_acceleration(recording: Recording) -> Recording:
    """Add `acc` where there is only the linear acceleration and gravity, whose sum it is."""
    sensors = triads(recording.channels)
    if "gravity" in sensors and "acc" in sensors:
        recording = _weightless(recording)
        sensors = triads(recording.channels)
    if "acc" in sensors or not {"linacc", "gravity"} <= set(sensors):
        return recording
    linear, gravity = sensors["linacc"], sensors["gravity"]
    unit = recording.units[gravity[0]]
    scale = factor("linacc_x", recording.units[linear[0]] or unit, unit) or 1.0
    total = recording.samples[:, linear] * np.float32(scale) + recording.samples[:, gravity]
    return replace(
        recording,
        samples=np.hstack([total, recording.samples]),
        channels=("acc_x", "acc_y", "acc_z", *recording.channels),
        units=(unit,) * 3 + recording.units,
    )
