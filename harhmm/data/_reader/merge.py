"""Join the recordings of several sensors on one clock."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from harhmm._errors import InputError, counted
from harhmm._types import Array
from harhmm.data._reader.archives import shown
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.names import SECOND_ACCELEROMETER, sensor_in, words
from harhmm.data._reader.units import evidence, unit_inference
from harhmm.data._recording import UNLABELLED, longest_step
from harhmm.data._units import sensor_of, triads

_ESSENTIAL = ("acc", "gyro")
_ACCELERATIONS = ("acc", "linacc")
_FAILED_S = 10.0
_BODY_PLACES = {
    *("left", "right", "upper", "lower", "head", "neck", "chest", "trunk", "torso", "back"),
    *("waist", "hip", "pelvis", "arm", "forearm", "wrist", "hand", "leg", "thigh", "knee"),
    *("shank", "shin", "ankle", "foot", "pocket", "phone", "watch"),
}


def _interpolate(part: Draft, times: Array, slack: float) -> Array:
    """Interpolate linearly at `times`; NaN in gaps, and over `slack` seconds outside the part."""
    known_times = part.times
    after = np.searchsorted(known_times, times - 1e-7).clip(1, len(known_times) - 1)
    span = known_times[after] - known_times[after - 1]
    weight = ((times - known_times[after - 1]) / span)[:, None]
    values = part.samples[after - 1] * (1 - weight) + part.samples[after] * weight
    coincides = (np.abs(weight - weight.round()) < 1e-4) & (np.abs(weight - 0.5) < 0.6)
    beyond = np.maximum(known_times[0] - times, times - known_times[-1])[:, None]
    coincides |= (beyond > 0) & (beyond < slack)
    inside = (np.abs(weight - 0.5) < 0.5) & (span[:, None] <= longest_step(part.rate_hz))
    nearest = part.samples[np.where(weight[:, 0] < 0.5, after - 1, after)]
    return np.where(coincides, nearest, np.where(inside, values, np.nan)).astype(np.float32)


def _has_any(part: Draft, kinds: tuple[str, ...]) -> bool:
    return any(sensor_of(channel) in kinds for channel in part.channels)


def _resample_to(part: Draft, base: Draft) -> Draft | None:
    """Resample the part at the times of `base`; None for an optional sensor with no overlap."""
    if part is base:
        return part
    shifted = replace(part, times=part.times + (part.clock.origin_s - base.clock.origin_s))
    values = _interpolate(shifted, base.times, 0.4 / base.rate_hz)
    if np.isnan(values).all():
        if _has_any(part, (*_ESSENTIAL, "linacc", "gravity")) or not _has_any(base, _ESSENTIAL):
            raise InputError(f"{shown(part.name)} and {shown(base.name)} do not overlap in time")
        warnings.warn(
            f"{shown(part.name)} lies outside {shown(base.name)}, and was left out", stacklevel=1
        )
        return None
    labels = part.labels
    if labels is not None:
        nearest = np.searchsorted(shifted.times, base.times - 1e-7).clip(0, len(part) - 1)
        near = np.abs(shifted.times[nearest] - base.times) <= longest_step(part.rate_hz)
        labels = np.where(near, labels[nearest], UNLABELLED)
    return replace(part, samples=values, times=base.times, labels=labels)


def _merged_channels(parts: list[Draft], rate_hz: float) -> dict[str, tuple[Array, str]]:
    """Collect each channel's values and unit. Of two channels with one name, the first is kept."""
    signals = {}
    for number, part in enumerate(parts):
        for stem, axes in triads(part.channels).items():
            if kind := sensor_of(f"{stem}_x"):
                scale, unit = unit_inference.split_scale(part.units[axes[0]])
                signals[number, stem] = evidence.Signal(
                    stem.removesuffix(kind), kind, unit, scale * part.samples[:, axes],
                    f"{stem} of {Path(part.name).name}", stem in part.explicit,
                )  # fmt: skip
    kinds = dict(
        zip(signals, evidence.infer_sensor_types(list(signals.values()), rate_hz), strict=True)
    )
    columns = dict[str, tuple[Array, str]]()
    for number, part in enumerate(parts):
        repeated = []
        for name, values, unit in zip(part.channels, part.samples.T, part.units, strict=True):
            if (key := (number, name[:-2])) in kinds:
                if kinds[key] is None:
                    continue
                name = f"{signals[key].place}{kinds[key]}{name[-2:]}"
            if name in columns:
                repeated.append(name)
            columns.setdefault(name, (values, unit))
        if repeated:
            lost = ", ".join(repeated)
            warnings.warn(
                f"{shown(part.name)} repeats {lost}; those were left out. For a second device, "
                "begin its columns' names with its place, as in thigh_acc_x",
                stacklevel=1,
            )
    return columns


