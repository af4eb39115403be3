"""Turn a time column, in any notation, into seconds."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from harhmm._config.read_options import LONG_UNITS, TICKS
from harhmm._errors import InputError, NeedsOptionError
from harhmm._types import Array
from harhmm.data._clock import Clock, epoch_unit
from harhmm.data._reader.tables.table import Cells

_DATE = r"\d{1,4}[-/. ]\s?\w{1,9}[-/. ]\s?\d{1,4}|[A-Za-z]{3,9} \d{1,2},? \d{4}|\d{8}"
_WEEKDAY = r"(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun)[a-z]*,? "
# It adds nothing to an offset. Without one, the time is local like any other without a zone.
_ZONE_NAME = r"\[[^\]]+\]|\([A-Z][^)]+\)|[A-Z][a-z]+/[-\w/]+|[A-Z]{2,4}T|MES?Z|MSK|UTC"
_DATETIME = (
    rf"^(?:(?:{_WEEKDAY})?(?P<date>{_DATE})(?:[T_ ,-]+|$))?"
    r"(?:(?P<hour>\d+):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:(?P<mark>[.,:])(?P<fraction>\d+))?)?"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?P<zone>(?:Z|UTC|GMT)?(?:[-+]\d\d?:?(?:\d\d)?)?)"
    rf"\s*(?P<name>{_ZONE_NAME})?$"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_NS = 86_400 * 10**9
_MAX_STEP_S = 0.5  # the minimum is a thousandth of it, so only one unit fits a step
_MAX_FRACTIONAL_STEP_S = 1.5
_SPREADSHEET_EPOCH = 25_569  # 1970, in a spreadsheet's days


def _parse_date(text: str, order: str | None) -> int:
    """Count days since 1970. Raises ValueError if it is no date, LookupError if it is ambiguous."""
    parts = re.findall(r"\d+|[A-Za-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if month_names := [part for part in parts if part.isalpha()]:
        order = "mdy" if parts[0] == month_names[0] else "dmy"
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    numbers = [_MONTHS.index(p[:3].lower()) + 1 if p.isalpha() else int(p) for p in parts]
    if len(numbers) != 3:
        raise ValueError(text)
    if order is None:
        if "." not in text and max(numbers[:2]) <= 12 and numbers[0] != numbers[1]:
            raise LookupError(text)
        order = "mdy" if numbers[1] > 12 else "dmy"
    if len(parts[order.index("y")]) not in (2, 4):
        raise ValueError(text)
    field = dict(zip(order, numbers, strict=True))
    year = field["y"] + 2000 if field["y"] < 100 else field["y"]
    return (date(year, field["m"], field["d"]) - date(1970, 1, 1)).days


def _date_pattern(text: str, order: str | None) -> str:
    """Find the `strftime` pattern of a date that `_parse_date` takes."""
    if re.fullmatch(r"\d{8}", text):
        return "%Y%m%d"
    if re.search("[A-Za-z]", text):
        order = "mdy" if text[0].isalpha() else "dmy"
    fields = iter("ymd" if re.match(r"\d{4}", text) else order or "dmy")

    def code(part: re.Match[str]) -> str:
        field, size = next(fields), len(part[0])
        if part[0].isalpha():
            return "%b" if size == 3 else "%B"
        return "%Y" if size == 4 else f"%{field}"

    return re.sub(r"\d+|[A-Za-z]+", code, text)


def _infer_date_order(dates: list[str]) -> str | None:
    """Infer the date order from a number above 12, or from the change to the next day."""
    numbers = [
        [int(n) for n in match.groups()]
        for d in dates
        if (match := re.match(r"(\d\d?)\D+(\d\d?)\D", d))
    ]
    change = np.subtract(numbers[1], numbers[0]).tolist() if len(numbers) > 1 else None
    for position, order in enumerate(("dmy", "mdy")):
        if change == [1 - position, position] or any(pair[position] > 12 for pair in numbers):
            return order
    return None


def _zone_seconds(text: str) -> int:
    match = re.search(r"([-+])(\d\d?):?(\d\d)?$", text)
    return 0 if match is None else int(match[1] + "60") * (60 * int(match[2]) + int(match[3] or 0))


def _integers(strings: Any) -> Array:
    return np.asarray(pc.utf8_lpad(strings, 1, "0").cast(pa.int64()))


@dataclass
class DatetimeParser:
    """Parses dates and times of day, and remembers the date order once it is known."""

    date_order: str | None = None
    dated: bool = False
    zoned: bool = False

    def read(self, cells: Cells, text: Any) -> tuple[Array, Array]:
        """Parse text without nulls into nanoseconds (UTC if zoned) and UTC offsets in seconds."""
        parts = pc.extract_regex(text, _DATETIME)
        hour_size, name_size = (
            np.asarray(pc.binary_length(parts.field(name))) for name in ("hour", "name")
        )
        invalid = np.asarray(parts.is_null()) | (hour_size > 6) | (name_size > 0) & (hour_size == 0)
        if invalid.any():
            raise cells.error_at(
                int(invalid.argmax()), f"cannot read the time {str(text[invalid.argmax()])[:40]!r}"
            )
        hour, minute, second = (
            _integers(parts.field(name)) for name in ("hour", "minute", "second")
        )
        digits = parts.field("fraction")
        am_pm = pc.ascii_lower(parts.field("half"))
        hour = np.where(
            pc.equal(am_pm, ""), hour, hour % 12 + 12 * np.asarray(pc.equal(am_pm, "pm"))
        )
        # After a colon the digits count milliseconds: 10:25:02:50 is not half a second.
        digits = pc.if_else(
            pc.equal(parts.field("mark"), ":"), pc.utf8_lpad(digits, 3, "0"), digits
        )
        fraction = _integers(pc.utf8_slice_codeunits(pc.utf8_rpad(digits, 9, "0"), 0, 9))
        no_hour = np.asarray(
            pc.and_(pc.equal(parts.field("second"), ""), pc.not_equal(parts.field("mark"), ""))
        )
        if (invalid := (minute > 59) | (second > 60)).any():
            raise cells.error_at(
                int(invalid.argmax()), f"{str(text[invalid.argmax()])!r} is not a time"
            )
        seconds = np.where(no_hour, 60 * hour + minute, 3600 * hour + 60 * minute + second)

        zones = parts.field("zone").dictionary_encode()
        dates = parts.field("date").dictionary_encode()
        distinct = np.array([_zone_seconds(z) for z in zones.dictionary.to_pylist()], np.int64)
        offsets = distinct[np.asarray(zones.indices)]
        self.zoned |= any(zones.dictionary.to_pylist())
        return (seconds - offsets) * 10**9 + fraction + self._days(cells, dates) * _DAY_NS, offsets

    def pattern_of(self, stamp: str) -> str:
        """Find the `strftime` pattern of a stamp that `read` took, with `%3f` for milliseconds."""
        if not (parts := re.match(_DATETIME, stamp)) or parts["second"] is None:
            return ""
        codes = {
            "hour": "%I" if parts["half"] else "%H",
            "minute": "%M",
            "second": "%S",
            "half": "%p",
        }
        codes["fraction"] = "%3f" if len(parts["fraction"] or "") <= 3 else "%f"
        codes["zone"] = "%z" if re.search(r"\d", parts["zone"]) else parts["zone"]
        codes["date"] = _date_pattern(parts["date"] or "", self.date_order)
        for name in sorted((name for name in codes if parts[name]), key=parts.start, reverse=True):
            stamp = stamp[: parts.start(name)] + codes[name] + stamp[parts.end(name) :]
        return re.sub(r"^[A-Z][a-z]+", lambda day: "%a" if len(day[0]) == 3 else "%A", stamp)

    def _days(self, cells: Cells, dates: Any) -> Array:
        distinct, days = dates.dictionary.to_pylist(), []
        self.date_order = self.date_order or _infer_date_order(distinct)
        self.dated |= any(distinct)

        def refusal(code: int, cause: str, kind: type[InputError] = InputError) -> InputError:
            return cells.error_at(pc.index(dates.indices, code).as_py(), cause, kind)

        for code, text in enumerate(distinct):
            try:
                days.append(_parse_date(text, self.date_order) if text else 0)
            except LookupError:
                cause = f"{text} may be day first or month first; give the option date_order"
                raise refusal(code, cause, NeedsOptionError) from None
            except ValueError:
                raise refusal(code, f"cannot read the date {text!r}") from None
            if self.dated and not text:
                raise refusal(code, "the date is missing")
            if abs(days[-1]) > 100_000:
                raise refusal(code, f"the date {text} is out of range")
        numbers: Array = np.array(days, np.int64)[np.asarray(dates.indices)]
        return numbers


@dataclass
class TimeColumn:
    """Reads one column, or a date and a time column, block after block."""

    index: int
    label: str
    unit: str | None  # None for text
    datetimes: DatetimeParser
    date_index: int | None = None
    clock: Clock | None = None

    def read(self, cells: Cells) -> tuple[Array, Array | None]:
        """Return seconds since the file's first time, NaN where missing, and UTC offsets."""
        if self.unit is not None:
            return self._numbers(cells.numbers(self.index, self.label, exact=True), self.unit), None
        text = cells.text(self.index)
        if self.date_index is not None:
            text = pc.binary_join_element_wise(
                pc.replace_substring_regex(cells.text(self.date_index), "[T ]00:00:00.*", ""),
                text,
                " ",
            )
        present = np.asarray(text.is_valid())
        nanoseconds, offsets = self.datetimes.read(
            replace(cells, rows=cells.rows[present]), text.drop_null()
        )
        if self.clock is None and len(nanoseconds):
            self.clock = Clock(
                int(nanoseconds[0]),
                10**9,
                "date" if self.datetimes.dated else "time",
                zoned=self.datetimes.zoned,
                pattern=self.datetimes.pattern_of(text.drop_null()[-1].as_py()),
            )
        seconds = np.full(len(cells), np.nan)
        zones = np.zeros(len(cells))
        seconds[present] = (nanoseconds - (self.clock or Clock()).origin) / 1e9
        zones[present] = offsets
        return seconds, zones if self.datetimes.zoned else None

    def _numbers(self, values: Array, unit: str) -> Array:
        finite = values[np.isfinite(values)]
        if self.clock is None and len(finite):
            if unit == "days" and finite[0] > _SPREADSHEET_EPOCH:
                self.clock = Clock(
                    (min(int(finite[0]), 100_000) - _SPREADSHEET_EPOCH) * _DAY_NS, 10**9, "date"
                )
            else:
                first = np.clip(finite[0], -9e18, 9e18) if values.dtype.kind == "f" else finite[0]
                self.clock = Clock(int(first), TICKS.get(unit) or 1 / LONG_UNITS[unit])
        clock = self.clock or Clock()
        if clock.notation == "date":
            return np.asarray((values - (clock.origin // _DAY_NS + _SPREADSHEET_EPOCH)) * 86_400.0)
        return np.asarray((values - clock.origin) / clock.ticks)


def typical_step(values: Array) -> float:
    """Estimate the sampling interval, even if rows repeat a time or are out of order."""
    ordered = np.sort(values[np.isfinite(values)])
    span = max(1, min(len(ordered) // 4, 4 * len(ordered) // max(1, len(np.unique(ordered)))))
    return float(np.median(ordered[span:] - ordered[:-span])) / span if len(ordered) > 1 else 0.0


def numeric_unit(values: Array, rate_hz: float | None) -> str | None:
    """Infer the unit that makes the times plausible; None if they may just count the rows."""
    step = typical_step(values)
    size = float(np.nanmedian(values))
    if rate_hz:
        return next(
            (unit for unit, ticks in TICKS.items() if 0.5 < step * rate_hz / ticks < 2), None
        )
    if (unit := epoch_unit(size)) and 2e-4 < step / TICKS[unit] < 10:
        return unit
    if _SPREADSHEET_EPOCH < size < 80_000 and 0 < step < 1e-5:
        return "days"
    if step == 1 or step < _MAX_STEP_S / 5000:
        return None
    # Rows of a second or of whole minutes are likelier than samples at 1,000 or exactly 16.7 Hz.
    steps = np.diff(values[np.isfinite(values)])
    if (step < _MAX_FRACTIONAL_STEP_S and (steps % 1).any()) or (
        step <= 3600 and not (steps % 60).any()
    ):
        return "s"
    return next((unit for unit, ticks in TICKS.items() if step / ticks < _MAX_STEP_S), None)
