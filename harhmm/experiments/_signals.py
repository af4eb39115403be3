"""Exit on a signal. Nothing needs saving, since each finished epoch is in a checkpoint.

`tests/test_launch_workarounds.py` shows where Lightning's signal handlers fall short.
"""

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
_AGAIN = "the same command with the same out= goes on"


def _requeue() -> bool:
    """Ask SLURM to requeue this job, and return whether it has."""
    job, scontrol = os.environ.get("SLURM_JOB_ID"), shutil.which("scontrol")
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # One task's job ID names the whole array.
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return bool(job and scontrol and not subprocess.call([scontrol, "requeue", job]))


@contextmanager
def exit_on_signals() -> Iterator[None]:
    """Exit with 128 plus the signal's number. Under SLURM, SIGUSR1 and SIGUSR2 also requeue.

    A signal that already has a handler, as under submitit, keeps it.
    """
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    in_main_thread = threading.current_thread() is threading.main_thread()
    handled = [n for n in numbers if in_main_thread and signal.getsignal(n) == signal.SIG_DFL]
    timers = []

    def stop(received: int, _: object) -> None:
        for number in handled:
            signal.signal(number, signal.SIG_IGN)  # Requeueing makes SLURM send SIGTERM.
        requeued = received != signal.SIGTERM and _requeue()
        then = "the job is requeued" if requeued else _AGAIN
        name = signal.Signals(received).name
        print(f"error: stopped by {name}; finished epochs are saved, and {then}", file=sys.stderr)
        # An exception that is raised within a callback from C is lost, so a timer backs it up.
        timers.append(threading.Timer(_GRACE_S, os._exit, [128 + received]))
        timers[-1].start()
        raise SystemExit(128 + received)

    for number in handled:
        signal.signal(number, stop)
    try:
        yield
    except KeyboardInterrupt:
        print(f"error: interrupted; finished epochs are saved, and {_AGAIN}", file=sys.stderr)
        raise
    finally:
        for timer in timers:
            timer.cancel()
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
