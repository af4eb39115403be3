"""What the lines above a table say about it."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from harhmm._options import ReadOptions
from harhmm.data._clock import Clock
from harhmm.data._reader.cells import Cells
from harhmm.data._reader.columns import column_named
from harhmm.data._reader.times import Moments

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_RATE = r"sampl\w*[ _]?(?:rate|freq\w*)|measurement freq\w*|\brate|\bfs|\bfrequency"


def _rate(lines: list[str]) -> float | None:
    """The number after a word for the rate, or else the only one in hertz."""
    named = rf"(?i)(?:{_RATE})\W{{0,4}}(?:hz\W{{0,4}})?{_NUMBER}\s*(k?)"
    if found := re.search(named, "\n".join(lines)):
        return float(found[1].replace(",", ".")) * (1000 if found[2] else 1)
    bare = {
        number
        for line in lines
        if not re.search("(?i)filter|cut|band", line) or " at " in line
        for number in re.findall(rf"(?i){_NUMBER}\s*hz", line)
    }
    return float(bare.pop().replace(",", ".")) if len(bare) == 1 else None


def _date_order(lines: list[str]) -> str | None:
    """From a pattern such as M/d/yyyy."""
    found = re.search(r"(?i)\b([dmy])\1*[-/.]([dmy])\2*[-/.]([dmy])\3*\b", "\n".join(lines))
    return "".join(found.groups()).lower() if found else None


def _start(lines: list[str]) -> str | None:
    text = " ".join(line for line in lines if re.search(r"(?i)\bstart|\bbegin", line))
    day = re.search(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}", text)
    hour = re.search(r"\d\d?:\d\d:\d\d(?:[.:]\d+)?(?: ?[AP]M)?", text)
    return " ".join(found[0] for found in (day, hour) if found) if hour else None


@dataclass(frozen=True)
class Stated:
    """The rate, the order within dates, the time of the first row, and the wearer."""

    rate_hz: float | None
    date_order: str | None
    start: str | None
    subject: str

    @classmethod
    def above(cls, preamble: list[list[str]], options: ReadOptions) -> "Stated":
        """The options win over the text."""
        lines = [" ".join(row) for row in preamble]
        pairs = (row for row in preamble if len(row) > 1)
        return cls(
            options.rate_hz or _rate(lines) or None,
            options.date_order or _date_order(lines),
            _start(lines),
            next((row[1] for row in pairs if column_named(0, row[0]).role == "subject"), ""),
        )

    def clock(self) -> Clock:
        """For rows without times."""
        if self.start is None:
            return Clock()
        moments, text = Moments(self.date_order), pa.array([self.start])
        nanoseconds, _ = moments.read(Cells([text], np.array(["of the start"])), text)
        return Clock(int(nanoseconds[0]), 10**9, "date" if moments.dated else "time")
