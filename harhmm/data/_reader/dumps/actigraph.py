"""ActiGraph's `.gt3x`: a zip of `info.txt` and `log.bin`, which is a run of records.

A record is the byte 0x1E, a type, the time in seconds (4 bytes), the payload's size (2 bytes), the
payload and a checksum, all little-endian. One record holds one second of samples.

actfast returns no samples for a Link, and takes the others' scale from a record that a file, or a
part of one, may lack. So both are decoded here.
"""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from harhmm._errors import InputError
from harhmm._types import Array
from harhmm.data._reader.dumps import blocks
from harhmm.data._reader.dumps.blocks import Part
from harhmm.data._reader.source import MAX_TEXT_CHARS

_START = 0x1E
_HEAD = struct.Struct("<BBIH")
_PACKED, _LINK = 0, 26
_BITS = {_PACKED: 36, _LINK: 48}  # of a sample
_HEX = bytes.maketrans(b"0123456789abcdef", bytes(range(16)))
_OLD_SCALES = {"NEO": "341", "CLE": "341", "MOS": "256"}  # by serial number, if info.txt has none
_MAX_RECORD_BYTES = _HEAD.size + 0xFFFF + 1


class _Record(NamedTuple):
    kind: int
    second: int
    payload: bytes


def _records(log: IO[bytes]) -> Iterator[tuple[list[_Record], int]]:
    """Yield the valid records of each part, and the number of damaged stretches among them."""
    data, resyncing, more = b"", False, True
    while more:
        more = bool(new := log.read(blocks.PART_BYTES))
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
                damaged, resyncing = damaged + (not resyncing), True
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


def _counts(record_kind: int, payloads: list[bytes]) -> Array:
    """Unpack raw counts [sample, 3] from payloads that hold whole samples."""
    if record_kind == _LINK:
        return np.frombuffer(b"".join(payloads), "<i2").reshape(-1, 3)
    # Nibbles, the high one first; an odd number of samples leaves one over.
    digits = "".join(payload.hex()[: len(payload) * 2 // 9 * 9] for payload in payloads)
    nibbles = np.frombuffer(digits.encode().translate(_HEX), np.uint8).reshape(-1, 3, 3)
    y_x_z = nibbles.astype(np.int16) @ np.array([256, 16, 1], np.int16)
    return np.asarray(((y_x_z ^ 2048) - 2048)[:, [1, 0, 2]])


def _part(records: list[_Record], info: dict[str, str], damaged: int) -> Part:
    """Decode records into samples. A payload of one byte marks a USB connection, and is skipped."""
    kind = _LINK if any(record.kind == _LINK for record in records) else _PACKED
    records = [r for r in records if r.kind == kind and len(r.payload) > 1]
    sizes = np.array([len(r.payload) * 8 // _BITS[kind] for r in records], np.int64)
    payloads = [
        r.payload[: len(r.payload) // 6 * 6] if kind == _LINK else r.payload for r in records
    ]
    samples = _counts(kind, payloads) / np.float32(_number(info, "Acceleration Scale"))
    within = np.arange(len(samples)) - np.repeat(sizes.cumsum() - sizes, sizes)
    offsets = (within * 1e9 / _number(info, "Sample Rate")).round().astype(np.int64)
    seconds = np.repeat(np.array([record.second for record in records], np.int64), sizes)
    return Part(seconds * 10**9 + offsets, samples, damaged)


def parts(path: Path) -> Iterator[Part]:
    """Decode a `.gt3x` file part by part."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "log.bin" not in archive.namelist():
                raise InputError(
                    "a gt3x file of the older layout, without log.bin; export it as CSV"
                )
            if archive.getinfo("log.bin").file_size > MAX_TEXT_CHARS:
                raise InputError(f"unpacks to more than {MAX_TEXT_CHARS >> 30} GiB")
            with archive.open("info.txt") as file:
                text = file.read(1 << 16)
            lines = (
                line.partition(":") for line in text.decode("utf-8-sig", "replace").splitlines()
            )
            info = {key.strip(): value.strip() for key, _, value in lines}
            if scale := _OLD_SCALES.get(info.get("Serial Number", "")[:3]):
                info.setdefault("Acceleration Scale", scale)
            with archive.open("log.bin") as log:
                for records, damaged in _records(log):
                    yield _part(records, info, damaged)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"not a whole gt3x file ({error})") from None
