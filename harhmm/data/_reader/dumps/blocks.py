"""What the decoders of all devices share."""

from typing import NamedTuple

import numpy as np

from harhmm._types import Array

PART_BYTES = 8 << 20  # a multiple of Axivity's sectors
_NIBBLES = bytes.maketrans(b"0123456789abcdefABCDEF", bytes([*range(16), *range(10, 16)]))


class Part(NamedTuple):
    """Some consecutive samples of a dump."""

    nanoseconds: Array  # [sample], since 1970 on the device's clock
    samples: Array  # [sample, 3 or 6]: acceleration in g, then any rotation in deg/s
    damaged: int  # blocks that could not be read


def twelve_bit(digits: bytes) -> Array:
    """Read each three hexadecimal digits as a number in two's complement."""
    high, middle, low = np.frombuffer(digits.translate(_NIBBLES), np.uint8).reshape(-1, 3).T
    return np.asarray(((high.astype(np.int16) << 8 | middle << 4 | low) ^ 2048) - 2048)


def sample_times(starts: Array, sizes: Array, rates_hz: Array) -> Array:
    """Return each sample's nanoseconds, from those of each block's start, its size and its rate."""
    within = np.arange(sizes.sum()) - np.repeat(sizes.cumsum() - sizes, sizes)
    offsets = (within * 1e9 / np.repeat(rates_hz, sizes)).round().astype(np.int64)
    return np.asarray(np.repeat(starts, sizes) + offsets)
