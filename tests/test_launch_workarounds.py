"""What plain Lightning gets wrong about a launch, with a test for each of our workarounds.

The tests assert the faults. When one fails after an upgrade, its workaround may be ready to go.
"""

import multiprocessing
import os
import runpy
import signal
import sys
import threading
from datetime import datetime
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import hydra
import pytest
import torch
from hydra.core.hydra_config import HydraConfig
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.fabric.strategies.launchers import subprocess_script
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.accelerators import cuda

from harhmm import InputError
from harhmm.experiments._cluster import _store_server, _Watchdog
from harhmm.experiments._launch import LOOPBACK, ProcessInfo, locate
from harhmm.experiments._signals import exit_on_signals
from harhmm.training._processes import ProcessGroup, placement

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals and /proc"),
    pytest.mark.filterwarnings("ignore:::lightning"),
]
BATCH = "SLURM_JOB_ID=7 SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NODEID=0 SLURM_NODELIST=127.0.0.1"
SRUN = f"{BATCH} SLURM_STEP_ID=0"
TWO_TASKS = "SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=2"
CPU = torch.device("cpu")
BARE = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


@pytest.fixture(autouse=True)
def _isolated(monkeypatch, tmp_path):
    """Undo what Lightning writes to the environment, and keep it from probing for a free port."""
    monkeypatch.chdir(tmp_path)
    for package in ("fabric", "pytorch"):
        rank_zero_only = import_module(f"lightning.{package}.utilities").rank_zero_only
        monkeypatch.setattr(rank_zero_only, "rank", 0)
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1", STANDALONE_PORT="1"):
        yield


@pytest.fixture
def commands(monkeypatch):
    """The commands that Lightning's launcher would run. None of them is run."""
    seen = []
    recorder = SimpleNamespace(Popen=lambda command, **_: seen.append(command))
    monkeypatch.setattr(subprocess_script, "subprocess", recorder)
    monkeypatch.setattr(subprocess_script, "_launch_process_observer", lambda _: None)
    return seen


def export(variables):
    os.environ.update(pair.split("=") for pair in variables.split())


def lightning_launch(devices=2, nodes=1, function=lambda: None):
    """Do what `Fabric.launch` does, short of the rendezvous, and return the strategy."""
    strategy = Fabric(accelerator="cpu", strategy="ddp", devices=devices, num_nodes=nodes).strategy
    strategy._configure_launcher()
    strategy._set_world_ranks()
    strategy.launcher.launch(function)
    return strategy


# Reading the launcher's variables: experiments/_launch.py


def test_a_batch_script_without_srun_waits_for_tasks_that_nobody_starts(commands):
    export(f"{BATCH} {TWO_TASKS}")
    assert locate({"devices": 2}).to_start == 1
    assert (lightning_launch().world_size, commands) == (2, [])


def test_a_task_for_each_node_leaves_the_other_devices_idle(commands):
    export(f"{SRUN} SLURM_NTASKS=1")
    assert locate({"devices": 2}).to_start == 1
    assert (lightning_launch().world_size, commands) == (1, [])


def test_srun_with_ntasks_alone_is_refused():
    export(f"{SRUN} SLURM_NTASKS=2")
    assert locate({"devices": 2}).size == 2
    with pytest.raises(RuntimeError, match="not supported"):
        lightning_launch()


def test_the_steps_of_a_job_share_a_port():
    ours, lightnings = set(), set()
    for step in (0, 1):
        export(f"{BATCH} {TWO_TASKS} SLURM_STEP_ID={step}")
        ours.add(locate({"devices": 2}).port)
        lightnings.add(SLURMEnvironment().main_port)
        del os.environ["MASTER_PORT"]
    assert (len(ours), len(lightnings)) == (2, 1)


