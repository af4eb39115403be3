"""ActiGraph's `.gt3x` and `.agdc`: a zip of `info.txt` and `log.bin`, which is a run of records.

A record is the byte 0x1E, a type, the time in seconds (4 bytes), the payload's size (2 bytes), the
payload and a checksum, all little-endian. One record holds one second of samples.

actfast returns no samples for a Link, and takes the others' scale from a record that a file, or a
part of one, may lack. So all are decoded here.
"""

import json
import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from harhmm._config.read_options import ReadOptions
from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._reader.draft import Draft
from harhmm.data._reader.formats import dumps
from harhmm.data._reader.formats.dumps import Part
from harhmm.data._reader.tables.source import MAX_TEXT_CHARS, File

_START = 0x1E
_HEAD = struct.Struct("<BBIH")
_PACKED_YXZ, _EVENT, _IMU, _LINK, _PACKED_XYZ = 0, 3, 25, 26, 27  # the types of record
_DIGITS = {_PACKED_YXZ: 9, _LINK: 12, _PACKED_XYZ: 9}  # hexadecimal, of a sample
_FALLS_ASLEEP, _WAKES = b"\x08", b"\x09"  # the payloads of events
_OLD_SCALES = {"NEO": "341", "CLE": "341", "MOS": "256"}  # by serial number, if info.txt has none
_MAX_RECORD_BYTES = _HEAD.size + 0xFFFF + 1
_MAX_DOZE_S = 3  # from the last record of samples to the event of falling asleep
_MAX_FILLED_SAMPLES = 1 << 28  # 31 days at 100 Hz


class _Record(NamedTuple):
    kind: int
    second: int
    payload: bytes


class _Samples(NamedTuple):
    """The samples of each second in a range, as hexadecimal digits."""

    kind: int
    seconds: range
    digits: str


def _records(log: IO[bytes]) -> Iterator[tuple[list[_Record], int]]:
    """Yield the valid records of each part, and the number of damaged stretches among them."""
    data, resyncing, more = b"", False, True
    while more:
        more = bool(new := log.read(dumps.PART_BYTES))
        data, at, records, damaged = data + new, 0, [], 0
        # A record is valid if the XOR of all its bytes, including the checksum, is 0xFF.
        prefix_xor = np.bitwise_xor.accumulate(np.frombuffer(b"\0" + data, np.uint8)).tobytes()
        while at < len(data) - (_MAX_RECORD_BYTES if more else 0):
            start, kind, second, size = _HEAD.unpack(data[at : at + _HEAD.size].ljust(_HEAD.size))
            end = at + _HEAD.size + size + 1
            valid = (
                start == _START and end <= len(data) and prefix_xor[at] ^ prefix_xor[end] == 0xFF
            )
            # Among damaged bytes a checksum may match by accident, so another record must follow.
            if valid and (not resyncing or data[end : end + 1] in (b"", b"\0", b"\x1e")):
                records.append(_Record(kind, second, data[at + _HEAD.size : end - 1]))
                at, resyncing = end, False
                continue
            following = data.find(_START, at + 1)
            following = len(data) if following < 0 else following
            if data[at:following].strip(b"\0"):  # devices pad with zeros
                damaged += 0 if resyncing else 1
                resyncing = True
            at = following
        data = data[at:]
        yield records, damaged


def _number(info: dict[str, str], key: str) -> float:
    try:
        if 0 < (number := float(info[key].replace(",", "."))) < math.inf:
            return number
    except (KeyError, ValueError):
        pass
    raise InputError(f"the info.txt of this gt3x file gives no {key}")


def _info(archive: zipfile.ZipFile) -> dict[str, str]:
    with archive.open("info.txt") as file:
        text = file.read(1 << 16).decode("utf-8-sig", "replace")
    lines = (line.partition(":") for line in text.splitlines())
    info = {key.strip(): value.strip() for key, _, value in lines}
    if scale := _OLD_SCALES.get(info.get("Serial Number", "")[:3]):
        info.setdefault("Acceleration Scale", scale)
    return info


def _calibration(archive: zipfile.ZipFile, info: dict[str, str]) -> tuple[Array, Array]:
    """Return the zero and the matrix in `g = (counts - zero) @ matrix`."""
    rate = f"{_number(info, 'Sample Rate'):g}"
    try:
        stated = {}
        if "calibration.json" in archive.namelist():
            with archive.open("calibration.json") as file:
                stated = json.loads(file.read(1 << 20))
        if not stated.get("isCalibrated", True):
            if (method := stated["calibrationMethod"]) != 2:
                raise ValueError(f"method {method} is unknown")
            zero = np.array([stated[f"offset{axis}_{rate}"] for axis in "XYZ"], float)
            names = [min(a + b, b + a) for a in "XYZ" for b in "XYZ"]
            hundredths = np.array([stated[f"sensitivity{name}_{rate}"] for name in names], float)
            # Counts in a g. Between two axes, they are stated as the difference from 250.
            between = 1 - np.eye(3)
            with np.errstate(all="ignore"):
                matrix = 1 / (hundredths.reshape(3, 3) / 100 + 250 * between) - between / 250
            if not np.isfinite([*zero, *matrix.flat]).all():
                raise ValueError("a sensitivity is 0, or a number is missing")
            return zero, matrix
    except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(
            f"its calibration.json cannot be applied ({cause}); export the recording as CSV"
        ) from None
    matrix = np.eye(3)
    if info.get("Serial Number", "").startswith("MOS") and info.get("Firmware") == "1.6.0":
        matrix[:2, :2] = [[0, -1], [1, 0]]  # this firmware stores the axes turned about z
    return np.zeros(3), matrix / _number(info, "Acceleration Scale")


