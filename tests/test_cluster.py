"""Real processes: DDP over gloo, two nodes, submitit, and a run that is killed."""

import os
import signal
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import pandas as pd
import pytest
from torch.testing import assert_close

from harhmm import Recognizer
from harhmm.cli import main
from harhmm.training._runner import read_checkpoint

HARHMM = str(Path(sys.executable).with_name("harhmm"))
# Two pieces in some batches and one in others, so that a process sometimes gets none.
JOB = [
    "data=table",
    "model.states=2",
    "model.windows_per_state=30",
    "model.batch_windows=130",
    "model.mmie.epochs=4",
    "model.mmie.emission_scale=0.0002",
]
DDP = ["trainer=ddp", "trainer.accelerator=cpu"]


def start(*arguments, cwd=None, **environment):
    return subprocess.Popen(
        [HARHMM, "train", *JOB, *arguments],
        cwd=cwd,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output


def last_epoch(out):
    return read_checkpoint(out / "checkpoints" / "validation_mmie.ckpt")


@pytest.fixture(scope="module")
def alone(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    main(["train", *JOB, f"data.path={folder}", f"out={out}"])
    history = last_epoch(out)["progress"]["history"]
    assert history[-1]["loss"] < history[1]["loss"]
    return out


def assert_same_run(out, alone, tolerance):
    ours, theirs = (Recognizer.load(folder).model.state_dict() for folder in (out, alone))
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    # Early stopping may have gone back to the start; this is where the gradient led.
    ours, theirs = (last_epoch(folder)["model"] for folder in (out, alone))
    assert_close(ours, theirs, rtol=tolerance, atol=tolerance)
    pd.testing.assert_frame_equal(
        *(pd.read_csv(folder / "predictions.csv") for folder in (out, alone)), atol=2e-3
    )


def test_two_processes_give_one_processs_model(alone, folder, tmp_path):
    output = finish(
        start(
            *DDP,
            "trainer.devices=2",
            f"data.path={folder}",
            f"out={tmp_path / 'a b=c'}",
            cwd=tmp_path,
        )
    )
    assert output.count("Results: ") == 1
    assert_same_run(tmp_path / "a b=c", alone, 2e-3)


def test_two_nodes_on_loopback(alone, folder, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    arguments = (
        *DDP,
        "trainer.devices=1",
        "trainer.num_nodes=2",
        f"data.path={folder}",
        f"out={tmp_path}",
    )
    nodes = [
        start(*arguments, MASTER_ADDR="127.0.0.1", MASTER_PORT=port, NODE_RANK=rank)
        for rank in "01"
    ]
    assert ["Results: " in finish(node) for node in nodes] == [True, False]
    assert_same_run(tmp_path, alone, 2e-3)


def test_the_slurm_presets_local_twin(alone, folder, tmp_path, harhmm):
    finish(start("--multirun", "hydra/launcher=local", f"data.path={folder}", f"out={tmp_path}"))
    assert_same_run(tmp_path / "0", alone, 2e-3)
    out = harhmm(
        "train",
        "hydra/launcher=slurm",
        "trainer=ddp",
        "trainer.devices=4",
        "--cfg",
        "hydra",
    )[1]
    assert "SlurmLauncher" in out
    assert "tasks_per_node: ${trainer.devices}" in out


@pytest.mark.parametrize("stage", ["validation_em", "validation_mmie"])
def test_a_killed_run_resumes_to_the_same_result(alone, folder, tmp_path, harhmm, stage):
    (tmp_path / "killer.py").write_text(
        textwrap.dedent(f"""
        import os, signal
        from lightning.pytorch import Callback

        class Killer(Callback):
            def on_train_batch_end(self, trainer, *_):
                if trainer.logger.version == "{stage}" and trainer.current_epoch == 2:
                    os.kill(os.getpid(), signal.SIGKILL)
        """)
    )
    arguments = f"data.path={folder}", f"out={tmp_path}"
    killed = start(*arguments, "trainer.callbacks=[{_target_:killer.Killer}]", cwd=tmp_path)
    output = killed.communicate(timeout=300)[0]
    assert killed.returncode == -signal.SIGKILL, output
    assert not (tmp_path / "model.safetensors").exists()
    assert f"{stage.replace('_', ' ')} (resumed)" in harhmm("train", *JOB, *arguments)[2]
    assert_same_run(tmp_path, alone, 0)
    assert "resumed" not in harhmm("train", *JOB, *arguments, "seed=1")[2]
