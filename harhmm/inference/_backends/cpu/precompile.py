"""Compile forward-backward in another process, while this one imports, reads and makes features.

Numba holds the interpreter's lock as it compiles, so a thread would gain nothing.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_PROGRAM = """
import torch
from harhmm.inference import forward_backward
for dtype in (torch.float64, torch.float32):
    forward_backward(*(torch.zeros(shape, dtype=dtype) for shape in ((1, 2, 2), (2, 2), (2,))))
"""


def _start() -> subprocess.Popen[bytes] | None:
    from harhmm._jit.compile import cache_is_empty  # Numba takes a moment to import
    from harhmm.inference._backends.cpu.state_parallel.scaled import run_passes

    if not cache_is_empty(run_passes):
        return None
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    command, quiet = [sys.executable, "-P", "-c", _PROGRAM], subprocess.DEVNULL
    try:
        return subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)
    except OSError:  # then this process compiles them when it needs them
        return None


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Fill an empty cache if torch has a thread to spare. The process ends with the block."""
    child = _start() if torch.get_num_threads() > 1 else None
    try:
        yield
    finally:
        if child is not None:
            child.kill()
            child.wait()
