"""Run functions that release the GIL on as many threads as torch uses.

After each of torch's parallel operations its OpenMP threads spin for milliseconds, and would take
the cores from any other pool. So work goes to those very threads where they can be reached. GNU
OpenMP hangs after a fork, as in a DataLoader worker; there, and on other systems, a plain pool
serves.
"""

import ctypes
import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import torch

_Share = TypeVar("_Share")
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()
_local = threading.local()


@cache
def _team(process: int) -> Any:
    """`GOMP_parallel` of the OpenMP library that torch has loaded, if it is safe to call."""
    if process != _FIRST_PROCESS or multiprocessing.parent_process() is not None:
        return None
    try:
        parallel = ctypes.CDLL("libgomp.so.1", os.RTLD_NOLOAD).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), f"harhmm-{process}")


def run_all(task: Callable[[_Share], None], shares: Iterable[_Share]) -> None:
    """Call `task` on each share, in any order, and raise what the first failure raised.

    Within a task that runs beside others, it stays on that thread.
    """
    waiting, done = deque(shares), []
    total = len(waiting)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors:
                try:
                    share = waiting.popleft()
                except IndexError:
                    return
                task(share)
                done.append(True)
        except BaseException as error:  # it cannot pass through OpenMP's frames
            errors.append(error)

    def beside_others(_: object = None) -> None:
        _local.busy = True
        try:
            work()
        finally:
            _local.busy = False

    threads = torch.get_num_threads()
    if min(threads, total) <= 1 or getattr(_local, "busy", False):
        work()
    elif (parallel := _team(os.getpid())) is not None:
        parallel(_CALLBACK(beside_others), None, threads, 0)
    else:
        helpers = [_pool(os.getpid()).submit(beside_others) for _ in range(min(threads, total) - 1)]
        beside_others()
        wait(helpers)
    if errors:
        raise errors[0]
    if len(done) < total:  # ctypes swallows a Ctrl-C that arrives as a callback starts
        raise KeyboardInterrupt
