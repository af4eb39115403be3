"""A recording: one subject's sensor samples, with their times, labels and metadata."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from harhmm._errors import InputError, require_choice
from harhmm._types import Array
from harhmm.data._clock import Clock

# The options that describe a table, and not a wearer, a place or a file of labels.
LIST_OPTIONS = ("columns", "sensor_codes", "units", "zero")
LAYOUT_OPTIONS = (
    *("encoding", "separator", "decimal", "skip_rows", "time_unit", "date_order", "rate_hz"),
    *LIST_OPTIONS,
)
UNLABELLED = -1
MAX_OFFSET_S = 10  # how far `label_offset=auto` moves labels


class KnownLayout(NamedTuple):
    """A header, and what the reader was told or found out about the table below it.

    Attributes:
        header: the names of the columns, without those of subjects and labels.
        channels: each channel, with the unit that the file states, or "".
        inferred: each sensor whose unit nothing stated, with the unit that was inferred.
        options: the name and the value of each of `LAYOUT_OPTIONS` that was given.
    """

    header: tuple[str, ...]
    channels: tuple[tuple[str, str], ...]
    inferred: tuple[tuple[str, str], ...]
    options: tuple[tuple[str, Any], ...]

    def to_json(self) -> dict[str, Any]:
        """Return an entry of a model file's `layouts`."""
        mappings = {name: dict(getattr(self, name)) for name in self._fields[1:]}
        return {"header": self.header, **mappings}

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> "KnownLayout":
        """Read the result of `to_json`."""
        options = {
            name: tuple(value) if name in LIST_OPTIONS else value
            for name, value in dict(entry["options"]).items()
        }
        for name in options:
            require_choice("option of a layout", name, LAYOUT_OPTIONS)
        mappings = dict(entry["channels"]), dict(entry["inferred"]), options
        return cls.of(tuple(entry["header"]), *mappings)

    @classmethod
    def of(cls, header: tuple[str, ...], *mappings: Mapping[str, Any]) -> "KnownLayout":
        """Make a layout from a mapping for each other attribute, whose order does not matter."""
        channels, inferred, options = (tuple(sorted(mapping.items())) for mapping in mappings)
        return cls(header, channels, inferred, options)


if TYPE_CHECKING:
    import pandas as pd


