"""Real processes over gloo: each way to launch them, and to interrupt them."""

import os
import re
import signal
import subprocess
import sys

import pandas as pd
import pytest
from jobs import (
    BIN,
    JOB,
    SCRIPTS,
    assert_same_run,
    finish,
    free_port,
    last_epoch,
    signalling,
    start,
)
from synthetic import without_pictures

from harhmm.cli import main

pytestmark = pytest.mark.usefixtures("no_pictures")
DDP = ["trainer=ddp", "trainer.accelerator=cpu"]
QUICK = ["model=lda", "features=basic", "model.network.hidden=0", "model.mmie.epochs=0"]


@pytest.fixture(scope="module")
def alone(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    with without_pictures():
        main(["train", *JOB, f"data.path={folder}", f"out={out}"])
    history = last_epoch(out)["progress"]["history"]
    assert history[-1]["loss"] < history[1]["loss"]
    return out


def program(path, text):
    path.write_text(f"#!/bin/bash\n{text}\n")
    path.chmod(0o755)


def sbatch(script, *arguments, cwd):
    """Run a script, and start the tasks that its `srun` and its `#SBATCH` lines ask for."""
    program(cwd / "srun", 'printf "%s\\n" "$@"')
    program(cwd / "scontrol", 'echo "$@" >> scontrol.log')
    given = ["bash", "-c", script, "job", *JOB, "trainer.accelerator=cpu", *arguments]
    path = {"PATH": f"{cwd}:{os.environ['PATH']}"}
    command = subprocess.check_output(given, env=path, text=True).splitlines()
    assert command[:2] == ["harhmm", "train"]
    asked = dict(re.findall(r"--([\w-]+)=(\d+)", script))
    nodes, each = int(asked.get("nodes", 1)), int(asked.get("ntasks-per-node", 1))
    job = {"JOB_ID": 7, "STEP_ID": 0, "JOB_NAME": "job", "NNODES": nodes, "NTASKS": nodes * each}
    shared = {f"SLURM_{key}": value for key, value in job.items()}
    shared |= {"SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": free_port()}
    return [
        start(*command[2:], cwd=cwd, SLURM_PROCID=rank, SLURM_LOCALID=rank % each, **shared)
        for rank in range(nodes * each)
    ]


@pytest.mark.slow
def test_a_requeued_job_finds_its_folder_and_gives_the_same_model(alone, folder, tmp_path):
    arguments = f"data.path={folder}", signalling(tmp_path, stage="validation_mmie", name="SIGUSR1")
    (job,) = sbatch(SCRIPTS["one_gpu"], *arguments, cwd=tmp_path)
    assert "the job is requeued" in finish(job, 128 + signal.SIGUSR1)
    assert (tmp_path / "scontrol.log").read_text() == "requeue 7\n"
    (out,) = (tmp_path / "runs").iterdir()
    assert not (out / "model.safetensors").exists()
    (out / "hpc_ckpt_1.ckpt").write_text("Under SLURM, Lightning would load this.")
    (job,) = sbatch(SCRIPTS["one_gpu"], *arguments, cwd=tmp_path)
    assert "validation mmie (resumed)" in finish(job)
    assert_same_run(out, alone, 0)


def test_two_nodes_give_one_processs_model(alone, folder, tmp_path):
    arguments = f"data.path={folder}", f"out={tmp_path / 'a b=c'}"
    tasks = sbatch(SCRIPTS["two_nodes"], *arguments, cwd=tmp_path)
    outputs = list(map(finish, tasks))
    assert ["Results: " in output for output in outputs] == [True, False, False, False]
    assert "sync_dist" not in outputs[0]
    # Lightning's advice to synchronise `step` is silenced, and the log shows that it need not be.
    logs = (out / "logs" / "validation_mmie" / "metrics.csv" for out in (tmp_path / "a b=c", alone))
    pd.testing.assert_frame_equal(*map(pd.read_csv, logs), atol=2e-3, rtol=2e-3)
    assert_same_run(tmp_path / "a b=c", alone, 2e-3)


@pytest.mark.slow
def test_processes_share_out_features_folds_and_wearers(folder, tmp_path, harhmm):
    """Each takes one fold, and both train the third."""
    own = [*QUICK, f"data.path={folder}", "protocol=kfold", "protocol.folds=3", "adapt=map"]
    own += ["cache=false", "model.em.epochs=1", "adapt.curves.fraction=[0.3]"]
    for task in sbatch(SCRIPTS["one_node"], *own, "out=two", cwd=tmp_path):
        finish(task)
    assert harhmm("train", *JOB, *own, f"out={tmp_path / 'one'}")[0] == 0
    one, two = tmp_path / "one", tmp_path / "two"
    for name in ("predictions.csv", "curves.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(one / name), pd.read_csv(two / name), atol=2e-3)
    files = [sorted(path.relative_to(out) for path in out.rglob("*")) for out in (one, two)]
    assert files[0] == files[1]


@pytest.mark.slow
def test_an_error_in_one_process_ends_all(folder, tmp_path):
    """The second cannot write its fold; the first would go on for minutes."""
    (tmp_path / "fold_1").touch()
    own = ["protocol=kfold", "protocol.folds=2", "model.em.epochs=100000", "logger=none"]
    output = finish(start(*JOB, *DDP, *own, f"data.path={folder}", "out=.", cwd=tmp_path), 1)
    (error,) = re.findall("error: .*", output)
    assert "fold_1" in error


@pytest.mark.slow
def test_two_nodes_by_hand_end_when_one_is_killed(folder, tmp_path):
    own = [*JOB, *DDP, "trainer.devices=1", "trainer.num_nodes=2", f"data.path={folder}", "out=run"]
    own += [signalling(tmp_path, stage="validation_em", name="SIGKILL")]
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "cwd": tmp_path}
    first, second = (start(*own, NODE_RANK=rank, **meeting) for rank in (0, 1))
    finish(second, -signal.SIGKILL)
    assert "error: the connection to another process was lost" in finish(first, 1)


@pytest.mark.slow
def test_a_sweep_under_torchrun(folder, tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "--no-python"]
    own = [*DDP, *QUICK, "data=table", f"data.path={folder}", f"out={tmp_path}", "seed=0,1"]
    command = [*torchrun, BIN / "harhmm", "train", "--multirun", *own]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert (done.returncode, done.stdout.count("Results: ")) == (0, 2), done.stderr


@pytest.mark.slow
def test_the_slurm_presets_local_twin_starts_its_processes(alone, folder, tmp_path, harhmm):
    own = ["--multirun", "hydra/launcher=local", *DDP, f"data.path={folder}", f"out={tmp_path}"]
    finish(start(*JOB, *own, cwd=tmp_path))
    assert_same_run(tmp_path / "0", alone, 2e-3)
    slurm = ["hydra/launcher=slurm", "trainer=ddp", "trainer.devices=4", "--cfg", "hydra"]
    out = harhmm("train", *slurm)[1]
    assert "SlurmLauncher" in out
    assert "tasks_per_node: ${trainer.devices}" in out


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        pytest.param("validation_em", "SIGKILL", marks=pytest.mark.slow),
        ("validation_mmie", "SIGTERM"),
    ],
)
def test_a_killed_run_resumes_to_the_same_result(alone, folder, tmp_path, harhmm, stage, name):
    arguments = f"data.path={folder}", f"out={tmp_path}"
    killed = start(*JOB, *arguments, signalling(tmp_path, stage=stage, name=name), cwd=tmp_path)
    finish(killed, -signal.SIGKILL if name == "SIGKILL" else 128 + signal.SIGTERM)
    assert not (tmp_path / "model.safetensors").exists()
    assert f"{stage.replace('_', ' ')} (resumed)" in harhmm("train", *JOB, *arguments)[2]
    assert_same_run(tmp_path, alone, 0)
    assert "resumed" not in harhmm("train", *JOB, *arguments, "seed=1")[2]
