"""Arrays for the kernels: aligned, padded to whole vectors, and reused between calls."""

import itertools
import math
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harhmm._vectors.simd import LANES

Array = NDArray[Any]
_LINE = 64
_KEPT_BYTES = 64 << 20  # for each thread
_local = threading.local()


def aligned(shape: tuple[int, ...], dtype: Any, fill: float | None = 0.0) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _LINE, np.uint8)
    array: Array = np.ndarray(shape, dtype, raw, -raw.ctypes.data % _LINE)
    if fill is not None:
        array.fill(fill)
    return array


def padded(array: Array, dtype: Any, fill: float) -> Array:
    """The last axis, filled up to whole vectors."""
    states = array.shape[-1]
    out = aligned((*array.shape[:-1], states + -states % LANES), dtype, fill)
    out[..., :states] = array
    return out


def borrowed(*layouts: tuple[tuple[int, ...], Any]) -> list[Array]:
    """Scratch arrays of the given (shape, dtype), valid until this thread borrows again.

    Touching fresh pages costs as much as a recursion over them, so a modest buffer is kept.
    """
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layouts]
    offsets = [0, *itertools.accumulate(size + -size % _LINE for size in sizes)]
    buffer = getattr(_local, "buffer", None)
    if buffer is None or len(buffer) < offsets[-1]:
        buffer = aligned((int(offsets[-1]),), np.uint8, None)
        if len(buffer) <= _KEPT_BYTES:
            _local.buffer = buffer
    return [np.ndarray(*layout, buffer, at) for layout, at in zip(layouts, offsets, strict=False)]
