"""Start and join the processes of a run, and end them all if one fails."""

import itertools
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path

import torch
import torch.distributed as dist
from torch._C._distributed_c10d import PrefixStore, Store, TCPStore

from harhmm._errors import InputError, printable
from harhmm.experiments._launch import LOOPBACK, ProcessInfo
from harhmm.training._processes import ProcessGroup

# Set for the processes that harhmm starts: which job of a sweep they belong to.
_JOB = "HARHMM_JOB"
_JOBS = itertools.count()
_TO_JOIN = timedelta(minutes=15)
_TO_WAIT = timedelta(days=7)  # for another process's fold; it is the watch that notices failures
_GLANCE_S, _SILENCE_S = 0.25, 600


@cache
def _server(address: str, port: int) -> TCPStore:
    """It outlives a job, since the other processes may go on to a sweep's next one before this."""
    try:
        # On one node, nothing listens to the network.
        own = socket.create_server((address, port)) if address == LOOPBACK else None
        port, handle = (own.getsockname()[1], own.detach()) if own else (port, None)
        return TCPStore(
            address, port, None, True, _TO_JOIN, wait_for_workers=False, master_listen_fd=handle
        )
    except (OSError, RuntimeError):
        raise InputError(f"port {port} cannot be opened; set MASTER_PORT to a free one") from None


def _client(seat: ProcessInfo, job: str) -> Store:
    try:
        store = TCPStore(seat.address, seat.port, None, False, _TO_JOIN)
    except RuntimeError:
        raise InputError(
            f"the first process does not answer at {seat.address}:{seat.port}"
        ) from None
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return PrefixStore(f"harhmm/{attempt}/{job}", store)


def _started(seat: ProcessInfo, command: list[str], job: str) -> list[subprocess.Popen[bytes]]:
    """The other processes of this node, with the variables that torchrun would give them."""
    folders = [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]
    installed = "-packages" in Path(__file__).parents[2].name
    shared = os.environ | {
        _JOB: job,
        "MASTER_ADDR": seat.address,
        "MASTER_PORT": str(seat.port),
        "WORLD_SIZE": str(seat.size),
        "LOCAL_WORLD_SIZE": str(seat.neighbours),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
        "PYTHONPATH": os.pathsep.join(filter(None, folders[: 2 - installed])),
    }
    return [
        subprocess.Popen(command, env=shared | {"RANK": str(seat.rank + n), "LOCAL_RANK": str(n)})
        for n in range(1, 1 + seat.to_start)
    ]


class _Watch(threading.Thread):
    """Ends this process when another fails, even while it waits for that one in a collective."""

    def __init__(
        self, seat: ProcessInfo, job: str, children: list[subprocess.Popen[bytes]]
    ) -> None:
        super().__init__(daemon=True)
        self._seat, self._store, self._children = seat, _client(seat, job), children
        self._done = threading.Event()
        self._beats, self._heard_at = 0, time.monotonic()

    def report(self, message: str) -> str:
        """Tell the others, and return the first failure that anyone has told of."""
        try:
            return self._store.compare_set("failure", "", message).decode()
        except RuntimeError:
            return "the first process has ended"

    def _failure(self) -> str | None:
        rank, store = self._seat.rank, self._store
        for number, child in enumerate(self._children, rank + 1):
            if child.poll() is not None:
                return self.report(f"process {number} has ended with code {child.returncode}")
        try:
            if store.check(["failure"]):
                return store.get("failure").decode()
            store.add(f"beats/{rank}", 1)
            beats = store.add(f"beats/{(other := (rank + 1) % self._seat.size)}", 0)
        except RuntimeError:
            return "the first process has ended"
        if beats != self._beats or not beats:
            self._beats, self._heard_at = beats, time.monotonic()
        silent = time.monotonic() - self._heard_at > _SILENCE_S
        return self.report(f"process {other} no longer answers") if silent else None

    def run(self) -> None:
        while not self._done.wait(_GLANCE_S):
            # The main thread gets a moment to end in the ordinary way.
            if (failure := self._failure()) and not self._done.wait(2):
                if _JOB not in os.environ:
                    print(f"error: {printable(failure)}", file=sys.stderr, flush=True)
                for child in self._children:
                    child.kill()
                os._exit(1)

    def stop(self) -> None:
        self._done.set()
        self.join()


def _joined(seat: ProcessInfo, job: str) -> ProcessGroup:
    if on_gpu := seat.device.type == "cuda":
        torch.cuda.set_device(seat.device)
    store, backend = _client(seat, job), "nccl" if on_gpu else "gloo"
    store.set(f"here/{seat.rank}", "")
    try:
        store.wait([f"here/{rank}" for rank in range(seat.size)])
    except RuntimeError:
        raise InputError(f"not all {seat.size} processes have started; check the launch") from None
    dist.init_process_group(
        backend, store=store, rank=seat.rank, world_size=seat.size, timeout=_TO_WAIT
    )
    return ProcessGroup(seat.rank, seat.size, dist.new_group(backend="gloo", timeout=_TO_WAIT))


@contextmanager
def process_group(seat: ProcessInfo, command: list[str]) -> Iterator[ProcessGroup]:
    """The team of one job. Processes that no launcher has started are started with `command`."""
    if seat.size == 1:
        yield ProcessGroup()
        return
    job, threads = os.environ.get(_JOB) or str(next(_JOBS)), torch.get_num_threads()
    if not seat.rank and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        seat = seat._replace(port=_server(seat.address, seat.port).port)
    if seat.to_start and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, threads // seat.neighbours))
    children, watch = _started(seat, command, job), None
    try:
        watch = _Watch(seat, job, children)
        watch.start()
        yield (team := _joined(seat, job))
        team.all_gather(None)
        watch.stop()
        team.all_gather(None)  # nobody watches any more, so all may leave
        dist.destroy_process_group()
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(60)
    except BaseException as error:
        if watch is not None:
            _fail(watch, seat, error)
        raise
    finally:
        for child in children:
            child.kill()
            child.wait()
        torch.set_num_threads(threads)


def _fail(watch: _Watch, seat: ProcessInfo, error: BaseException) -> None:
    """Tell the others of an error. If it merely follows from another's, raise that instead."""
    watch.stop()
    expected = isinstance(error, InputError)
    own = str(error) if expected else f"process {seat.rank} failed: {error!r}"
    if lost := isinstance(error, RuntimeError) and "gloo" in str(error):
        own = "the connection to another process was lost; was it killed, or out of memory?"
    first = watch.report(own)
    if dist.is_initialized() and seat.device.type != "cuda":  # NCCL would wait for the others
        dist.destroy_process_group()
    if _JOB in os.environ and (expected or lost or first != own):
        raise SystemExit(1) from None  # the process that started this one says why
    if isinstance(error, Exception) and not expected and (lost or first != own):
        raise InputError(first) from None
