"""The processes of a run, and the device of each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import lightning.pytorch as pl
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException

from harhmm._errors import InputError

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Team:
    """This process among `size`. All must make the same calls, in the same order.

    Attributes:
        group: the gloo group that carries Python objects.
    """

    rank: int = 0
    size: int = 1
    group: Any = None

    def share(self, items: Sequence[_Value]) -> Sequence[_Value]:
        """Those that fall to this process."""
        return items[self.rank :: self.size]

    def gather(self, own: _Value) -> list[_Value]:
        """Every process's value, by rank."""
        values = [own] * self.size
        if self.size > 1:
            torch.distributed.all_gather_object(values, own, self.group)
        return values

    def from_first(self, make: Callable[[], _Value]) -> _Value:
        """The result of `make()` in the first process, for all. A module arrives on the CPU."""
        if self.size == 1:
            return make()
        box: list[Any] = [None if self.rank else make()]
        if isinstance(box[0], torch.nn.Module):
            box[0].cpu()
        torch.distributed.broadcast_object_list(box, group=self.group)
        value: _Value = box[0]
        return value


class TeamEnvironment(LightningEnvironment):
    """Tells Lightning that the team runs already, and that each member is a node of its own."""

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self._team.rank

    def teardown(self) -> None:
        pass


def devices_of(trainer: Mapping[str, Any]) -> list[torch.device]:
    """The devices of one node that these arguments of a `Trainer` name."""
    accelerator, devices = trainer.get("accelerator", "cpu"), trainer.get("devices", 1)
    if (accelerator, devices) == ("cpu", 1):
        return [torch.device("cpu")]
    plain: Any = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    try:
        strategy = pl.Trainer(
            accelerator=accelerator, devices=devices, plugins=[LightningEnvironment()], **plain
        ).strategy
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from None
    return list(getattr(strategy, "parallel_devices", None) or [strategy.root_device])
