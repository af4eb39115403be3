"""Write the dumps of Axivity, GENEActiv and ActiGraph devices, from samples in g."""

import json
import struct
import zipfile
from datetime import datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np

START = datetime(2024, 3, 14, 23, 59, 50)


def _packed(counts):
    """Encode three numbers of 10 bits in a word, whose last two bits are their exponent."""
    exponent = (np.abs(counts).max(1, keepdims=True) >= [511, 1022, 2044]).sum(1, keepdims=True)
    fields = np.hstack([(counts / 2**exponent).round().astype(int) % 1024, exponent])
    return (fields << [0, 10, 20, 30]).sum(1).astype("<u4")


def cwa(samples, rate=100.0, packed=False):
    """Encode sectors at a nominal 100 Hz: packed, or 16 bits with any gyroscope (deg/s) first."""
    width = samples.shape[1]
    counts = np.hstack([samples[:, 3:] * 32768 / 2000, samples[:, :3] * 256]).round().astype("<i2")
    counts = _packed(counts) if packed else counts
    header = bytearray(b"MD\xfc\x03" + bytes(1020))
    header[36], size, sectors = 0x4A, 480 // counts[0].nbytes, []
    for first in range(0, len(counts), size):
        moment = START + timedelta(seconds=first / rate)
        fields = (moment.year - 2000, moment.month, moment.day, moment.hour, moment.minute)
        stamp = (
            sum(v << s for v, s in zip(fields, (26, 22, 17, 12, 6), strict=True)) + moment.second
        )
        fraction = int(moment.microsecond / 1e6 * 32768)
        block = counts[first : first + size]
        sector = struct.pack(
            "<2sHHIIIHHBBBBhH", b"AX", 508, 0x8000 | fraction, 1, first // size, stamp, 2 << 10,
            0, 0, 0, 0x4A, width << 4 | 2 * (not packed), -(fraction * 2 * 100 >> 16), len(block),
        ) + block.tobytes().ljust(480, b"\0")  # fmt: skip
        sectors.append(sector + struct.pack("<H", -int(np.frombuffer(sector, "<u2").sum()) % 65536))
    return bytes(header) + b"".join(sectors)


def geneactiv(samples, rate=100, stamp_step_s=0.001, mark=".", notes="", starts=None):
    """Encode 59 lines of header, and pages of 300 samples, stamped at `starts` seconds."""
    gains, offsets = np.array([25875, 25734, 25638]), np.array([439, -662, -3056])
    unused = [f"Field {number}:{'':20}" for number in range(10)]
    stated = f"{rate:.1f}".replace(".", mark)
    lines = [
        "Device Identity", "Device Unique Serial Code:000001", "Device Type:GENEActiv           ",
        *unused[:3], "", "Device Capabilities", *unused[:9], "", "Configuration Info",
        f"Measurement Frequency:{stated} Hz", *unused[:2], "Time Zone:GMT +01:00", "", "Trial Info",
        *unused, "", "Subject Info", *unused[:7], f"Subject Notes:{notes:\0<20}", "",
        "Calibration Data",
    ]  # fmt: skip
    for axis, gain, offset in zip("xyz", gains, offsets, strict=True):
        lines += [f"{axis} gain:{gain}", f"{axis} offset:{offset}"]
    lines += ["Volts:300", "Lux:800", "", "Memory Status", "Number of Pages:222048", ""]
    counts = ((samples * gains + offsets) / 100).round().astype(int) % 4096
    for page, first in enumerate(range(0, len(counts), 300)):
        start = first / rate if starts is None else starts[page]
        moment = START + timedelta(seconds=(start + 1e-6) // stamp_step_s * stamp_step_s)
        lines += [
            "Recorded Data", "Device Unique Serial Code:000001", f"Sequence Number:{page}",
            f"Page Time:{moment:%Y-%m-%d %H:%M:%S:%f}"[:-3], "Unassigned:",
            f"Temperature:21{mark}5", f"Battery voltage:4{mark}1493", "Device Status:Recording",
            f"Measurement Frequency:{stated}",
            "".join(f"{x:03X}{y:03X}{z:03X}004" for x, y, z in counts[first : first + 300]),
        ]  # fmt: skip
    return "\r\n".join([*lines, ""]).encode()


def record(kind, second, payload):
    since_1970 = int((START - datetime(1970, 1, 1)).total_seconds()) + second
    content = struct.pack("<BBIH", 0x1E, kind, since_1970, len(payload)) + payload
    return content + bytes([reduce(xor, content) ^ 0xFF])


def activity(kind, second, counts):
    """Encode counts in x, y, z: type 26 has 16 bits, 27 has 12, and 0 has 12 with y first."""
    if kind == 26:
        return record(kind, second, np.asarray(counts, "<i2").tobytes())
    ordered = np.asarray(counts, int)[:, [1, 0, 2] if kind == 0 else [0, 1, 2]]
    digits = "".join(f"{count:03x}" for count in ordered.ravel() % 4096)
    return record(kind, second, bytes.fromhex(digits + "0" * (len(digits) % 2)))


def sleep(start, end=None):
    """Encode the events of falling asleep and, at `end`, of waking."""
    return record(3, start, b"\x08") + (b"" if end is None else record(3, end, b"\x09"))


def log(samples, kind, rate=100, first=0):
    """Encode a record for each second, after a one-byte record and a battery record."""
    records = [record(kind, first, b"Z"), record(2, first, b"\1\2")]
    blocks = (samples * 256).round().reshape(-1, rate, 3)
    return b"".join(records + [activity(kind, *block) for block in enumerate(blocks, first)])


def gt3x(path, content, rate=100, name="log.bin", device=("MOS2", "1.9.2"), calibration=None):
    info = [
        f"Serial Number: {device[0]}E00000001", f"Firmware: {device[1]}", "Battery Voltage: 4,03",
        f"Sample Rate: {rate}", "TimeZone: 01:00:00", "Acceleration Scale: 256,0", "",
    ]  # fmt: skip
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("info.txt", "\r\n".join(info))
        archive.writestr(name, content)
        if calibration is not None:
            archive.writestr("calibration.json", json.dumps(calibration))
    return path
