"""Write the dumps of Axivity, GENEActiv and ActiGraph devices, from samples in g."""

import struct
import zipfile
from datetime import datetime, timedelta
from functools import reduce
from operator import xor

import numpy as np

START = datetime(2024, 3, 14, 23, 59, 50)


def cwa(samples, rate=100.0):
    """Encode sectors of 16-bit samples at a nominal 100 Hz, any gyroscope (deg/s) first."""
    width = samples.shape[1]
    counts = np.hstack([samples[:, 3:] * 32768 / 2000, samples[:, :3] * 256]).round().astype("<i2")
    header = bytearray(b"MD\xfc\x03" + bytes(1020))
    header[36], size, sectors = 0x4A, 240 // width, []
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
            0, 0, 0, 0x4A, width << 4 | 2, -(fraction * 2 * 100 >> 16), len(block),
        ) + block.tobytes().ljust(480, b"\0")  # fmt: skip
        sectors.append(sector + struct.pack("<H", -int(np.frombuffer(sector, "<u2").sum()) % 65536))
    return bytes(header) + b"".join(sectors)


def geneactiv(samples, rate=100):
    """Encode 59 lines of header, and pages of 300 samples in hexadecimal."""
    calibration = [f"{axis} {key}" for axis in "xyz" for key in ("gain:25600", "offset:0")]
    lines = ["Device Identity", "Device Type:GENEActiv", "", "Configuration Info"]
    lines += [f"Measurement Frequency:{rate} Hz", *[""] * 41, "Calibration Data", *calibration]
    lines += [
        "Volts:300",
        "Lux:800",
        "",
        "Memory Status",
        f"Number of Pages:{len(samples) // 300}",
        "",
    ]
    counts = (samples * 256).round().astype(int) % 4096
    for page, first in enumerate(range(0, len(counts), 300)):
        moment = (START + timedelta(seconds=first / rate)).strftime("%Y-%m-%d %H:%M:%S:%f")[:-3]
        lines += [
            "Recorded Data", "Device Unique Serial Code:1", f"Sequence Number:{page}",
            f"Page Time:{moment}", "Unassigned:", "Temperature:25.0", "Battery voltage:4.0",
            "Device Status:Recording", f"Measurement Frequency:{rate}.0",
            "".join(f"{x:03X}{y:03X}{z:03X}000" for x, y, z in counts[first : first + 300]),
        ]  # fmt: skip
    return "\r\n".join([*lines, ""]).encode()


def record(kind, second, payload):
    since_1970 = int((START - datetime(1970, 1, 1)).total_seconds()) + second
    content = struct.pack("<BBIH", 0x1E, kind, since_1970, len(payload)) + payload
    return content + bytes([reduce(xor, content) ^ 0xFF])


def log(samples, link, rate=100):
    """Encode a record for each second, after a one-byte record and a battery record."""
    records = [record(26 if link else 0, 0, b"\1"), record(2, 0, b"\1\2")]
    for second, block in enumerate((samples * 256).round().astype("<i2").reshape(-1, rate, 3)):
        digits = "".join(f"{y:03x}{x:03x}{z:03x}" for x, y, z in block.astype(int) % 4096)
        packed = bytes.fromhex(digits + "0" * (len(digits) % 2))
        records.append(record(26, second, block.tobytes()) if link else record(0, second, packed))
    return b"".join(records)


def gt3x(path, content, rate=100, name="log.bin"):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("info.txt", f"Sample Rate: {rate}\r\nAcceleration Scale: 256,0\r\n")
        archive.writestr(name, content)
    return path
