"""The rank that each launcher's variables give a process, and what is refused before training."""

import signal

import pytest

from harhmm import InputError, Recognizer
from harhmm.experiments._launch import locate
from harhmm.experiments._signals import exit_on_signals
from harhmm.training._processes import ProcessGroup
from harhmm.training._runner import Runner

BATCH = "SLURM_JOB_ID=7 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODELIST=gpu[03-04]"
SRUN = f"{BATCH} SLURM_STEP_ID=0"


@pytest.fixture
def launched(monkeypatch):
    def under(variables, devices, nodes):
        for pair in variables.split():
            monkeypatch.setenv(*pair.split("="))
        return locate({"accelerator": "cpu", "devices": devices, "num_nodes": nodes})

    return under


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "rank_size_and_to_start"),
    [
        (f"{BATCH} SLURM_NTASKS=1", 4, 1, (0, 4, 3)),
        (f"{BATCH} SLURM_NTASKS=4 SLURM_NTASKS_PER_NODE=4", 4, 1, (0, 4, 3)),
        (f"{BATCH} SLURM_NTASKS=4", 1, 1, (0, 1, 0)),
        (f"{BATCH} SLURM_NTASKS=4 SLURM_STEP_ID=4294967290", 4, 1, (0, 4, 3)),
        (f"{SRUN} SLURM_NTASKS=4 SLURM_PTY_PORT=1", 4, 1, (0, 4, 3)),
        (f"{SRUN} SLURM_NTASKS=1", 4, 1, (0, 4, 3)),
        (f"{SRUN} SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=1", 1, 1, (0, 1, 0)),
        (f"{SRUN} SLURM_NTASKS=4 SLURM_PROCID=2 SLURM_LOCALID=2", 4, 1, (2, 4, 0)),
        (f"{SRUN} SLURM_NTASKS=2 SLURM_NNODES=2 SLURM_PROCID=1", 4, 2, (4, 8, 3)),
        (f"{SRUN} SLURM_NTASKS=1 WORLD_SIZE=2 RANK=1 LOCAL_RANK=1 MASTER_PORT=1", 2, 1, (1, 2, 0)),
        ("NODE_RANK=1 MASTER_ADDR=first MASTER_PORT=1", 2, 2, (2, 4, 1)),
    ],
)
def test_launches_that_work(launched, variables, devices, nodes, rank_size_and_to_start):
    found = launched(variables, devices, nodes)
    assert (found.rank, found.size, found.to_start) == rank_size_and_to_start
    assert found.address == (
        "127.0.0.1" if nodes == 1 else "gpu03" if "SLURM" in variables else "first"
    )


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "advice"),
    [
        (f"{BATCH} SLURM_NTASKS=8 SLURM_NNODES=2", 4, 2, "put srun before the command"),
        (f"{SRUN} SLURM_NTASKS=4", 1, 1, "--ntasks-per-node=1, or trainer.devices=4"),
        (f"{SRUN} SLURM_NTASKS=2", 4, 1, "--ntasks-per-node=4, or trainer.devices=2"),
        (f"{SRUN} SLURM_NTASKS=8 SLURM_NNODES=2", 4, 1, "trainer.devices=4 trainer.num_nodes=2"),
        ("WORLD_SIZE=2 RANK=0 LOCAL_RANK=0", 1, 1, "--nproc-per-node=1, or trainer.devices=2"),
        ("NODE_RANK=1", 1, 2, "set MASTER_ADDR"),
        ("NODE_RANK=2", 1, 2, "NODE_RANK must be between 0 and 1"),
    ],
)
def test_launches_that_say_what_to_change(launched, variables, devices, nodes, advice):
    with pytest.raises(InputError, match=advice):
        launched(variables, devices, nodes)


def test_a_task_of_a_job_array_requeues_only_itself(monkeypatch):
    for name, value in {"JOB_ID": "7", "ARRAY_JOB_ID": "7", "ARRAY_TASK_ID": "3"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    commands = []
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr("subprocess.call", commands.append)
    with pytest.raises(SystemExit), exit_on_signals():
        signal.getsignal(signal.SIGUSR1)(signal.SIGUSR1, None)
    assert commands == [["scontrol", "requeue", "7_3"]]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("trainer.precision=16-true", "use 16-mixed"),
        ("model=logistic adapt=online", "needs Gaussian"),
        ("model=hmm_neural adapt=community", "use map"),
        ("study=w_trans trainer.devices=2", "note: study=w_trans runs in one process"),
        ("trainer.strategy=fsdp", "choose from auto, ddp"),
    ],
)
def test_what_cannot_work_is_refused_before_the_data_is_read(harhmm, tmp_path, overrides, message):
    where = ["data=table", f"data.path={tmp_path / 'absent'}", f"out={tmp_path / 'out'}"]
    code, _, errors = harhmm("train", *where, *overrides.split())
    assert (code, message in errors) == (1, True), errors


def test_half_precision_is_refused_in_python_too(wearers):
    with pytest.raises(InputError, match="use bf16-mixed"):
        Recognizer.fit(wearers, trainer={"precision": "bf16-true"})


@pytest.mark.parametrize(("grow", "batches"), [(False, 4), (True, 1)])
def test_batches_grow_with_the_processes_on_request(
    recognizer, wearers, monkeypatch, grow, batches
):
    from dataclasses import replace

    from harhmm.recipes import train

    counts, pipeline = [], recognizer._pipeline
    monkeypatch.setattr(ProcessGroup, "broadcast", lambda team, make: make())
    monkeypatch.setattr(
        Runner, "_fit", lambda _, fit, *__: counts.append(len(fit.data.train_dataloader()))
    )
    recipe = replace(pipeline.recipe, batch_windows=100, validation=0, grow_batches=grow)
    recipe.mmie = replace(recipe.mmie, epochs=1)
    train(pipeline.corpus(wearers[:4]), recipe, 0, Runner(group=ProcessGroup(0, 4)))
    assert counts == [1, batches]  # those of EM always grow, since that cannot change its result