class RoughLabels(NamedTuple):
    """The activities of a recording's bouts in order, and perhaps a moment within each.

    Attributes:
        labels: [bout], indices into the recording's activities.
        marks: [bout], in the recording's seconds; or None if only the order is known.

    Examples:
        >>> RoughLabels(np.array([0, 1]), np.array([2.0, 8.0])).guess(np.arange(10.0)).tolist()
        [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
    """

    labels: Array
    marks: Array | None = None

    def guess(self, times: Array) -> Array:
        """Label moments by the nearest mark, or else by equal parts.

        Args:
            times: [moment], in rising order over the whole recording.

        Returns:
            [moment], indices into the activities.
        """
        if self.marks is None:
            return np.asarray(self.labels[np.arange(len(times)) * len(self.labels) // len(times)])
        return np.asarray(
            self.labels[np.searchsorted((self.marks[1:] + self.marks[:-1]) / 2, times)]
        )


def longest_step(rate_hz: float) -> float:
    """Return the longest sampling interval, in seconds, that does not count as a gap."""
    return max(0.5, 3.0 / rate_hz)


def with_units(channels: tuple[str, ...], units: tuple[str, ...]) -> list[str]:
    """Return column names such as `acc_x (g)`, or the bare channel where the unit is unknown."""
    pairs = zip(channels, units, strict=True)
    return [f"{channel} ({unit})" if unit else channel for channel, unit in pairs]


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """One wearer's samples, in time order.

    Attributes:
        samples: [sample, channel]; NaN where a value is missing.
        times: [sample] strictly increasing seconds since the start of `clock`.
        rate_hz: the nominal sampling rate; `times` may jitter and have gaps.
        channels: names such as `acc_x`, `gyro_z` or `wrist_acc_y`.
        units: for each channel, such as `g`, `m/s^2` or `deg/s`; empty if unknown.
        labels: [sample] index into `activities`, or -1; None if there are no labels.
        activities: the names of the labels.
        subject: who wore the sensors.
        name: the file, or another name for messages and results.
        clock: converts `times` back into the file's notation.
        window_s: if set, each row already holds the features of a window this long.
        subject_from: where the reader found the subject, such as "the file's name".
        read_as: its file's header, with the options and inferred units that a model remembers.
        rough_labels: in place of `labels`, the order of its bouts, or a mark in each.
        unknown_offset: whether the clock of `labels` may be off, by an offset that training finds.
        label_intervals: in that case, the bouts of its label file. They may reach past the samples,
            and an offset brings them in.

    Examples:
        >>> samples, times = np.zeros((100, 1)), np.arange(100) / 50
        >>> Recording(samples, times, 50.0, ("pulse",), ("",))
        <Recording recording: 100 samples at 50 Hz of pulse>
    """

    samples: Array
    times: Array
    rate_hz: float
    channels: tuple[str, ...]
    units: tuple[str, ...]
    labels: Array | None = None
    activities: tuple[str, ...] = ()
    subject: str = ""
    name: str = "recording"
    clock: Clock = field(default_factory=Clock)
    window_s: float | None = None
    subject_from: str = ""
    read_as: KnownLayout | None = None
    rough_labels: RoughLabels | None = None
    unknown_offset: bool = False
    label_intervals: "Bouts | None" = None

    def __post_init__(self) -> None:
        arrays = (self.samples, self.times, *([] if self.labels is None else [self.labels]))
        if not all(isinstance(array, np.ndarray) and array.dtype.kind in "fiu" for array in arrays):
            raise InputError(f"{self.name}: samples, times and labels must be arrays of numbers")
        shape = (len(self.times), len(self.channels))
        if self.samples.shape != shape or len(self.units) != shape[1]:
            raise InputError(
                f"{self.name}: samples of shape {self.samples.shape} do not match {shape[0]} "
                f"times, {shape[1]} channels and {len(self.units)} units"
            )
        if self.labels is not None and self.labels.shape != shape[:1]:
            raise InputError(f"{self.name}: {len(self.labels)} labels for {shape[0]} samples")
        if self.labels is not None and len(self.labels):
            in_range = UNLABELLED <= self.labels.min() <= self.labels.max() < len(self.activities)
            if not in_range or self.labels.dtype.kind == "f":
                raise InputError(
                    f"{self.name}: labels must be integers: -1, or places among its "
                    f"{len(self.activities)} activities"
                )
        if (rough := self.rough_labels) is not None:
            known = len(rough.labels) and set(rough.labels.tolist()) <= set(
                range(len(self.activities))
            )
            if self.labels is not None or not known:
                raise InputError(
                    f"{self.name}: rough_labels must index its activities, without labels"
                )
            if rough.marks is not None and not (
                rough.marks.shape == rough.labels.shape and (np.diff(rough.marks) > 0).all()
            ):
                raise InputError(f"{self.name}: needs one mark for each bout, at rising times")
        if not (self.times[1:] > self.times[:-1]).all() or not 0 < self.rate_hz < np.inf:
            raise InputError(f"{self.name}: the times must rise, and the rate be positive")

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        wearer = f", subject {self.subject}" if self.subject else ""
        size = f"{len(self):,} samples at {self.rate_hz:g} Hz"
        more = ", ..." if len(self.channels) > 9 else ""
        return f"<Recording {self.name}{wearer}: {size} of {', '.join(self.channels[:9])}{more}>"

    @property
    def gaps(self) -> list[tuple[float, float]]:
        """The times of the samples before and after each gap."""
        times = self.times[np.isfinite(self.samples).any(1)]
        before = np.flatnonzero(np.diff(times) > longest_step(self.rate_hz))
        return list(zip(times[before].tolist(), times[before + 1].tolist(), strict=True))

    def to_frame(self) -> "pd.DataFrame":
        """Make a table that `read_recording` reads back, from a CSV file too.

        The columns are `time` in the source file's notation, the channels with their units, and
        where known `subject` and `activity`.

        Returns:
            A DataFrame with a row for each sample.
        """
        import pandas as pd

        table = pd.DataFrame(self.samples, columns=with_units(self.channels, self.units))
        table.insert(0, "time", self.clock.show(self.times))
        if self.subject:
            table.insert(0, "subject", self.subject)
        if self.labels is not None:
            table["activity"] = np.array([*self.activities, None], object)[self.labels]
        return table


class Bouts(NamedTuple):
    """Runs of samples with one label and no gap. A sample lasts until the next one."""

    starts: Array
    ends: Array
    labels: Array  # indices into `activities`
    activities: tuple[str, ...]
    guessed: bool = False  # from marks or an order

    @classmethod
    def of(cls, recording: Recording) -> "Bouts":
        """Find the bouts of a recording. Rough labels give a guess, and no labels give none."""
        times, labels, rough = recording.times, recording.labels, recording.rough_labels
        labels = labels if rough is None else rough.guess(times)
        if labels is None or not len(recording):
            return cls(np.empty(0), np.empty(0), np.empty(0, np.int64), ())
        before_gap = np.diff(times, append=np.inf) > longest_step(recording.rate_hz)
        lasts = np.flatnonzero(before_gap | (labels != np.roll(labels, -1)))
        firsts = np.append(0, lasts[:-1] + 1)
        ends = np.where(
            before_gap[lasts], times[lasts] + 1 / recording.rate_hz, np.roll(times, -1)[lasts]
        )
        kept = labels[firsts] != UNLABELLED
        spans = times[firsts][kept], ends[kept]
        return cls(*spans, labels[firsts][kept], recording.activities, rough is not None)
