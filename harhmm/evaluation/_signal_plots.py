"""Plots of a recording's signal, under bands for its labels or predicted segments."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import Recording, longest_step, natural_order, read_recording
from harhmm.evaluation._style import add_legend, colours_for, new_figure, style

_SHADES = ("#1a202c", "#718096", "#b8c2cf")
_BINS = 2500  # the minimum and maximum of so many stretches show a signal of any length
_MAX_PANELS = 6
_MARK_WIDTH = 0.006  # of the time axis


def draw_band(
    axes: Axes, starts: Array, ends: Array, names: Array, colours: Mapping[str, Any], row: float
) -> None:
    """Draw each named stretch of time in its colour, in one row of the axes."""
    for name, colour in colours.items():
        selected = names == name
        axes.broken_barh(
            list(zip(starts[selected], (ends - starts)[selected], strict=True)),
            (row - 0.42, 0.84),
            color=colour,
            linewidth=0,
        )


def _seconds(times: pd.Series, recording: Recording) -> Array:
    """Convert times from the file's notation back to the recording's seconds."""
    clock = recording.clock
    if clock.notation == "number":
        file_seconds = (times.to_numpy() - clock.origin) / clock.ticks
    else:
        datetimes = pd.to_datetime(
            times if clock.notation == "date" else "1970-01-01T" + times, utc=True
        )
        file_seconds = (
            (datetimes - pd.Timestamp(clock.origin, tz="UTC")).dt.total_seconds().to_numpy()
        )
    if clock.notation == "time":
        file_seconds = np.unwrap(np.concatenate([[0], file_seconds]), period=86_400)[1:]
    if clock.zoned:
        return np.asarray(file_seconds)
    # Where a clock was set back, a time occurs twice: take the first that keeps the order.
    seconds = np.array(file_seconds, np.float64)
    done = 0
    for start, shift in clock.shifts:
        past = np.flatnonzero(
            (seconds[done:] >= start) | (np.diff(seconds, prepend=-np.inf)[done:] < 0)
        )
        done += past[0] if len(past) else len(seconds)
        seconds[done:] = file_seconds[done:] - shift
    return seconds


def _after_gap(recording: Recording) -> Array:
    """Return a mask of the samples that begin the recording or follow a gap."""
    return np.diff(recording.times, prepend=-np.inf) > longest_step(recording.rate_hz)


def _labelled_runs(recording: Recording, labels: Array) -> tuple[Array, Array, Array]:
    """Return the start, end and activity of each run of one label."""
    firsts = np.flatnonzero(_after_gap(recording) | (labels != np.roll(labels, 1)))
    ends = recording.times[np.append(firsts[1:], len(recording)) - 1] + 1 / recording.rate_hz
    names = np.array([*recording.activities, ""], object)[labels[firsts]]
    return recording.times[firsts], ends, names


def _label_rows(recording: Recording, title: str) -> dict[str, tuple[Array, Array, Array]]:
    """Return a row of the labels or of the marks, or no row."""
    if recording.labels is not None:
        return {title: _labelled_runs(recording, recording.labels)}
    if (rough := recording.rough_labels) is None or rough.marks is None:
        return {}
    half = _MARK_WIDTH * np.ptp(recording.times) / 2
    names = np.array(recording.activities, object)[rough.labels]
    return {"marks": (rough.marks - half, rough.marks + half, names)}


def _bands_over_signal(
    recording: Recording,
    rows: Mapping[str, tuple[Array, Array, Array]],
    panels: list[list[int]],
    confidence: Array | None = None,
) -> Figure:
    """Plot a band for each row's starts, ends and activities, over panels of channels.

    Any `confidence` is that of the first row's segments, and stands above them as bars.
    """
    start, span = recording.times[0], np.ptp(recording.times) + 1 / recording.rate_hz
    unit, size = (
        ("hours", 3600) if span > 3 * 3600 else ("minutes", 60) if span > 180 else ("seconds", 1)
    )
    colours = colours_for(
        natural_order(name for *_, names in rows.values() for name in names if name)
    )
    figure = new_figure(1.2 + 1.5 * len(panels) + 0.25 * len(rows) + len(colours) / 22)
    heights = ([len(rows) + (confidence is not None)] if rows else []) + [6] * len(panels)
    stack = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    if rows:
        bands = stack[0]
        for row, (starts, ends, names) in enumerate(rows.values()):
            draw_band(bands, (starts - start) / size, (ends - start) / size, names, colours, row)
        bands.set_yticks(range(len(rows)), list(rows))
        bands.set_ylim(len(rows) - 0.5, -0.5)
        if confidence is not None:
            starts, ends, _ = next(iter(rows.values()))
            lefts, widths = (starts - start) / size, (ends - starts) / size
            bands.bar(lefts, -0.9 * confidence, widths, -0.55, align="edge", color=_SHADES[1])
            bands.set_yticks(range(-1, len(rows)), ["confidence", *rows])
            bands.set_ylim(len(rows) - 0.5, -1.5)
        bands.spines[:].set_visible(False)
        bands.tick_params(length=0)

    gap = _after_gap(recording)
    firsts = np.union1d(
        np.linspace(0, len(recording), _BINS, endpoint=False).astype(int), np.flatnonzero(gap)
    )
    bin_times = np.repeat(recording.times[firsts] - start, 3) / size
    for axes, columns in zip(stack[bool(rows) :], panels, strict=True):
        for column, shade in zip(columns, _SHADES, strict=False):
            low, high = (
                f.reduceat(recording.samples[:, column], firsts) for f in (np.fmin, np.fmax)
            )
            line = np.stack([np.where(gap[firsts], np.nan, low), low, high], 1).ravel()
            axes.plot(bin_times, line, color=shade, linewidth=0.5, label=recording.channels[column])
        axes.set_ylabel(recording.units[columns[0]])
        axes.legend(loc="upper right", ncols=3, fontsize=8)
        axes.margins(y=0.2)
    stack[0].set_title(recording.name[-90:])
    stack[-1].set(xlabel=unit, xlim=(0, span / size))
    if colours:
        add_legend(figure, colours)
    return figure


@style()
def signal(recording: Any) -> Figure:
    """Plot a recording as it was read: its labels or marks, if any, above a panel for each sensor.

    A long signal is thinned to its minima and maxima, so that no peak is lost. The first six
    sensors are drawn.

    Args:
        recording: a `Recording`, a file or a DataFrame.

    Returns:
        A matplotlib figure.
    """
    recording = read_recording(recording)
    if not recording.samples.size:
        raise InputError(f"{recording.name}: has no samples to plot")
    sensors: dict[tuple[str, str], list[int]] = {}
    for column, channel in enumerate(recording.channels):
        sensor = re.sub(r"_[xyz]$", "", channel), recording.units[column]
        sensors.setdefault(sensor, []).append(column)
    labels, rows = recording.labels, _label_rows(recording, "labels")
    kind = "rough labels" if recording.rough_labels else "no labels"
    figure = _bands_over_signal(recording, rows, list(sensors.values())[:_MAX_PANELS])
    facts = [
        f"{recording.rate_hz:.4g} Hz",
        kind if labels is None else f"{100 * np.mean(labels >= 0):.3g}% labelled",
    ]
    if len(sensors) > _MAX_PANELS:
        facts.append(f"{_MAX_PANELS} of {len(sensors)} sensors")
    start, axes = recording.clock.show(recording.times[:1])[0], figure.axes[-1]
    axes.set_xlabel(f"{axes.get_xlabel()} since {start} ({', '.join(facts)})")
    return figure


@style()
def timeline(segments: pd.DataFrame, recording: Any) -> Figure:
    """Plot predicted segments and their confidence above the signal, beside any labels or marks.

    Args:
        segments: from `Recognizer.predict`.
        recording: what they were predicted from: a `Recording`, a file or a DataFrame.

    Returns:
        A matplotlib figure.
    """
    recording = read_recording(recording)
    starts, ends = (_seconds(segments[key], recording) for key in ("start", "end"))
    rows = {"answer": (starts, ends, segments["activity"].to_numpy())}
    rows |= _label_rows(recording, "truth")
    confidence = segments["confidence"].to_numpy(float) if "confidence" in segments else None
    return _bands_over_signal(recording, rows, [list(range(len(recording.channels)))], confidence)
