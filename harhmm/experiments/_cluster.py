"""Start and join the process group of a run, and end all of its processes if one fails.

`tests/test_launch_workarounds.py` shows where Lightning's launcher fails at this.
"""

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

from harhmm._errors import InputError, first_line, printable
from harhmm.experiments._launch import LOOPBACK, ProcessInfo
from harhmm.training import ProcessGroup

# Only the child processes that we start have this variable. It names their job in a sweep.
_JOB_VARIABLE = "HARHMM_JOB"
_JOB_NUMBERS = itertools.count()
_JOIN_TIMEOUT = timedelta(minutes=15)
# A rank may wait for another's whole fold, so failures are left to the watchdog.
_COLLECTIVE_TIMEOUT = timedelta(days=7)
# NCCL carries only the steps of a stage, and the heartbeat goes on while one of those hangs.
_NCCL_TIMEOUT = timedelta(minutes=30)
_HEARTBEAT_INTERVAL_S, _HEARTBEAT_TIMEOUT_S, _GRACE_S = 0.25, 600, 2
_Children = list[subprocess.Popen[bytes]]


@cache
def _store_server(address: str, port: int) -> TCPStore:
    """Open the rendezvous store once, since other ranks may reach a sweep's next job first."""
    try:
        if sys.platform == "win32":  # Its torch has no libuv, and takes no socket of ours.
            return TCPStore(address, port, None, True, _JOIN_TIMEOUT, False, use_libuv=False)
        # TCPStore listens on all interfaces unless it is handed a socket.
        listener = socket.create_server((address, port)) if address == LOOPBACK else None
        port, fd = (listener.getsockname()[1], listener.detach()) if listener else (port, None)
        return TCPStore(
            address, port, None, True, _JOIN_TIMEOUT, wait_for_workers=False, master_listen_fd=fd
        )
    except (OSError, RuntimeError):
        raise InputError(f"port {port} cannot be opened; set MASTER_PORT to a free one") from None


def _store_client(address: str, port: int, job: str) -> Store:
    try:
        store = TCPStore(
            address, port, None, False, _JOIN_TIMEOUT, use_libuv=sys.platform != "win32"
        )
    except RuntimeError:
        raise InputError(f"the first process does not answer at {address}:{port}") from None
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    return PrefixStore(f"harhmm/{attempt}/{job}", store)


def _start_children(info: ProcessInfo, command: list[str], job: str) -> _Children:
    """Start this node's other processes, with the variables that torchrun would give them."""
    shared = os.environ | {
        _JOB_VARIABLE: job,
        "MASTER_ADDR": info.address,
        "MASTER_PORT": str(info.port),
        "WORLD_SIZE": str(info.size),
        "LOCAL_WORLD_SIZE": str(info.local_size),
        "OMP_NUM_THREADS": str(torch.get_num_threads()),
    }
    if "-packages" not in (checkout := Path(__file__).parents[2]).name:  # harhmm is not installed.
        paths = os.environ.get("PYTHONPATH"), str(checkout)
        shared["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    return [
        subprocess.Popen(command, env=shared | {"RANK": str(info.rank + n), "LOCAL_RANK": str(n)})
        for n in range(1, 1 + info.to_start)
    ]


class _Watchdog(threading.Thread):
    """Ends this process when another fails, even if the main thread is blocked in a collective.

    It watches this process's children, the failure key in the store, and the next rank's heartbeat.
    """

    def __init__(self, info: ProcessInfo, job: str, children: _Children) -> None:
        super().__init__(daemon=True)
        self._info, self._children = info, children
        self._store = _store_client(info.address, info.port, job)
        self._stopping = threading.Event()
        self._heartbeats, self._heard_at = 0, time.monotonic()

    def report(self, failure: str) -> str:
        """Publish a failure, and return the first one that any rank has published."""
        try:
            return self._store.compare_set("failure", "", failure).decode()
        except RuntimeError:
            return "the first process has ended"

    def _find_failure(self) -> str | None:
        rank, store = self._info.rank, self._store
        for child_rank, child in enumerate(self._children, rank + 1):
            if child.poll() is not None:
                return self.report(f"process {child_rank} has ended with code {child.returncode}")
        next_rank = (rank + 1) % self._info.size
        try:
            if store.check(["failure"]):
                return store.get("failure").decode()
            store.add(f"heartbeats/{rank}", 1)
            heartbeats = store.add(f"heartbeats/{next_rank}", 0)
        except RuntimeError:
            return "the first process has ended"
        if heartbeats != self._heartbeats or not heartbeats:  # At zero, it is still starting.
            self._heartbeats, self._heard_at = heartbeats, time.monotonic()
        silent = time.monotonic() - self._heard_at > _HEARTBEAT_TIMEOUT_S
        return self.report(f"process {next_rank} no longer answers") if silent else None

    def run(self) -> None:
        while not self._stopping.wait(_HEARTBEAT_INTERVAL_S):
            # The main thread gets a grace period in which to end by an exception.
            if (failure := self._find_failure()) and not self._stopping.wait(_GRACE_S):
                if _JOB_VARIABLE not in os.environ:
                    print(f"error: {printable(failure)}", file=sys.stderr, flush=True)
                for child in self._children:
                    child.kill()
                os._exit(1)

    def stop(self) -> None:
        self._stopping.set()
        self.join()


