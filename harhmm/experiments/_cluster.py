"""Start the processes of a distributed run."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.strategies.ddp import DDPStrategy
from lightning.fabric.utilities.exceptions import MisconfigurationException

from harhmm._errors import InputError
from harhmm.training._runner import quiet


def is_helper() -> bool:
    """Whether a launcher has started this process as another than the first."""
    return any(
        os.environ.get(key, "0") != "0"
        for key in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    )


@contextmanager
def processes(trainer: dict[str, Any], command: list[str]) -> Iterator[None]:
    """Join the process group for all stages and folds, and leave it clean for a sweep's next run.

    Unless a launcher has done so, Lightning starts the other processes with `command` as
    `sys.argv`.
    """
    where = {key: trainer[key] for key in ("accelerator", "devices", "num_nodes") if key in trainer}
    if (
        where.get("devices", 1) == 1
        and where.get("num_nodes", 1) == 1
        and "ddp" not in str(trainer.get("strategy"))
    ):
        yield
        return
    if trainer.get("strategy", "auto") not in ("auto", "ddp"):
        raise InputError(f"unknown trainer.strategy {trainer['strategy']!r}; choose from auto, ddp")
    environment = dict(os.environ)
    arguments = sys.argv
    threads = torch.get_num_threads()
    sys.argv = command
    try:
        with quiet():
            try:
                # The others wait while the first process tests a fold.
                fabric = Fabric(strategy=DDPStrategy(timeout=timedelta(hours=12)), **where)
            except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from None
            fabric.launch()
        yield
        fabric.barrier()
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        sys.argv = arguments
        os.environ.clear()
        os.environ.update(environment)
        torch.set_num_threads(threads)
