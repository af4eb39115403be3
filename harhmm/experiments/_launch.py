"""Find out how this process was launched, and which processes it must still start itself."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

from harhmm._errors import InputError, counted, require_choice, require_range
from harhmm.training._processes import devices_of
from harhmm.training._runner import quiet

LOOPBACK = "127.0.0.1"
_LAST_STEP = 2**31  # SLURM gives higher numbers to a batch script and to an interactive shell


class ProcessInfo(NamedTuple):
    """This process's place in a run.

    Attributes:
        neighbours: the run's processes on this node, this one too.
        to_start: how many of them this one starts; they get the ranks after its own.
        address, port: where the first process listens; port 0 is any free one.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    neighbours: int = 1
    to_start: int = 0
    address: str = LOOPBACK
    port: int = 0


class _Tasks(NamedTuple):
    """The processes that a launcher has started."""

    launcher: str
    number: int
    rank: int
    local_rank: int
    nodes: int


def _number(*names: str, default: int = 0) -> int:
    """From the first of these variables that is set."""
    for name in names:
        if (text := os.environ.get(name)) is not None:
            if not text.isdecimal():
                raise InputError(f"the variable {name} must be a whole number, not {text!r}")
            return int(text)
    return default


def _is_under_srun() -> bool:
    """A batch script has the variables of its first task too, but not those of a step."""
    if "SLURM_PROCID" not in os.environ or "SLURM_PTY_PORT" in os.environ:
        return False
    step = os.environ.get("SLURM_STEP_ID", os.environ.get("SLURM_STEPID"))
    if step is None:
        return "SLURM_STEP_NUM_TASKS" in os.environ or _number("SLURM_PROCID") > 0
    return step.isdecimal() and int(step) < _LAST_STEP


def _tasks(nodes: int) -> _Tasks:
    if {"WORLD_SIZE", "LOCAL_RANK"} <= os.environ.keys():
        count, local = _number("WORLD_SIZE"), _number("LOCAL_RANK")
        each = _number("LOCAL_WORLD_SIZE", default=max(1, count // nodes))
        rank = _number("RANK", default=_number("NODE_RANK") * each + local)
        return _Tasks("the launcher", count, rank, local, count // each)
    if _is_under_srun():
        count = _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1)
        used = _number("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES", default=1)
        return _Tasks("srun", count, _number("SLURM_PROCID"), _number("SLURM_LOCALID"), used)
    if (count := _number("SUBMITIT_LOCAL_NTASKS")) > 1:
        rank = _number("SUBMITIT_LOCAL_GLOBALRANK")
        return _Tasks("submitit", count, rank, rank, 1)
    if nodes > 1 and not os.environ.keys() & {"NODE_RANK", "GROUP_RANK"}:
        raise InputError(
            f"trainer.num_nodes={nodes}, but this is the only process; in a batch script, put srun "
            "before the command; elsewhere, set MASTER_ADDR, MASTER_PORT and NODE_RANK on each node"
        )
    rank = _number("NODE_RANK", "GROUP_RANK") * (nodes > 1)
    require_range("NODE_RANK", rank, 0, nodes - 1)
    return _Tasks("you", nodes, rank, 0, nodes)


def _meeting_point(tasks: _Tasks) -> tuple[str, int]:
    if tasks.number == 1:
        return LOOPBACK, 0
    hosts = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
    first = SLURMEnvironment.resolve_root_node_address(hosts) if hosts and tasks.nodes > 1 else None
    address = os.environ.get("MASTER_ADDR") or first or (LOOPBACK if tasks.nodes == 1 else None)
    job = _number("SLURM_JOB_ID", "SUBMITIT_LOCAL_JOB_ID")
    if address is None or not (job or "MASTER_PORT" in os.environ):
        raise InputError("set MASTER_ADDR and MASTER_PORT to the first node, and a free port on it")
    step = _number("SLURM_STEP_ID") if tasks.launcher == "srun" else 0
    return address, _number("MASTER_PORT", default=15000 + (job + 997 * step) % 14000)


def locate(trainer: Mapping[str, Any]) -> ProcessInfo:
    """A launcher may start a process for each device; or for each node, which starts the rest."""
    require_choice("trainer.strategy", trainer.get("strategy", "auto"), ("auto", "ddp"))
    if not isinstance(nodes := trainer.get("num_nodes", 1), int) or nodes < 1:
        raise InputError(f"trainer.num_nodes must be a positive number, not {nodes!r}")
    tasks, wanted = _tasks(nodes), trainer.get("devices", 1)
    shows_one_gpu = trainer.get("accelerator", "cpu") != "cpu" and torch.cuda.device_count() == 1
    with quiet():
        if shows_one_gpu and isinstance(wanted, int) and tasks.number == nodes * wanted:
            devices = devices_of({**trainer, "devices": 1}) * wanted  # as --gpus-per-task=1 does
        else:
            devices = devices_of(trainer)
    size = nodes * len(devices)
    if (
        tasks.nodes != nodes
        or tasks.number not in (nodes, size)
        or tasks.local_rank >= len(devices)
    ):
        raise InputError(_mismatch(tasks, nodes, len(devices)))
    each = size // tasks.number
    place = tasks.rank * each, size, len(devices), each - 1
    return ProcessInfo(devices[tasks.local_rank], *place, *_meeting_point(tasks))


def _mismatch(tasks: _Tasks, nodes: int, devices: int) -> str:
    started = f"{counted(tasks.number, 'task')} on {counted(tasks.nodes, 'node')}"
    asked = f"{counted(devices, 'device')} on each of {counted(nodes, 'node')}"
    theirs = (
        f"#SBATCH --nodes={nodes} --ntasks-per-node={devices}"
        if tasks.launcher == "srun"
        else f"torchrun --nnodes={nodes} --nproc-per-node={devices}"
    )
    ours = f"trainer.devices={max(1, tasks.number // tasks.nodes)} trainer.num_nodes={tasks.nodes}"
    advice = f"{theirs}, or {ours}" if tasks.launcher != "submitit" else ours
    return f"{tasks.launcher} started {started}, but trainer asks for {asked}; write {advice}"
