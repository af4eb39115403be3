"""Read this process's rank, device and rendezvous address from its launcher's variables.

`tests/test_launch_workarounds.py` shows where Lightning's cluster environments misread them.
"""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

from harhmm._errors import InputError, counted, require_choice, require_range
from harhmm.training import devices_of, quiet

LOOPBACK = "127.0.0.1"
_SPECIAL_STEPS = 2**31  # SLURM gives higher step IDs to a batch script and an interactive shell.


class ProcessInfo(NamedTuple):
    """This process's place in the process group.

    Attributes:
        size, local_size: the world size, and the number of processes on this node.
        to_start: how many processes this one must start. They get the ranks that follow its rank.
        address, port: the rendezvous, where rank 0 listens. Port 0 means any free port.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    local_size: int = 1
    to_start: int = 0
    address: str = LOOPBACK
    port: int = 0


class _Tasks(NamedTuple):
    """The processes that a launcher has started, and this one's rank among them."""

    launcher: str
    size: int
    rank: int
    local_rank: int
    nodes: int


def _integer(*names: str, default: int = 0) -> int:
    """Return the value of the first of these environment variables that is set."""
    for name in names:
        if (text := os.environ.get(name)) is not None:
            if not text.isdecimal():
                raise InputError(f"the variable {name} must be a whole number, not {text!r}")
            return int(text)
    return default


def _is_under_srun() -> bool:
    """Tell a task of srun from a batch script, which has task 0's variables but no job step."""
    if "SLURM_PROCID" not in os.environ or "SLURM_PTY_PORT" in os.environ:
        return False
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID"))
    if step is None:
        return "SLURM_STEP_NUM_TASKS" in os.environ or _integer("SLURM_PROCID") > 0
    return step.isdecimal() and int(step) < _SPECIAL_STEPS


def _launched_tasks(nodes: int) -> _Tasks:
    if {"WORLD_SIZE", "LOCAL_RANK"} <= os.environ.keys():
        size, local_rank = _integer("WORLD_SIZE"), _integer("LOCAL_RANK")
        per_node = _integer("LOCAL_WORLD_SIZE", default=max(1, size // nodes))
        rank = _integer("RANK", default=_integer("NODE_RANK") * per_node + local_rank)
        return _Tasks("the launcher", size, rank, local_rank, size // per_node)
    if _is_under_srun():
        size = _integer("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1)
        nodes = _integer("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES", default=1)
        return _Tasks("srun", size, _integer("SLURM_PROCID"), _integer("SLURM_LOCALID"), nodes)
    if (size := _integer("SUBMITIT_LOCAL_NTASKS")) > 1:
        rank = _integer("SUBMITIT_LOCAL_GLOBALRANK")
        return _Tasks("submitit", size, rank, rank, 1)
    if nodes > 1 and not os.environ.keys() & {"NODE_RANK", "GROUP_RANK"}:
        raise InputError(
            f"trainer.num_nodes={nodes}, but this is the only process; in a batch script, put srun "
            "before the command; elsewhere, set MASTER_ADDR, MASTER_PORT and NODE_RANK on each node"
        )
    rank = _integer("NODE_RANK", "GROUP_RANK") if nodes > 1 else 0
    require_range("NODE_RANK", rank, 0, nodes - 1)
    return _Tasks("you", nodes, rank, 0, nodes)


def is_first_task() -> bool:
    """Say whether this process is alone, or the first of those that a launcher has started."""
    return not (_launched_tasks(1).rank or _integer("NODE_RANK"))


def launched_shape() -> tuple[int, int]:
    """Return the number of nodes on which a launcher has started tasks, and the tasks on each."""
    tasks = _launched_tasks(1)
    return tasks.nodes, max(1, tasks.size // tasks.nodes)


def _rendezvous(tasks: _Tasks) -> tuple[str, int]:
    if tasks.size == 1:
        return LOOPBACK, 0
    hosts = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST", "")
    root = SLURMEnvironment.resolve_root_node_address(hosts) if tasks.nodes > 1 else LOOPBACK
    address = os.environ.get("MASTER_ADDR") or root
    job = _integer("SLURM_JOB_ID", "SUBMITIT_LOCAL_JOB_ID")
    if not address or not (job or "MASTER_PORT" in os.environ):
        raise InputError("set MASTER_ADDR and MASTER_PORT to the first node, and a free port on it")
    # The steps of a job may run at the same time, so each needs a different port.
    step = _integer("SLURM_STEP_ID") if tasks.launcher == "srun" else 0
    return address, _integer("MASTER_PORT", default=15000 + (job + 997 * step) % 14000)


def locate(trainer_arguments: Mapping[str, Any]) -> ProcessInfo:
    """Find this process's place in the run that the arguments of a `Trainer` ask for.

    The launcher must have started a task for each device, or a task for each node.
    """
    require_choice("trainer.strategy", trainer_arguments.get("strategy", "auto"), ("auto", "ddp"))
    if not isinstance(nodes := trainer_arguments.get("num_nodes", 1), int) or nodes < 1:
        raise InputError(f"trainer.num_nodes must be a positive number, not {nodes!r}")
    tasks, wanted = _launched_tasks(nodes), trainer_arguments.get("devices", 1)
    task_per_device = isinstance(wanted, int) and tasks.size == nodes * wanted
    on_cpu = trainer_arguments.get("accelerator", "cpu") == "cpu"
    with quiet():
        if (
            task_per_device
            and not on_cpu
            and tasks.launcher == "srun"
            and torch.cuda.device_count() == 1
        ):
            # Under --gpus-per-task=1, each task sees only its GPU, as number 0. The processes of
            # torchrun all see the same GPUs.
            devices = devices_of({**trainer_arguments, "devices": 1}) * wanted
        else:
            devices = devices_of(trainer_arguments)
    size = nodes * len(devices)
    if tasks.nodes != nodes or tasks.size not in (nodes, size) or tasks.local_rank >= len(devices):
        raise InputError(_mismatch_message(tasks, nodes, len(devices)))
    device, per_task = devices[tasks.local_rank], size // tasks.size
    rank = tasks.rank * per_task
    return ProcessInfo(device, rank, size, len(devices), per_task - 1, *_rendezvous(tasks))


def _mismatch_message(tasks: _Tasks, nodes: int, devices: int) -> str:
    started = f"{counted(tasks.size, 'task')} on {counted(tasks.nodes, 'node')}"
    asked = f"{counted(devices, 'device')} on each of {counted(nodes, 'node')}"
    advice = f"trainer.devices={max(1, tasks.size // tasks.nodes)} trainer.num_nodes={tasks.nodes}"
    if tasks.launcher == "srun":
        advice = f"#SBATCH --nodes={nodes} --ntasks-per-node={devices}, or {advice}"
    elif tasks.launcher != "submitit":
        advice = f"torchrun --nnodes={nodes} --nproc-per-node={devices}, or {advice}"
    return f"{tasks.launcher} started {started}, but trainer asks for {asked}; write {advice}"
