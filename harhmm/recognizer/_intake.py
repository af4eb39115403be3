"""Convert live samples to the model's channels and units, with strictly increasing times."""

from dataclasses import asdict
from typing import Any

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data import (
    MIN_CLOCK_JUMP_S,
    Clock,
    FrameReader,
    LiveRows,
    Recording,
    accelerometers,
    blank_idle_rows,
    can_answer,
    stream_head,
)
from harhmm.features import FeatureExtractor, find_columns, match_recording


class Intake:
    """A stream's input stage. It buffers the first half window to infer the rate and the units.

    Its output does not depend on how the samples are split among calls.
    """

    def __init__(self, extractor: FeatureExtractor, rate_hz: float | None) -> None:
        self._extractor = extractor
        self.rate_hz, self.clock = rate_hz, Clock()
        self.factors: list[float] | None = None
        self._stated_units = [""] * len(extractor.channels)
        self._recalled: dict[str, str] = {}
        self._count, self._previous, self._latest = 0, -np.inf, -np.inf
        self.times, self.samples = np.empty(0), np.empty((0, len(extractor.channels)), np.float32)
        self._frames = FrameReader(extractor.known_layouts, extractor.rate_hz)
        self._accelerometers = list(accelerometers(extractor.channels).values())
        self.dropped = 0

    def _select(self, channels: tuple[str, ...], units: tuple[str, ...], samples: Array) -> Array:
        """Select the model's channels from a source's, and remember their stated units."""
        columns = find_columns(self._extractor, channels, "stream")
        self._stated_units = [units[column] for column in columns]
        return samples[:, columns]

    def _to_stream_clock(self, clock: Clock, times: Array) -> Array:
        """Convert times on `clock` to the stream's clock, which is the first that it was given."""
        if self._count == 0:
            self.clock = clock
        if clock.ticks == self.clock.ticks:  # in integers, which keeps every nanosecond
            return times + (clock.origin - self.clock.origin) / clock.ticks
        return times + (clock.origin / clock.ticks - self.clock.origin / self.clock.ticks)

    def read(self, data: Any, times: Any) -> tuple[Array | None, Array]:
        """Return the times, if any, and the model's channels, from any input of `Stream.push`."""
        if isinstance(data, LiveRows):
            self.rate_hz = self.rate_hz or data.stated_rate
            return self._read_rows(data, None)
        if isinstance(data, Recording):
            samples = self._select(data.channels, data.units, data.samples)
            return self._to_stream_clock(data.clock, data.times), samples
        if hasattr(data, "columns") and len(data):
            rows = self._frames.read(data, self.rate_hz)
            if times is None:
                self.rate_hz = self.rate_hz or rows.stated_rate
            return self._read_rows(rows, times)
        try:
            samples = np.array(
                data.detach().cpu() if hasattr(data, "detach") else data, np.float32, ndmin=2
            )
            times = None if times is None else np.array(times, np.float64, ndmin=1)
        except (TypeError, ValueError):
            raise InputError("stream: samples and times must be numbers") from None
        width = len(self._extractor.channels)
        if samples.size and (samples.ndim != 2 or samples.shape[1] != width):
            raise InputError(
                f"stream: expected [sample, {width}] with {', '.join(self._extractor.channels)}, "
                f"not {list(samples.shape)}"
            )
        return times, samples.reshape(-1, width)

    def _read_rows(self, rows: LiveRows, times: Any) -> tuple[Array | None, Array]:
        """Return the table's times, or else the given ones, and the model's channels."""
        live = rows.convert()
        table_times = self._to_stream_clock(live.clock, live.times)
        times = table_times if live.has_time_column else times
        samples = self._select(live.channels, live.units, live.samples)
        self._recalled = dict(live.recalled)
        return None if times is None else np.asarray(times, np.float64), samples

    def take(
        self, times: Array | None, samples: Array, closing: bool = False
    ) -> list[tuple[Array, Array, bool]]:
        """Convert samples into runs of (times, samples, whether a clock reset precedes the run)."""
        if times is None:
            self.rate_hz = self.rate_hz or self._extractor.rate_hz
            times = (self._count + np.arange(len(samples))) / self.rate_hz
        if times.shape != samples.shape[:1] or not np.isfinite(times).all():
            raise InputError(f"stream: expected {len(samples)} finite times, one for each sample")
        self._count += len(samples)
        samples = np.array(samples, np.float32)
        blank_idle_rows(self._extractor.channels, samples)
        present = can_answer(samples, self._accelerometers)
        times = np.concatenate([self.times, times[present]])
        samples = np.concatenate([self.samples, samples[present]])
        if self.factors is None and not self._infer_rate_and_units(times, samples, closing):
            self.times, self.samples = times, samples
            return []
        self.times, self.samples = times[:0], samples[:0]
        samples = samples * np.array(self.factors, np.float32)
        resets = np.flatnonzero(np.diff(times, prepend=self._previous) < -MIN_CLOCK_JUMP_S)
        runs = []
        for number, part in enumerate(map(slice, [0, *resets], [*resets, len(times)])):
            highest = np.maximum.accumulate(
                np.concatenate([[-np.inf if number else self._latest], times[part]])
            )
            in_order = times[part] > highest[:-1]  # a late or repeated sample is dropped
            self.dropped += int((~in_order).sum())
            runs.append((times[part][in_order], samples[part][in_order], number > 0))
            self._latest = float(highest[-1])
        self._previous = float(times[-1]) if len(times) else self._previous
        return runs

    def _infer_rate_and_units(self, times: Array, samples: Array, closing: bool) -> bool:
        """Infer the rate and the unit factors; False if more samples are needed."""
        enough = np.abs(times - times[:1]) >= 0.5 * self._extractor.window_s
        enough[:8] = False
        count = int(enough.argmax()) + 1 if enough.any() else len(times)
        if not enough.any() and len(times) > 100 * self._extractor.size:
            raise InputError("stream: the times do not advance; they must be seconds")
        distinct, rows = np.unique(times[:count], return_index=True)
        if not (enough.any() or closing) or len(distinct) < 2:
            return False
        if 2 * len(distinct) < count:
            raise InputError("stream: most times repeat; leave them out, and give rate_hz")
        extractor = self._extractor
        head = stream_head(
            samples[rows],
            distinct,
            self.rate_hz,
            extractor.channels,
            self._stated_units,
            extractor.units,
            self._recalled,
        )
        self.factors = match_recording(extractor, head)[1].tolist()
        self.rate_hz = head.rate_hz
        return True

    def description(self) -> dict[str, Any]:
        """Return the state that `restore` needs besides `times` and `samples`."""
        return {
            "rate_hz": self.rate_hz,
            "clock": {key: value for key, value in asdict(self.clock).items() if key != "pattern"},
            "factors": self.factors,
            "marked": self._stated_units,
            "recalled": self._recalled,
            "count": self._count,
            "previous": self._previous,
            "latest": self._latest,
        }

    def restore(self, saved: dict[str, Any], times: Array, samples: Array) -> None:
        """Resume from a saved state."""
        clock = saved["clock"] | {"shifts": tuple(map(tuple, saved["clock"]["shifts"]))}
        self.rate_hz = saved["rate_hz"]
        self.clock = Clock(**clock)
        self.factors = saved["factors"]
        self._stated_units, self._count = saved["marked"], saved["count"]
        self._recalled = saved.get("recalled", {})
        self._previous, self._latest = saved["previous"], saved["latest"]
        self.times, self.samples = times, samples