def _join(info: ProcessInfo, job: str) -> ProcessGroup:
    if on_gpu := info.device.type == "cuda":
        torch.cuda.set_device(info.device)
    store = _store_client(info.address, info.port, job)
    backend = "nccl" if on_gpu and dist.is_nccl_available() else "gloo"
    # Without this barrier, a missing rank would be awaited for as long as a collective is.
    store.set(f"joined/{info.rank}", "")
    try:
        store.wait([f"joined/{rank}" for rank in range(info.size)])
    except RuntimeError:
        raise InputError(f"not all {info.size} processes have started; check the launch") from None
    rank, size = info.rank, info.size
    timeout = _NCCL_TIMEOUT if backend == "nccl" else _COLLECTIVE_TIMEOUT
    try:
        dist.init_process_group(backend, store=store, rank=rank, world_size=size, timeout=timeout)
        if backend == "nccl":  # which connects only at its first collective
            dist.barrier(device_ids=[info.device.index or 0])
        return ProcessGroup(rank, size, dist.new_group(backend="gloo", timeout=_COLLECTIVE_TIMEOUT))
    except RuntimeError as error:
        cause = first_line(error)
        raise InputError(
            f"the processes cannot connect ({cause}); GLOO_SOCKET_IFNAME and NCCL_SOCKET_IFNAME "
            "name the network interface to use"
        ) from None


@contextmanager
def process_group(info: ProcessInfo, command: list[str]) -> Iterator[ProcessGroup]:
    """Join the process group of one job. `command` starts the processes that no launcher has."""
    if info.size == 1:
        yield ProcessGroup()
        return
    job, threads = os.environ.get(_JOB_VARIABLE) or str(next(_JOB_NUMBERS)), torch.get_num_threads()
    if not info.rank and os.environ.get("TORCHELASTIC_USE_AGENT_STORE") != "True":
        info = info._replace(port=_store_server(info.address, info.port).port)
    if info.to_start and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(max(1, threads // info.local_size))
    children, watchdog = _start_children(info, command, job), None
    try:
        watchdog = _Watchdog(info, job, children)
        watchdog.start()
        yield (group := _join(info, job))
        group.all_gather(None)
        watchdog.stop()
        group.all_gather(None)  # No rank may exit while a watchdog would take that for a failure.
        dist.destroy_process_group()
        for child in children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(60)
    except BaseException as error:
        if watchdog is not None:
            _propagate(error, watchdog, info)
        raise
    finally:
        for child in children:
            child.kill()
            child.wait()
        torch.set_num_threads(threads)


def _propagate(error: BaseException, watchdog: _Watchdog, info: ProcessInfo) -> None:
    """Tell the other ranks of an error. If another rank's failure caused it, raise that instead."""
    watchdog.stop()
    bad_input = isinstance(error, InputError)
    message = str(error) if bad_input else f"process {info.rank} failed: {error!r}"
    if disconnected := isinstance(error, RuntimeError) and "gloo" in str(error):
        message = "the connection to another process was lost; was it killed, or out of memory?"
    cause = watchdog.report(message)
    secondary = disconnected or cause != message
    if dist.is_initialized() and info.device.type != "cuda":  # NCCL would wait for the other ranks.
        dist.destroy_process_group()
    if _JOB_VARIABLE in os.environ and (bad_input or secondary):
        raise SystemExit(1) from None  # The parent process prints the cause.
    if isinstance(error, Exception) and secondary and not bad_input:
        raise InputError(cause) from None
