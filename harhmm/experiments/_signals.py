"""End a run on a signal. Its last epoch is in a checkpoint already."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_NAMES = ("SIGTERM", "SIGUSR1", "SIGUSR2")
_GRACE_S = 10


def _requeued() -> bool:
    job, program = os.environ.get("SLURM_JOB_ID"), shutil.which("scontrol")
    return bool(job and program and not subprocess.call([program, "requeue", job]))


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Exit with 128 + the signal. Under SLURM, SIGUSR1 and SIGUSR2 also requeue the job.

    A signal that has a handler already, as under submitit, keeps it.
    """
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    is_main = threading.current_thread() is threading.main_thread()
    free = [number for number in numbers if is_main and signal.getsignal(number) == signal.SIG_DFL]
    timers = []

    def stop(number: int, _: object) -> None:
        for own in free:
            signal.signal(own, signal.SIG_IGN)  # a requeue sends SIGTERM
        requeued = number != signal.SIGTERM and _requeued()
        then = "the job is requeued" if requeued else "the same command with the same out= goes on"
        name = signal.Signals(number).name
        print(f"error: stopped by {name}; finished epochs are saved, and {then}", file=sys.stderr)
        # An exception is lost if it is raised within a callback from C.
        timers.append(threading.Timer(_GRACE_S, os._exit, [128 + number]))
        timers[-1].start()
        raise SystemExit(128 + number)

    for number in free:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for timer in timers:
            timer.cancel()
        for number in free:
            signal.signal(number, signal.SIG_DFL)
