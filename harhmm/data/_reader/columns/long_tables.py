"""Tables in long format, where a column says which sensor or device each row comes from."""

import re
import warnings
from typing import Any

import numpy as np
import pyarrow as pa

from harhmm._config.read_options import pairs
from harhmm._errors import InputError, require_choice
from harhmm._types import Array
from harhmm.data._reader.names import Column, Vocabulary, sensor_in, words
from harhmm.data._reader.tables.table import Cells
from harhmm.data._units import SENSOR_UNITS

_AMBIGUOUS = (["type"], ["kind"], ["modality"])  # these may as well hold activities
_MAX_DEVICES = 64
_MAX_CODES = 1 << 16
_MIN_INTERLEAVING = 0.02  # simultaneous sources change in more than this fraction of rows


def sensor_named(text: str) -> str:
    """Return the sensor type that a cell names; empty for any other text."""
    sensor, rest = sensor_in(words(text))
    return "" if {"uncalibrated", "vector"} & set(rest) else sensor


def _legend(lines: list[str], option: Any) -> dict[str, str]:
    """Map codes to sensor types, from the option or from lines such as `Gyroscope = 1`."""
    if option is not None:
        if isinstance(given := pairs(option), list):
            raise InputError("the option sensor_codes needs pairs, as in 0=acc,1=gyro")
        for sensor in given.values():
            require_choice("sensor in sensor_codes", sensor, [*SENSOR_UNITS, "-"])
        return {code.casefold(): sensor.strip("-") for code, sensor in given.items()}
    text = "\n".join(lines)
    entries = re.findall(
        r"([A-Za-z][A-Za-z _]*?) *[=:] *(\d+)\b(?![.,]\d| *[A-Za-z]+\b(?! *[=:]))", text
    )
    entries += [entry[::-1] for entry in re.findall(r"\b(\d+) *[=:] *([A-Za-z][A-Za-z_]*)", text)]
    return {code: sensor for name, code in entries if (sensor := sensor_named(name))}


class Sources:
    """Assigns a code to each pair of sensor and device that the rows name.

    Args:
        head: the table's first cells.
        columns: all its columns.
        axes: those that hold samples. Only bare x, y and z can belong to several sensors.
        lines: above the table, where a legend may explain codes.
        option: the user's `sensor_codes`.
    """

    def __init__(
        self, head: Cells, columns: list[Column], axes: list[Column], lines: list[str], option: Any
    ) -> None:
        self._legend = _legend(lines, option)
        self._kinds, self._devices = Vocabulary(str.casefold), Vocabulary(str.casefold)
        bare = len(axes) == 3 and axes[0].role == "axis" and not columns[axes[0].index].sensor
        self.kind = self._kind_column(head, columns, option is not None) if bare else None
        others = [c for c in columns if c.role in ("device", "sensor") and c is not self.kind]
        if option is not None and self.kind is None:
            warnings.warn("has no column of sensors for the option sensor_codes", stacklevel=1)
        coded = (c for c in others if c.role == "sensor" and head.is_numeric(c.index))
        self._undecoded = next(coded, None) if bare and self.kind is None else None
        named = (c for c in others if c is not self._undecoded and words(c.label) not in _AMBIGUOUS)
        self.device = min(named, key=lambda column: column.role, default=None)

    def _kind_column(self, head: Cells, columns: list[Column], given: bool) -> Column | None:
        for column in sorted(columns, key=lambda column: column.role != "sensor"):
            if column.role not in ("", "sensor") or pa.types.is_nested(
                head.columns[column.index].type
            ):
                continue
            if column.role == "sensor" or given or not head.is_numeric(column.index):
                coded = column.role == "sensor" or given
                names = head.categories(column.index)[1][:50]
                if any(self._sensor(name) if coded else sensor_named(name) for name in names):
                    return column
        return None

    def _sensor(self, name: str) -> str:
        return self._legend.get(name.casefold(), sensor_named(name))

    @property
    def n_devices(self) -> int:
        """The number of devices that the rows have named so far."""
        return len(self._devices.names)

    @property
    def is_multiple(self) -> bool:
        """Whether the rows so far may hold more than one signal."""
        return self.kind is not None or self.n_devices > 1 or len(self._kinds.names) > 1

    def codes(self, cells: Cells) -> Array:
        """Return the code of each row's source."""
        kinds, devices = (
            np.zeros(len(cells), np.int64)
            if column is None
            else names.codes(*cells.categories(column.index)).astype(np.int64) + 1
            for column, names in (
                (self.kind or self._undecoded, self._kinds),
                (self.device, self._devices),
            )
        )
        if len(self._kinds.names) >= _MAX_CODES:
            raise InputError("its column of sensors holds too many names")
        codes: Array = devices * _MAX_CODES + kinds
        return codes

    def decode(self, code: int) -> tuple[str | None, str, str]:
        """Return a source's sensor type ("" if unknown, None if in the header), name and place."""
        device, kind = divmod(code, _MAX_CODES)
        name = ["", *self._kinds.names][kind]
        place = "_".join(words(["", *self._devices.names][device]))
        place = f"sensor{place}" if place.isdigit() else place
        return None if self.kind is None else self._sensor(name), name, place

    def merge_successive(self, codes: Array, times: Array) -> Array:
        """Merge the codes of sources that never ran together: one replaced the other."""
        devices, kinds = np.divmod(codes, _MAX_CODES)
        order = np.argsort(times, kind="stable")
        devices_together, kinds_together = (
            np.mean(np.diff(ids[order]) != 0) > _MIN_INTERLEAVING for ids in (devices, kinds)
        )
        if self._undecoded is not None and kinds_together:
            label, names = self._undecoded.label, self._kinds.names
            raise InputError(
                f"the column {label!r} holds the codes {', '.join(names[:8])}; say what they are "
                f"with the option sensor_codes, as in {names[0]}=acc, or give "
                f"columns='{label}=device'"
            )
        if self.device is not None and devices_together and self.n_devices > _MAX_DEVICES:
            raise InputError(
                f"the column {self.device.label!r} names more than {_MAX_DEVICES} devices; ignore "
                f"it with the option columns='{self.device.label}=-'"
            )
        codes = devices * _MAX_CODES if devices_together else np.zeros_like(devices)
        return np.asarray(codes if self.kind is None else codes + kinds)
