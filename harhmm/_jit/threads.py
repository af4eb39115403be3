"""Run functions that release the GIL on as many threads as torch uses.

After each of torch's parallel operations its OpenMP threads spin for milliseconds, and would take
the cores from any other pool. So the work runs on those threads where possible. GNU OpenMP hangs
after a fork, as in a DataLoader worker; there, and without GNU OpenMP, a thread pool is used.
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

_Item = TypeVar("_Item")
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTING_PROCESS = os.getpid()
_local = threading.local()


@cache
def _openmp_parallel(process: int) -> Any:
    """`GOMP_parallel` of the OpenMP library that torch has loaded, if it is safe to call."""
    if process != _IMPORTING_PROCESS or multiprocessing.parent_process() is not None:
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


def run_all(task: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """Call `task` on each item, in any order, and raise the first exception of any call.

    A call nested in a parallel task runs serially, on that task's thread.
    """
    waiting, done = deque(items), []
    total = len(waiting)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while not errors:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                task(item)
                done.append(True)
        except BaseException as error:  # an exception cannot pass through OpenMP's frames
            errors.append(error)

    def worker(_: object = None) -> None:
        _local.busy = True
        try:
            work()
        finally:
            _local.busy = False

    threads = torch.get_num_threads()
    if min(threads, total) <= 1 or getattr(_local, "busy", False):
        work()
    elif (parallel := _openmp_parallel(os.getpid())) is not None:
        parallel(_CALLBACK(worker), None, threads, 0)
    else:
        futures = [_pool(os.getpid()).submit(worker) for _ in range(min(threads, total) - 1)]
        worker()
        wait(futures)
    if errors:
        raise errors[0]
    if len(done) < total:  # ctypes swallows a Ctrl-C that arrives as a callback starts
        raise KeyboardInterrupt
