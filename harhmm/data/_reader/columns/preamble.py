"""Read metadata from the preamble: the lines above a table."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from harhmm._config.read_options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader.columns.sensors import unit_for
from harhmm.data._reader.names import parse_column, sensor_in, split_unit, words
from harhmm.data._reader.tables.table import Cells
from harhmm.data._reader.times.parsing import DatetimeParser
from harhmm.data._units import SENSOR_UNITS, parse_unit, sensor_of

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RATE = r"sampl\w*[ _]?(?:rate|freq\w*)|measurement freq\w*|\brate|\bfs|\bfrequency"
_PERIOD = r"sampl\w*[ _]?(?:time|period|interval|step)|time[ _]?step|\binterval|\bdt"
_UNIT = r"[muµμ]?s(?:ec\w*)?|milliseconds?"
_LIMITS = r"(?i)range|resolution|sensitivity|scale|threshold|±|\+/?-"
_WORD_UNITS = ("g", "mg", "nT", "mT", "rpm")  # their spellings are also words and initials
_UNIT_IN_TEXT = re.compile(
    r"(?P<lead>[(\[=:]|\bin |\bunits? )? *(?P<number>\d[\d./]* *)?"
    r"(?P<unit>(?!(?:in|units?)\b)(?:[^\W\d]|°)[\w/^²]*)",
    re.IGNORECASE,
)


def _rate(lines: list[str]) -> float | None:
    """Find the sampling rate: a named rate or period, or else the only number in hertz."""
    named = rf"(?i)(?:{_RATE})\W{{0,4}}(?:hz\W{{0,4}})?{_NUMBER}\s*(k?)"
    if match := re.search(named, "\n".join(lines)):
        return float(match[1].replace(",", ".")) * (1000 if match[2] else 1)
    period = rf"(?i)(?:{_PERIOD})\W{{0,4}}(?:({_UNIT})\W{{1,4}}{_NUMBER}|{_NUMBER}\s*({_UNIT})\b)"
    if match := re.search(period, "\n".join(lines)):
        step = float((match[2] or match[3]).replace(",", "."))
        unit = (match[1] or match[4]).lower()
        ticks = {"m": 1e3, "u": 1e6, "µ": 1e6, "μ": 1e6}.get(unit[0], 1.0)
        return ticks / step if step else None
    bare = {
        number
        for line in lines
        if not re.search("(?i)filter|cut|band", line) or " at " in line
        for number in re.findall(rf"(?i){_NUMBER}\s*hz", line)
    }
    return float(bare.pop().replace(",", ".")) if len(bare) == 1 else None


def _date_order(lines: list[str]) -> str | None:
    """Find the order of day, month and year in a pattern such as M/d/yyyy."""
    match = re.search(r"(?i)\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", "\n".join(lines))
    return "".join(match.groups()).lower() if match else None


def _start(lines: list[str]) -> str | None:
    if epoch := re.search(r"(?m)^epoch: (\d{9,10}\.\d+)$", "\n".join(lines)):
        return epoch[1]
    text = " ".join(line for line in lines if re.search(r"(?i)\bstart|\bbegin", line))
    day = re.search(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", text)
    hour = re.search(r"\d\d?:\d\d:\d\d(?:[.:]\d+)?(?: ?[AP]M)?", text)
    return " ".join(found[0] for found in (day, hour) if found) if hour else None


def _units(lines: list[str], file_name: str) -> dict[str, str]:
    """Find each sensor's unit, if the lines or the file's name give exactly one."""
    found, stem = defaultdict(set), file_name.partition(".")[0]
    named = sensor_in(words(stem))[0]
    for line in lines:
        sensor = sensor_in(words(line))[0]
        relevant = sensor or re.search(r"(?i)unit|\bx\W{1,3}y\W{1,3}z\b", line)
        if not relevant or (re.search(_LIMITS, line) and not re.search("(?i)unit", line)):
            continue
        for lead, number, text in _UNIT_IN_TEXT.findall(line):
            unit, is_scale = parse_unit(text), "/" in number  # any other number is a quantity
            if unit and (is_scale or (not number and (lead or unit not in _WORD_UNITS))):
                if "G" in text and "acc" not in line.lower():
                    unit = unit_for(sensor or named, unit)
                found[unit].add(f"{number.strip()} {unit}".strip())
    if named and (unit := parse_unit(split_unit(stem)[1])):
        found.setdefault(unit := unit_for(named, unit), {unit})
    stated = {}
    for sensor, known in SENSOR_UNITS.items():
        texts = {text for unit in known for text in found.get(unit, ())}
        if len(texts) == 1:
            stated[sensor] = texts.pop()
    return stated


@dataclass(frozen=True)
class Metadata:
    """The stated sampling rate, date order, time of the first row, subject and units."""

    rate_hz: float | None
    date_order: str | None
    start: str | None
    subject: str
    units: dict[str, str]

    @classmethod
    def from_preamble(
        cls, preamble: list[list[str]], file_name: str, options: ReadOptions
    ) -> "Metadata":
        """Read the metadata from a preamble. The options override the text."""
        lines = [" ".join(row) for row in preamble]
        pairs = (row for row in preamble if len(row) > 1)
        return cls(
            options.rate_hz or _rate(lines) or None,
            options.date_order or _date_order(lines),
            _start(lines),
            next((row[1] for row in pairs if parse_column(0, row[0]).role == "subject"), ""),
            _units(lines, file_name),
        )

    def filled_units(self, channels: tuple[str, ...], units: tuple[str, ...]) -> tuple[str, ...]:
        """Return the header's `units`, with the preamble's for each sensor that has none there."""
        with_unit = {channel[:-2] for channel, unit in zip(channels, units, strict=True) if unit}
        return tuple(
            unit if channel[:-2] in with_unit else self.units.get(sensor_of(channel), unit)
            for channel, unit in zip(channels, units, strict=True)
        )

    def clock(self) -> Clock:
        """Make the clock for a table without a time column, from the stated start."""
        if self.start is None:
            return Clock()
        if re.fullmatch(r"[\d.]+", self.start):
            seconds, fraction = divmod(float(self.start), 1)
            return Clock(int(seconds), shifts=((-np.inf, fraction),) if fraction else ())
        parser, text = DatetimeParser(self.date_order), pa.array([self.start])
        nanoseconds, _ = parser.read(Cells([text], np.array(["of the start"])), text)
        return Clock(int(nanoseconds[0]), 10**9, "date" if parser.dated else "time")