def _without_second_accelerometer(parts: list[Draft]) -> list[Draft]:
    """Leave out a file of only a high-g accelerometer, say, if another has an acceleration."""
    seconds = [
        part
        for part in parts
        if re.search(SECOND_ACCELEROMETER, " ".join(words(Path(part.name).name)))
        and all(sensor_of(channel) in _ACCELERATIONS for channel in part.channels)
    ]
    others = [part for part in parts if part not in seconds]
    if not any(_has_any(part, _ACCELERATIONS) for part in others):
        return parts
    for part in seconds:
        warnings.warn(
            f"{Path(part.name).name} is a second acceleration, and was left out; name that file "
            "alone to read it",
            stacklevel=1,
        )
    return others


def _with_places(parts: list[Draft]) -> list[Draft]:
    """Tell devices apart that have the same channels, by their headers or their files' names."""

    def are_distinct(places: list[str]) -> bool:
        names = [
            (p, c)
            for p, part in zip(places, parts, strict=True)
            for c in part.channels
            if sensor_of(c)
        ]
        return len(set(names)) == len(names)

    if are_distinct([""] * len(parts)):
        return parts
    named = [sensor_in(words(Path(part.name).name.partition(".")[0]))[1] for part in parts]
    by_file = ["_".join(word for word in name if word in _BODY_PLACES) for name in named]
    for places in ([part.place for part in parts], by_file):
        if all(places) and are_distinct(places):
            return list(map(_at_place, parts, places))
    return parts


def _at_place(part: Draft, place: str) -> Draft:
    channels = tuple(f"{place}_{c}" if sensor_of(c) else c for c in part.channels)
    return replace(part, channels=channels, explicit=tuple(f"{place}_{s}" for s in part.explicit))


def _with_times_of_others(base: Draft, parts: list[Draft]) -> Draft:
    """Add empty rows where the base has failed, at the times of another device's accelerometer."""
    for part in (part for part in parts if part is not base and _has_any(part, ("acc",))):
        times = part.times + (part.clock.origin_s - base.clock.origin_s)
        if times[0] > base.times[-1] or times[-1] < base.times[0]:
            continue  # which is refused later
        edges = np.concatenate(
            [[min(times[0], base.times[0])], base.times, [max(times[-1], base.times[-1])]]
        )
        after = np.searchsorted(base.times, times)
        is_new = (np.diff(edges)[after] > _FAILED_S) & ~np.isin(times, base.times)
        if is_new.any():
            at, labels = after[is_new], base.labels
            if labels is not None:
                own = part.labels if part.activities == base.activities else None
                labels = np.insert(labels, at, UNLABELLED if own is None else own[is_new])
            samples = np.insert(base.samples, at, np.nan, axis=0)
            base = replace(
                base, samples=samples, times=np.insert(base.times, at, times[is_new]), labels=labels
            )
    return base


def merge(parts: list[Draft]) -> Draft:
    """Merge the parts into one recording, at the times of the fastest sensor."""
    parts = _with_places(_without_second_accelerometer(parts))
    distinct = [
        part
        for number, part in enumerate(parts)
        if all(set(part.channels).isdisjoint(other.channels) for other in parts[:number])
    ]
    base = max(distinct, key=lambda part: part.rate_hz * (1.05 if _has_any(part, ("acc",)) else 1))
    extended = _with_times_of_others(base, distinct)
    parts, base = [extended if part is base else part for part in parts], extended
    aligned = [resampled for part in parts if (resampled := _resample_to(part, base)) is not None]
    columns = _merged_channels(aligned, base.rate_hz)
    names = sorted(columns, key=lambda name: (not sensor_of(name), name))
    samples = np.stack([columns[name][0] for name in names], 1)
    covered = np.isfinite(samples[:, [sensor_of(name) in _ESSENTIAL for name in names]]).all(1)
    first, end = covered.argmax(), len(covered) - covered[::-1].argmax()
    # Sensors start and stop a little apart. One that is absent for long has failed.
    starts_late, stops_early = np.diff(base.times[[0, first, end - 1, -1]])[::2] > _FAILED_S
    span = slice(0 if starts_late else first, None if stops_early else end)
    if lost := len(covered) - len(covered[span]):
        warnings.warn(
            f"{counted(lost)} at the ends, where only some sensors ran, left out", stacklevel=1
        )
    if len(aligned) > 1 and (starts_late or stops_early) and 0 < covered.mean() < 0.5:
        warnings.warn(
            f"the files overlap for only {covered.mean():.0%} of their time; if no sensor failed, "
            "their clocks disagree",
            stacklevel=1,
        )
    labelled = next((part for part in (base, *aligned) if part.labels is not None), base)
    return replace(
        base,
        samples=samples[span],
        times=base.times[span],
        channels=tuple(names),
        units=tuple(columns[name][1] for name in names),
        labels=None if labelled.labels is None else labelled.labels[span],
        activities=labelled.activities,
        layout=tuple(name for part in parts for name in part.layout),
        explicit=tuple(stem for part in parts for stem in part.explicit),
    )
