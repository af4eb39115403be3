"""A small training job in processes of its own, and how to tell that two runs agree."""

import multiprocessing
import os
import re
import socket
import sys
import tempfile
from pathlib import Path

import pandas as pd
import warm  # noqa: F401
from synthetic import without_pictures
from torch.testing import assert_close

from harhmm import Recognizer
from harhmm.cli import main
from harhmm.storage import read_checkpoint

BIN = Path(sys.executable).parent
# Two pieces in some batches and one in others, so that a process sometimes gets none.
JOB = [
    "data=table",
    "model.states=2",
    "model.windows_per_state=30",
    "model.batch_windows=130",
    "model.mmie.epochs=4",
    "model.mmie.emission_scale=0.0002",
    "model.network.hidden=32",
    "model.network.epochs=3",
    "model.network.most_steps=12",
    "features.copies=1",
]
_FORKS = multiprocessing.get_context("forkserver")
_PRELOADED = ["harhmm.experiments._main", "harhmm.experiments._studies", "sklearn.cluster"]
_FORKS.set_forkserver_preload(_PRELOADED)
_PAGE = (Path(__file__).parent.parent / "docs" / "clusters.md").read_text()
SCRIPTS = dict(re.findall(r"```bash file=(\w+)\.sbatch\n(.*?)```", _PAGE, re.DOTALL))
# Sends a signal in the third epoch of a stage, unless an earlier attempt has.
SIGNALLER = """
import os, pathlib, signal, subprocess, time
from lightning.pytorch import Callback

class Signaller(Callback):
    def __init__(self, stage, name, through_slurm=False):
        self.stage, self.name, self.through_slurm = stage, name, through_slurm

    def on_train_batch_end(self, trainer, *_):
        mark, last = pathlib.Path("signalled"), trainer.global_rank == trainer.world_size - 1
        if last and trainer.logger.version == self.stage and trainer.current_epoch == 2:
            if not mark.exists():
                mark.touch()
                if self.through_slurm:
                    subprocess.run(["scancel", "--signal", self.name, os.environ["SLURM_JOB_ID"]])
                else:
                    os.kill(os.getpid(), getattr(signal, self.name))
                time.sleep(5)
"""


def signalling(folder, **options):
    """The override for a run in `folder`."""
    (folder / "signaller.py").write_text(SIGNALLER)
    given = ",".join(f"{key}:{value}" for key, value in options.items())
    return f"trainer.callbacks=[{{_target_:signaller.Signaller,{given}}}]"


def _as_a_command(arguments, cwd, environment, log):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    with without_pictures():
        main(arguments)


def start(*arguments, cwd, **environment):
    """`harhmm train`, forked from a process that has done its imports."""
    variables = os.environ | {key: str(value) for key, value in environment.items()}
    variables["PATH"] = f"{cwd}{os.pathsep}{variables['PATH']}"
    handle, log = tempfile.mkstemp(".log", dir=cwd)
    os.close(handle)
    given = ["train", *arguments], cwd, variables, log
    process = _FORKS.Process(target=_as_a_command, args=given)
    process.start()
    return process, Path(log)


def finish(started, code=0):
    process, log = started
    process.join(400)
    process.kill()
    output = log.read_text()
    assert process.exitcode == code, output
    assert "Traceback" not in output, output
    return output


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def last_epoch(out):
    return read_checkpoint(out / "checkpoints" / "validation_mmie.ckpt")


def assert_same_run(out, alone, tolerance):
    ours, theirs = (Recognizer.load(folder).model.state_dict() for folder in (out, alone))
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    # Early stopping may have gone back to the start; this is where the gradient led.
    ours, theirs = (last_epoch(folder)["model"] for folder in (out, alone))
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    pd.testing.assert_frame_equal(
        *(pd.read_csv(folder / "predictions.csv") for folder in (out, alone)), atol=2e-3
    )
