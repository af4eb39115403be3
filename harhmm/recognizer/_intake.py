"""Bring live samples into the model's channels and units, on a rising clock."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from harhmm._errors import InputError
from harhmm._options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader import evidence, tables
from harhmm.data._reader.live import LiveRows
from harhmm.data._reader.order import JUMP_S
from harhmm.data._reader.parser import Parser, Rows, blank_idle_rows
from harhmm.data._reader.spacing import rate_of
from harhmm.data._recording import Array, Recording
from harhmm.features._extractor import Extractor


class Intake:
    """Holds back the first half window, from which it learns the rate and the units.

    Nothing that it does depends on how the samples are split among calls.
    """

    def __init__(self, extractor: Extractor, rate_hz: float | None) -> None:
        self._extractor = extractor
        self.rate_hz, self.clock = rate_hz, Clock()
        self.factors: list[float] | None = None
        self._marked = [""] * len(extractor.channels)
        self._count, self._previous, self._latest = 0, -np.inf, -np.inf
        self.times, self.samples = np.empty(0), np.empty((0, len(extractor.channels)), np.float32)
        self._parser: Parser | None = None
        self._stated: tuple[Parser, evidence.Units] | None = None
        self.dropped = 0

    def _select(self, channels: tuple[str, ...], marked: tuple[str, ...], samples: Array) -> Array:
        """The model's channels, from a source that has these."""
        columns = self._extractor.columns(channels, "stream")
        self._marked = [marked[column] for column in columns]
        return samples[:, columns]

    def _set_clock(self, clock: Clock, times: Array) -> Array:
        """Times on `clock`, as times on the stream's: the first clock that it was given."""
        if self._count == 0:
            self.clock = clock
        if clock.ticks == self.clock.ticks:  # in integers, which keeps every nanosecond
            return times + (clock.origin - self.clock.origin) / clock.ticks
        return times + (clock.origin / clock.ticks - self.clock.origin / self.clock.ticks)

    def read(self, data: Any, times: Any) -> tuple[Array | None, Array]:
        """The times, if there are any, and the model's channels, from what `Stream.push` takes."""
        if isinstance(data, LiveRows):
            return self._parsed(*data)
        if isinstance(data, Recording):
            samples = self._select(data.channels, data.units, data.samples)
            return self._set_clock(data.clock, data.times), samples
        if hasattr(data, "columns") and len(data):
            table = tables.memory_table(data)
            cells = next(table.blocks)
            if self._parser is None:
                self._parser = Parser(
                    cells,
                    table.names,
                    [],
                    "stream",
                    ReadOptions(rate_hz=self.rate_hz or self._extractor.rate_hz),
                    live=True,
                )
            rate = self.rate_hz  # the parser's is only the fallback, which `take` has too
            read = self._parsed(self._parser, self._parser.rows(cells), times)
            self.rate_hz = rate
            return read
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

    def _parsed(self, parser: Parser, rows: Rows, times: Any = None) -> tuple[Array | None, Array]:
        """The same, from the rows of a table."""
        if self._stated is None or self._stated[0] is not parser:
            stated = evidence.stated_units(parser.channels, parser.marked, parser.options.units)
            self._stated = parser, stated
        rows, (names, scales) = parser.accelerometer(rows), self._stated[1]
        if parser.time is None:
            self.rate_hz = self.rate_hz or parser.stated_rate
            self._set_clock(parser.clock, rows.times)
        else:
            zone = (
                ((-np.inf, float(rows.zones[0])),) if parser.clock.zoned and len(rows.zones) else ()
            )
            times = self._set_clock(replace(parser.clock, shifts=zone), rows.times)
        samples = self._select(
            *evidence.with_total_acceleration(parser.channels, names, rows.samples * scales)
        )
        return None if times is None else np.asarray(times, np.float64), samples

    def take(
        self, times: Array | None, samples: Array, closing: bool = False
    ) -> list[tuple[Array, Array, bool]]:
        """Runs of (times, converted samples, whether the clock was set back before them)."""
        if times is None:
            self.rate_hz = self.rate_hz or self._extractor.rate_hz
            times = (self._count + np.arange(len(samples))) / self.rate_hz
        if times.shape != samples.shape[:1] or not np.isfinite(times).all():
            raise InputError(f"stream: expected {len(samples)} finite times, one for each sample")
        self._count += len(samples)
        samples = np.array(samples, np.float32)
        blank_idle_rows(self._extractor.channels, samples)
        present = np.isfinite(samples).all(1)
        times = np.concatenate([self.times, times[present]])
        samples = np.concatenate([self.samples, samples[present]])
        if self.factors is None and not self._learn(times, samples, closing):
            self.times, self.samples = times, samples
            return []
        self.times, self.samples = times[:0], samples[:0]
        samples = samples * np.array(self.factors, np.float32)
        resets = np.flatnonzero(np.diff(times, prepend=self._previous) < -JUMP_S)
        runs = []
        for number, part in enumerate(map(slice, [0, *resets], [*resets, len(times)])):
            highest = np.maximum.accumulate(
                np.concatenate([[-np.inf if number else self._latest], times[part]])
            )
            rising = times[part] > highest[:-1]  # a late or repeated sample is dropped
            self.dropped += int((~rising).sum())
            runs.append((times[part][rising], samples[part][rising], number > 0))
            self._latest = float(highest[-1])
        self._previous = float(times[-1]) if len(times) else self._previous
        return runs

    def _learn(self, times: Array, samples: Array, closing: bool) -> bool:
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
        rate, channels = self.rate_hz or rate_of(distinct), self._extractor.channels
        start = Recording(
            samples[rows], distinct, rate, channels, tuple(self._marked), name="stream"
        )
        # A second of data may hide its unit; then it is taken to be the model's.
        usual = self._extractor.units
        found = evidence.units_of(start, None, usual=usual).names
        start = replace(start, units=tuple(a or b for a, b in zip(found, usual, strict=True)))
        self.factors = self._extractor.match(start)[1].tolist()
        self.rate_hz = rate
        return True

    def description(self) -> dict[str, Any]:
        """With `times` and `samples`, what `restore` needs."""
        return {
            "rate_hz": self.rate_hz,
            "clock": asdict(self.clock),
            "factors": self.factors,
            "marked": self._marked,
            "count": self._count,
            "previous": self._previous,
            "latest": self._latest,
        }

    def restore(self, saved: dict[str, Any], times: Array, samples: Array) -> None:
        """Go on from a description."""
        clock = saved["clock"] | {"shifts": tuple(map(tuple, saved["clock"]["shifts"]))}
        self.rate_hz = saved["rate_hz"]
        self.clock = Clock(**clock)
        self.factors = saved["factors"]
        self._marked, self._count = saved["marked"], saved["count"]
        self._previous, self._latest = saved["previous"], saved["latest"]
        self.times, self.samples = times, samples