def test_a_gpu_for_each_task_is_refused(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr("lightning.fabric.accelerators.cuda.num_cuda_devices", lambda: 1)
    monkeypatch.setattr(cuda, "num_cuda_devices", lambda: 1)
    export(f"{SRUN} {TWO_TASKS} SLURM_PROCID=1 SLURM_LOCALID=1")
    assert locate({"accelerator": "cuda", "devices": 2}).device == torch.device("cuda", 0)
    with pytest.raises(MisconfigurationException, match="only has"):
        Trainer(accelerator="cuda", devices=2, **BARE)


@pytest.mark.parametrize(
    ("variables", "devices", "nodes"),
    [
        ("SUBMITIT_LOCAL_NTASKS=2 SUBMITIT_LOCAL_GLOBALRANK=1 SUBMITIT_LOCAL_JOB_ID=7", 2, 1),
        ("WORLD_SIZE=2 RANK=1 LOCAL_RANK=0 MASTER_ADDR=127.0.0.1 MASTER_PORT=1", 1, 2),
    ],
)
def test_rank_1_takes_itself_for_rank_0(commands, variables, devices, nodes):
    export(variables)
    assert locate({"devices": devices, "num_nodes": nodes}).rank == 1
    assert lightning_launch(devices, nodes).global_rank == 0


@pytest.mark.parametrize("variables", ["", "NODE_RANK=1", "NODE_RANK=2"])
def test_two_nodes_that_can_never_meet_are_accepted(commands, variables):
    export(variables)
    with pytest.raises(InputError):
        locate({"num_nodes": 2})
    assert lightning_launch(1, 2).world_size == 2


def test_a_malformed_variable_is_not_named():
    export("NODE_RANK=first")
    with pytest.raises(InputError, match="NODE_RANK"):
        locate({"num_nodes": 2})
    with pytest.raises(ValueError, match=r"^invalid literal"):
        LightningEnvironment().node_rank()


# Starting a node's other processes: experiments/_cluster.py, and the folder in _main.py


@pytest.fixture
def hydra_jobs(monkeypatch):
    """Run a Hydra program whose jobs launch two processes, and return the jobs' folders."""
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", None)
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*argv):
        folders = []

        def job(_):
            folders.append(HydraConfig.get().runtime.output_dir)
            lightning_launch()

        quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
        monkeypatch.setattr(sys, "argv", [*argv, *quiet])
        hydra.main(str(Path.cwd()), version_base="1.3")(job)()
        return folders

    return run


def test_a_subcommand_is_lost(hydra_jobs, commands):
    """Hydra needs `train` removed from `sys.argv`, from which Lightning builds the command."""
    with pytest.raises(hydra.errors.OverrideParseException):
        hydra_jobs("harhmm", "train")
    hydra_jobs("harhmm")
    (command,) = commands
    assert "train" not in command


def test_a_submitted_job_starts_the_submitters_module_again(commands, monkeypatch):
    module = SimpleNamespace(name="submitit.core._submit")
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", module)
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    lightning_launch()
    assert commands[0][1:3] == ["-m", module.name]


def test_a_child_repeats_the_whole_sweep_in_other_folders(hydra_jobs, commands, monkeypatch):
    parents = hydra_jobs("train.py", "--multirun", "+seed=0,1")
    (command,) = commands
    export("LOCAL_RANK=1")
    later = SimpleNamespace(now=lambda: datetime(2100, 1, 1))
    monkeypatch.setattr("hydra.core.utils.datetime", later)
    repeats = hydra_jobs(*command[1:])
    assert len(repeats) == 2
    assert not set(repeats) & set(parents)


def test_the_store_of_a_single_node_listens_on_all_interfaces(commands, monkeypatch):
    """TCPStore does so unless it is handed a socket. The mock keeps this test from listening."""
    store = mock.Mock(side_effect=InterruptedError)
    monkeypatch.setattr(import_module("torch.distributed.rendezvous"), "TCPStore", store)
    with pytest.raises(InterruptedError):
        lightning_launch().setup_environment()
    assert store.call_args.kwargs["is_master"]
    assert "master_listen_fd" not in store.call_args.kwargs

    ours = _store_server.__wrapped__(LOOPBACK, 0)
    assert f"0100007F:{ours.port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()


# The watchdog: experiments/_cluster.py

