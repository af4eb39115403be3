"""The reader's options, for what it cannot infer from a file."""

import codecs
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

from harhmm._errors import InputError, require_choice, require_range

TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
LONG_UNITS = {"min": 60, "h": 3600, "days": 86400}
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class ReadOptions:
    """The reader's options. Each is also a flag of the commands and a key of `data=table`."""

    encoding: str | None = field(default=None, metadata={"help": "of the text, such as cp1250"})
    separator: str | None = field(
        default=None, metadata={"help": "between columns: a character, tab or space"}
    )
    decimal: str | None = field(default=None, metadata={"help": "the decimal mark: . or ,"})
    skip_rows: int | None = field(
        default=None, metadata={"help": "lines to pass over before the header or the data"}
    )
    columns: Any = field(
        default=None,
        metadata={
            "help": "a name for every column (time,acc_x,acc_y,acc_z,-,activity; - ignores one), "
            "or for some (Zeit=time,Who=subject,HR=heart_rate)"
        },
    )
    time_unit: str | None = field(
        default=None, metadata={"help": "of a numeric time column: s, ms, us, ns, min, h or days"}
    )
    date_order: str | None = field(
        default=None, metadata={"help": "for dates such as 01/02/2024: dmy, mdy or ymd"}
    )
    rate_hz: float | None = field(
        default=None, metadata={"help": "the sampling rate; it overrules the times of the rows"}
    )
    units: Any = field(
        default=None,
        metadata={"help": "by sensor or channel, such as acc=m/s^2,gyro=deg/s or acc=1/64 g"},
    )
    subject: Any = field(
        default=None, metadata={"help": "who wore the sensors; in a file of several, whom to read"}
    )
    labels: Any = field(
        default=None,
        metadata={"help": "a file of intervals or marks; BORIS, ELAN and Label Studio too"},
    )
    label_tier: str | None = field(
        default=None, metadata={"help": "which tier of the labels to read, if several overlap"}
    )
    sensor_codes: Any = field(
        default=None, metadata={"help": "what a column of sensors means, such as 0=acc,1=gyro,2=-"}
    )
    subject_pattern: str | None = field(
        default=None,
        metadata={"help": "a regular expression that finds the subject in a path, such as ^[a-z]+"},
    )
    skip_unreadable: bool = field(
        default=False, metadata={"help": "go on without the files that cannot be read"}
    )
    label_columns: Any = field(
        default=None,
        metadata={"help": "of a label file, as for columns: From=start,To=end,Type=activity"},
    )
    label_time_unit: str | None = field(
        default=None,
        metadata={"help": "of a label file's numbers, or of the 1 in 1:30: s, ms, min, h, days..."},
    )
    label_from: str | None = field(
        default=None,
        metadata={
            "help": "label a whole recording by its path: file, folder, or a regular expression "
            "that finds the activity"
        },
    )
    label_kind: str | None = field(
        default=None,
        metadata={"help": "exact, by default; marks, for a moment in each bout; or order alone"},
    )
    label_offset: Any = field(
        default=None,
        metadata={"help": "seconds to add to the labels' times; with auto, training finds them"},
    )
    zero: Any = field(
        default=None,
        metadata={"help": "the raw count that stands for 0, by sensor or channel, such as acc=127"},
    )
    time_zone: str | None = field(
        default=None,
        metadata={"help": "where the device was worn, such as Europe/Berlin or +01:00"},
    )
    idle_sleep: str | None = field(
        default=None, metadata={"help": "what the time in which a device slept is: still or gap"}
    )

    def __post_init__(self) -> None:
        require_choice("decimal mark", self.decimal or ".", (".", ","))
        require_choice("time_unit", self.time_unit or "s", [*TICKS, *LONG_UNITS])
        require_choice("label_time_unit", self.label_time_unit or "s", [*TICKS, *LONG_UNITS])
        require_choice("idle_sleep", self.idle_sleep or "still", ("still", "gap"))
        require_choice("label_kind", self.label_kind or "exact", ("exact", "marks", "order"))
        if self.label_offset == "auto" and self.label_kind in ("marks", "order"):
            raise InputError("label_offset=auto needs labels with starts and ends")
        if self.label_offset_s and self.label_kind == "order":
            raise InputError("label_kind=order has no times, so label_offset cannot apply")
        require_choice("date_order", self.date_order or "ymd", DATE_ORDERS)
        require_range("skip_rows", self.skip_rows or 0, 0)
        require_range("rate_hz", 1 if self.rate_hz is None else self.rate_hz, 1e-3, 1e6)
        require_choice("skip_unreadable", self.skip_unreadable, (True, False))
        for name in ("subject_pattern", "label_from"):
            try:
                re.compile(getattr(self, name) or "")
            except (re.error, TypeError) as error:
                raise InputError(f"{name} is no regular expression: {error}") from None
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"unknown encoding {self.encoding!r}") from None

    @property
    def label_offset_s(self) -> float:
        """The seconds that the user has given as `label_offset`, or 0."""
        if self.label_offset in (None, "auto"):
            return 0.0
        with suppress(TypeError, ValueError):
            if math.isfinite(seconds := float(self.label_offset)):
                return seconds
        raise InputError(f"label_offset must be seconds or auto, not {self.label_offset!r}")

    @classmethod
    def of(cls, options: dict[str, Any]) -> "ReadOptions":
        """Make options from keywords, and refuse unknown ones."""
        for name in options:
            require_choice("option", name, [option.name for option in fields(cls)])
        return cls(**options)


def pairs(value: Any) -> dict[str, str] | list[str]:
    """Parse an option that is a mapping, a list, or either of them as comma-separated text."""
    if hasattr(value, "items"):
        return {str(key): str(item) for key, item in value.items()}
    items = [str(item).strip() for item in (value.split(",") if isinstance(value, str) else value)]
    if items and all("=" in item for item in items):
        return {key.strip(): item.strip() for key, _, item in (i.rpartition("=") for i in items)}
    return items
