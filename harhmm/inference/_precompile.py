"""Compile forward-backward in another process, while this one imports, reads and makes features.

Numba holds the interpreter's lock as it compiles, so a thread would gain nothing.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from harhmm._compile import awaits_cache

_PROGRAM = """
import torch
from harhmm.inference import forward_backward
for dtype in (torch.float64, torch.float32):
    forward_backward(*(torch.zeros(shape, dtype=dtype) for shape in ((1, 2, 2), (2, 2), (2,))))
"""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Fill an empty cache of kernels, if torch has a thread to spare. Nothing waits for it."""
    from harhmm.inference._cpu.state_parallel.scaled import run_passes

    if torch.get_num_threads() == 1 or not awaits_cache(run_passes):
        yield
        return
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command, quiet = [sys.executable, "-c", _PROGRAM], subprocess.DEVNULL
    with subprocess.Popen(command, env=environment, stderr=quiet) as child:
        try:
            yield
        finally:
            child.kill()
