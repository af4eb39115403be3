"""The process group of a run, and the arguments that put a `Trainer` into it.

Lightning is imported only inside functions, because importing it takes seconds.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch

from harhmm._errors import InputError

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class ProcessGroup:
    """The processes that work together. All must call the same collectives in the same order.

    Attributes:
        rank: this process's index in the group.
        size: the world size.
        handle: torch's gloo group, which carries Python objects.
    """

    rank: int = 0
    size: int = 1
    handle: Any = None

    def share(self, items: Sequence[_Value]) -> Sequence[_Value]:
        """Return this rank's share of `items`, which are dealt out round-robin."""
        return items[self.rank :: self.size]

    def all_gather(self, value: _Value) -> list[_Value]:
        """Return the values of all processes, in order of rank."""
        values = [value] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, value, self.handle)
        return values

    def broadcast(self, make: Callable[[], _Value]) -> _Value:
        """Call `make` on rank 0, and return its result on all ranks. Modules arrive on the CPU."""
        if self.size == 1:
            return make()
        objects: list[Any] = [None if self.rank else make()]
        if isinstance(objects[0], torch.nn.Module):
            objects[0].cpu()
        torch.distributed.broadcast_object_list(objects, group=self.handle)
        value: _Value = objects[0]
        return value


def devices_of(trainer_arguments: Mapping[str, Any]) -> list[torch.device]:
    """Return the devices on one node that a `Trainer` with these arguments would use."""
    accelerator = trainer_arguments.get("accelerator", "cpu")
    devices = trainer_arguments.get("devices", 1)
    if (accelerator, devices) == ("cpu", 1):
        return [torch.device("cpu")]

    from lightning.fabric.plugins.environments.lightning import LightningEnvironment
    from lightning.fabric.utilities.exceptions import MisconfigurationException
    from lightning.pytorch import Trainer

    bare: Any = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    try:
        strategy = Trainer(
            accelerator=accelerator, devices=devices, plugins=[LightningEnvironment()], **bare
        ).strategy
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from None
    return list(getattr(strategy, "parallel_devices", None) or [strategy.root_device])


def placement(
    group: ProcessGroup, device: torch.device | None, trainer_arguments: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the arguments that make a `Trainer` run on `device`, within the running `group`.

    In a group of one it runs alone, even if a launcher has started other processes beside it.
    Without a device, the launch is left to Lightning, which only must not requeue the job.
    """
    from lightning.fabric.plugins.environments.cluster_environment import ClusterEnvironment
    from lightning.fabric.plugins.environments.lightning import LightningEnvironment
    from lightning.fabric.plugins.environments.slurm import SLURMEnvironment

    class RunningGroup(LightningEnvironment):
        """Presents each process of the running group as a node with one device."""

        @property
        def creates_processes_externally(self) -> bool:
            return True

        def local_rank(self) -> int:
            return 0

        def node_rank(self) -> int:
            return group.rank

        def teardown(self) -> None:
            """Keep `WORLD_SIZE`, which the base class deletes and a sweep's next job needs."""

    given = trainer_arguments.get("plugins") or []
    given = list(given) if isinstance(given, list | tuple) else [given]
    plugins = [plugin for plugin in given if not isinstance(plugin, ClusterEnvironment)]
    if device is None:
        if plugins == given and SLURMEnvironment.detect():
            given.append(SLURMEnvironment(auto_requeue=False))
        return {"plugins": given}
    distributed, on_cpu = group.size > 1, device.type == "cpu"
    return {
        "accelerator": trainer_arguments.get("accelerator", "cpu" if on_cpu else "gpu"),
        "devices": 1 if on_cpu else [device.index or 0],
        "num_nodes": group.size,
        "strategy": "ddp" if distributed else "auto",
        "plugins": [*plugins, RunningGroup() if distributed else LightningEnvironment()],
    }
