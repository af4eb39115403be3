"""Arrays for the kernels: aligned, padded to whole vectors, and reused between calls."""

import itertools
import math
import threading
from typing import Any

import numpy as np

from harhmm._jit.simd import LANES
from harhmm._types import Array

_CACHE_LINE = 64
_MAX_REUSED_BYTES = 64 << 20  # for each thread
_local = threading.local()


def aligned(shape: tuple[int, ...], dtype: Any, fill: float | None = 0.0) -> Array:
    """Allocate an array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    array: Array = np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)
    if fill is not None:
        array.fill(fill)
    return array


def padded(array: Array, dtype: Any, fill: float) -> Array:
    """Copy an array, padding its last axis with `fill` to a whole number of vectors."""
    states = array.shape[-1]
    out = aligned((*array.shape[:-1], states + -states % LANES), dtype, fill)
    out[..., :states] = array
    return out


def scratch_arrays(*layouts: tuple[tuple[int, ...], Any]) -> list[Array]:
    """Return scratch arrays of the given (shape, dtype), valid until this thread's next call.

    Page faults on new memory cost as much as a recursion over it, so a modest buffer is reused.
    """
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layouts]
    offsets = [0, *itertools.accumulate(size + -size % _CACHE_LINE for size in sizes)]
    buffer = getattr(_local, "buffer", None)
    if buffer is None or len(buffer) < offsets[-1]:
        buffer = aligned((int(offsets[-1]),), np.uint8, None)
        if len(buffer) <= _MAX_REUSED_BYTES:
            _local.buffer = buffer
    return [np.ndarray(*layout, buffer, i) for layout, i in zip(layouts, offsets, strict=False)]