ORPHAN = """
import os, signal, time
from lightning.fabric import Fabric

def work():
    if os.environ["LOCAL_RANK"] == "0":
        os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(2)
    print("rank 1 goes on")

strategy = Fabric(accelerator="cpu", strategy="ddp", devices=2).strategy
strategy._configure_launcher()
strategy.launcher.launch(work)
"""


@pytest.mark.slow
def test_a_killed_rank_0_leaves_orphans(monkeypatch):
    """Rank 0 is a fork of this process, which saves it the imports."""
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    Path("orphan.py").write_text(ORPHAN)
    reader, writer = os.pipe()

    def rank_0():
        os.dup2(writer, 1)
        runpy.run_path("orphan.py", run_name="__main__")

    monkeypatch.setattr(sys, "argv", ["orphan.py"])
    process = multiprocessing.get_context("fork").Process(target=rank_0)
    process.start()
    os.close(writer)
    with os.fdopen(reader) as output:
        assert output.read() == "rank 1 goes on\n"
    process.join()
    assert process.exitcode == -signal.SIGKILL


def test_nothing_watches_the_tasks_of_a_launcher(monkeypatch):
    export(f"{SRUN} {TWO_TASKS}")
    before, during = set(threading.enumerate()), set()
    lightning_launch(function=lambda: during.update(threading.enumerate()))
    assert during <= before

    server = _store_server.__wrapped__(LOOPBACK, 0)
    first, second = (_Watchdog(ProcessInfo(CPU, n, 2, port=server.port), "0", []) for n in (0, 1))
    assert (second._find_failure(), first._find_failure()) == (None, None)
    monkeypatch.setattr("harhmm.experiments._cluster._HEARTBEAT_TIMEOUT_S", 0)
    assert first._find_failure() == "process 1 no longer answers"
    del server
    assert second._find_failure() == "the first process has ended"


# Signals: experiments/_signals.py


def fit(during_a_step, **arguments):
    class Module(LightningModule):
        def training_step(self, _):
            during_a_step()

        def configure_optimizers(self):
            return None

    Trainer(accelerator="cpu", max_epochs=1, **BARE, **arguments).fit(Module(), [0, 1])


def handle(number):
    """Call the signal's handler. Sending the signal would end pytest if there were none."""
    signal.getsignal(number)(number, None)


def test_sigterm_exits_as_a_success():
    with pytest.raises(SystemExit) as lightnings:
        fit(lambda: handle(signal.SIGTERM))
    with pytest.raises(SystemExit) as ours, exit_on_signals():
        handle(signal.SIGTERM)
    assert (lightnings.value.code, ours.value.code) == (None, 128 + signal.SIGTERM)


def test_a_job_is_requeued_only_during_a_fit_and_on_one_signal():
    def handled():
        return [callable(signal.getsignal(number)) for number in (signal.SIGUSR1, signal.SIGUSR2)]

    export(f"{SRUN} SLURM_NTASKS=1")
    during = []
    fit(lambda: during.append(handled()))
    assert (during[0], handled()) == ([True, False], [False, False])
    with exit_on_signals():
        assert handled() == [True, True]


# A Trainer within a running process group: training/_processes.py


def test_a_trainer_in_a_running_group_would_start_it_again():
    plain = Trainer(accelerator="cpu", devices=2, strategy="ddp", **BARE).strategy
    ours = Trainer(**placement(ProcessGroup(0, 2), CPU, {}), **BARE).strategy
    assert not plain.cluster_environment.creates_processes_externally
    assert ours.cluster_environment.creates_processes_externally


def test_a_fit_deletes_the_world_size_that_the_next_job_needs():
    export("WORLD_SIZE=2")
    placement(ProcessGroup(0, 2), CPU, {})["plugins"][0].teardown()
    assert "WORLD_SIZE" in os.environ
    LightningEnvironment().teardown()
    assert "WORLD_SIZE" not in os.environ


def test_a_task_of_srun_cannot_train_a_fold_alone():
    export(f"{SRUN} SLURM_NTASKS=2")
    assert Trainer(**placement(ProcessGroup(), CPU, {}), **BARE).world_size == 1
    with pytest.raises(RuntimeError, match="not supported"):
        Trainer(accelerator="cpu", devices=1, **BARE)
