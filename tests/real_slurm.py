"""The batch scripts of the docs on a real SLURM: `make test-slurm`, as root.

It starts its own munged, slurmctld and two slurmd on loopback. Their GPUs are empty files, and the
jobs train on the CPU.
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from jobs import BIN, JOB, SCRIPTS, assert_same_run, free_port, signalling

from harhmm.cli import main

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={root}/munge.socket,cred_expire=10
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool_%n
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/%n.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
GresTypes=gpu
NodeName=a NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[1]} CPUs=8 Gres=gpu:2
NodeName=b NodeHostname=localhost NodeAddr=127.0.0.1 Port={ports[2]} CPUs=8 Gres=gpu:2
PartitionName=all Nodes=a,b Default=YES State=UP
"""


def output_of(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    return (done.stdout + done.stderr).strip()


def wait_until(condition, seconds, explain):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, explain()
        time.sleep(1)


@pytest.fixture(scope="module")
def slurm():
    assert shutil.which("slurmctld"), "install slurm-wlm and munge"
    root = Path(tempfile.mkdtemp())
    root.chmod(0o755)
    (root / "key").write_bytes(os.urandom(128))
    (root / "key").chmod(0o600)
    host, ports = socket.gethostname().partition(".")[0], [free_port() for _ in range(3)]
    (root / "slurm.conf").write_text(CONFIGURATION.format(root=root, host=host, ports=ports))
    (root / "gres.conf").write_text(f"Name=gpu File={root}/gpu[0-1]\n")
    (root / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
    for name in ("gpu0", "gpu1"):
        (root / name).touch()
    files = {"socket": "munge.socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", *(f"--{k}={root / name}" for k, name in files.items())]
    commands = [munged, ["slurmctld", "-D"], *(["slurmd", "-D", "-N", node] for node in "ab")]
    with pytest.MonkeyPatch.context() as patch, (root / "log").open("w") as log:
        patch.setenv("SLURM_CONF", str(root / "slurm.conf"))
        patch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
        patch.setenv("MASTER_ADDR", "127.0.0.1")  # The nodes' names do not resolve.
        daemons = []
        try:
            for command in commands:
                daemons.append(subprocess.Popen(command, stdout=log, stderr=log))
                time.sleep(1)
            wait_until(
                lambda: output_of("sinfo", "-ho", "%D %t") == "2 idle", 40, (root / "log").read_text
            )
            yield
        finally:
            output_of("scancel", "--partition=all")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()
            shutil.rmtree(root)


@pytest.fixture(scope="module")
def alone(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("alone")
    main(["train", *JOB, f"data.path={folder}", f"out={out}"])
    return out


def submitted(script, *arguments, cwd):
    """Submit a script and wait for it. Return SLURM's description of the job, and its output."""
    (cwd / "job.sbatch").write_text(script)
    options = ["--parsable", "--output=log", "--open-mode=append", "job.sbatch"]
    job = output_of("sbatch", *options, *JOB, "trainer.accelerator=cpu", *arguments, cwd=cwd)
    assert job.isdecimal(), job
    wait_until(lambda: not output_of("squeue", "-h"), 600, lambda: output_of("squeue"))
    return output_of("scontrol", "show", "job", job), (cwd / "log").read_text()


@pytest.mark.parametrize("name", [*SCRIPTS, "without_srun"])
def test_a_script_gives_one_processs_model(slurm, alone, folder, tmp_path, name):
    script = SCRIPTS.get(name, SCRIPTS["one_node"].replace("srun ", ""))
    description, log = submitted(script, f"data.path={folder}", cwd=tmp_path)
    assert "JobState=COMPLETED" in description, log
    assert_same_run(*(tmp_path / "runs").iterdir(), alone, 2e-3)


def test_a_signal_requeues_the_job(slurm, alone, folder, tmp_path):
    signal = signalling(tmp_path, stage="validation_mmie", name="USR1", through_slurm=True)
    description, log = submitted(SCRIPTS["one_node"], f"data.path={folder}", signal, cwd=tmp_path)
    assert {"JobState=COMPLETED", "Restarts=1"} <= set(description.split()), log
    assert "validation mmie (resumed)" in log
    assert_same_run(*(tmp_path / "runs").iterdir(), alone, 2e-3)


def test_a_wrong_script_says_what_to_change(slurm, folder, tmp_path):
    description, log = submitted(SCRIPTS["one_node"], "trainer.devices=4", cwd=tmp_path)
    assert "JobState=FAILED" in description
    assert "write #SBATCH --nodes=1 --ntasks-per-node=4, or trainer.devices=2" in log