@dataclass
class _Log:
    """Finds the samples among the records, and the seconds of idle sleep between them.

    A device that has lain still for ten seconds may stop sampling until it is moved. If `fills`,
    the last sample stands for that time.
    """

    rate_hz: float
    fills: bool
    slept_s: int = 0
    _last: _Samples | None = None
    _asleep: int | None = None
    _awake: int | None = None
    _latest: int = 0

    def samples(self, records: list[_Record]) -> list[_Samples]:
        """Read the next records. A payload of one byte marks a USB connection, and is skipped."""
        found = []
        for kind, second, payload in records:
            self._latest = second
            if kind == _EVENT and payload == _FALLS_ASLEEP:
                self._asleep, self._awake = self._asleep or second, None
            elif kind == _EVENT and payload == _WAKES:
                self._awake = second
            elif kind in _DIGITS and (size := 2 * len(payload) // _DIGITS[kind] * _DIGITS[kind]):
                found += self._sleep(min(self._awake or 0, second))
                self._last = _Samples(kind, range(second, second + 1), payload.hex()[:size])
                found.append(self._last)
        return found

    def ending(self) -> list[_Samples]:
        """Return the sleep, if any, in which the log ends."""
        return self._sleep(self._awake or self._latest)

    def _sleep(self, end: int) -> list[_Samples]:
        start, last, self._asleep, self._awake = self._asleep, self._last, None, None
        if start is None or last is None:
            return []
        if start - last.seconds.start <= _MAX_DOZE_S:
            start = last.seconds.stop
        self.slept_s += len(seconds := range(start, end))
        if not (self.fills and seconds):
            return []
        if self.slept_s * self.rate_hz > _MAX_FILLED_SAMPLES:
            raise InputError(
                f"the device slept for {self.slept_s / 86_400:,.0f} days or more, which is too "
                "long to fill with samples; give the option idle_sleep=gap"
            )
        sample = last.digits[-_DIGITS[last.kind] :]
        return [_Samples(last.kind, seconds, sample * round(self.rate_hz))]


def _counts(kind: int, digits: str) -> Array:
    """Unpack the raw counts [sample, 3] of x, y and z."""
    if kind == _LINK:
        return np.frombuffer(bytes.fromhex(digits), "<i2").reshape(-1, 3)
    counts = dumps.twelve_bit(digits.encode()).reshape(-1, 3)
    return counts[:, [1, 0, 2]] if kind == _PACKED_YXZ else counts


def _parts(found: list[_Samples], rate_hz: float, zero: Array, matrix: Array) -> Iterator[Part]:
    """Decode samples in parts of bounded size, however long a sleep lasts."""
    for kind, group in groupby(found, lambda samples: samples.kind):
        each = ((second, samples.digits) for samples in group for second in samples.seconds)
        while batch := list(islice(each, math.ceil(dumps.PART_BYTES / 4 / max(rate_hz, 1)))):
            starts = np.array([second for second, _ in batch], np.int64) * 10**9
            sizes = np.array([len(digits) for _, digits in batch]) // _DIGITS[kind]
            counts = _counts(kind, "".join(digits for _, digits in batch))
            yield Part(
                dumps.sample_times(starts, sizes, np.full(len(batch), rate_hz)),
                ((counts - zero) @ matrix).astype(np.float32),
                0,
            )


def _decoded(archive: zipfile.ZipFile, fills: bool) -> Iterator[Part]:
    info, has_imu = _info(archive), False
    if not 1 <= (rate_hz := _number(info, "Sample Rate")) <= _MAX_RECORD_BYTES / 4:
        raise InputError(f"the Sample Rate in its info.txt, {rate_hz:g}, fits no record")
    log, calibration = _Log(rate_hz, fills), _calibration(archive, info)
    with archive.open("log.bin") as file:
        for records, damaged in _records(file):
            has_imu = has_imu or any(record.kind == _IMU for record in records)
            yield from _parts(log.samples(records), rate_hz, *calibration)
            if damaged:
                yield Part(np.empty(0, np.int64), np.empty((0, 3), np.float32), damaged)
    yield from _parts(log.ending(), rate_hz, *calibration)
    if has_imu:
        warnings.warn("its IMU's records are not read; export them as CSV", stacklevel=1)
    if log.slept_s:
        length = f"{log.slept_s / 60:,.0f} minutes" if log.slept_s >= 120 else f"{log.slept_s} s"
        meaning = (
            "count as stillness; the option idle_sleep=gap leaves them out" if fills else "are gaps"
        )
        warnings.warn(f"the device slept for {length}, which {meaning}", stacklevel=1)


def _file_parts(path: Path, options: ReadOptions) -> Iterator[Part]:
    """Decode a file part by part. In idle sleep the last sample is repeated, unless it is a gap."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "log.bin" not in archive.namelist():
                raise InputError(
                    "a gt3x file of the older layout, without log.bin; export it as CSV"
                )
            if archive.getinfo("log.bin").file_size > MAX_TEXT_CHARS:
                raise InputError(f"unpacks to more than {MAX_TEXT_CHARS >> 30} GiB")
            yield from _decoded(archive, options.idle_sleep != "gap")
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"not a whole gt3x file ({error})") from None


def read(file: File, options: ReadOptions) -> Iterator[Draft]:
    """Read the recording in pieces."""
    return dumps.drafts(_file_parts(file.path, options), str(file.path))
