"""One resumable stage of a recipe: some epochs of a public LightningModule."""

import copy
import math
from collections.abc import Callable
from typing import Any

import lightning.pytorch as pl
import torch
from torch import nn

from harhmm._errors import InputError
from harhmm.models._activity import ActivityModel
from harhmm.models._calling import evaluating
from harhmm.training._batches import Batches
from harhmm.training._modules import BaumWelchModule, HMMModule

_GROUPS = {
    "means": lambda name: name.startswith("emission.") and name.endswith("offsets"),
    "covariances": lambda name: (
        name.startswith("emission.") and name.endswith(("log_scales", "lower"))
    ),
    "emission": lambda name: name.startswith("emission."),
    "projection": lambda name: name.startswith("projection."),
    "network": lambda name: name.startswith("second_opinion."),
    "transitions": lambda name: name.startswith("graph."),
}


def chosen_parameters(model: ActivityModel, groups: list[str]) -> dict[str, nn.Parameter]:
    """The parameters in the named groups."""
    named = ((name, p) for name, p in model.named_parameters() if p.requires_grad and p.numel())
    chosen = {name: p for name, p in named if any(_GROUPS[group](name) for group in groups)}
    if not chosen:
        raise InputError(
            f"a model with {type(model.emission).__name__} emissions has no parameters in "
            f"{', '.join(groups)}"
        )
    return chosen


class Stage(pl.Callback):
    """Keeps a module's figures by epoch, and all that it needs to be resumed.

    Args:
        module: what trains.
        training: batches, which are already split among the processes.
        epochs: the most.
        validation: batches on which each epoch is measured.
        patience: if given, the model of the best epoch is kept, where epoch 0, the start, competes
            too; and the stage ends so many epochs after it.
        groups: of the parameters that a gradient moves.
        anneal: whether the learning rate falls to zero.

    Attributes:
        progress, optimizer_state: with the parameters, all that a resumed stage needs.
    """

    def __init__(
        self,
        module: HMMModule | BaumWelchModule,
        training: Batches,
        epochs: int,
        seed: int,
        *,
        validation: Batches | None = None,
        patience: int | None = None,
        groups: list[str] | None = None,
        anneal: bool = False,
    ) -> None:
        assert isinstance(module.hmm, ActivityModel)
        self.module, self.model = module, module.hmm
        self.training, self.validation = training, validation
        self.epochs, self._seed, self._anneal = epochs, seed, anneal
        self._patience = patience if validation else None
        self.progress: dict[str, Any] = {"history": [], "best_epoch": 0, "best_model": None}
        self.optimizer_state: dict[str, Any] | None = None
        self.after_epoch: Callable[[], None] = lambda: None
        self._frozen: list[nn.Parameter] = []
        if groups is not None:
            trained = {id(p) for p in chosen_parameters(self.model, groups).values()}
            parameters = (p for p in self.model.parameters() if p.requires_grad)
            self._frozen = [p for p in parameters if id(p) not in trained]

    @property
    def epochs_done(self) -> int:
        return int(self.progress["history"][-1]["epoch"]) if self.progress["history"] else 0

    @property
    def finished(self) -> bool:
        last = min(self.epochs, self.progress["best_epoch"] + (self._patience or math.inf))
        return bool(self.epochs_done >= last or self.progress.get("stopped"))

    def setup(self, trainer: pl.Trainer, module: pl.LightningModule, stage: str) -> None:
        for parameter in self._frozen:
            parameter.requires_grad_(False)
        for batches in filter(None, (self.training, self.validation)):
            batches.rank, batches.processes = trainer.global_rank, trainer.world_size
        self.training.epoch = self.epochs_done

    def finish(self) -> None:
        """Leave the model on the CPU, with its best parameters."""
        for parameter in self._frozen:
            parameter.requires_grad_(True)
        self.model.cpu().float().eval().zero_grad()
        if self.progress["best_model"] is not None:
            self.model.load_state_dict(self.progress["best_model"])

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self.optimizer_state is not None:
            trainer.optimizers[0].load_state_dict(self.optimizer_state)
        if self._patience and not self.progress["history"]:
            self._record({"epoch": 0})
        for row in self.progress["history"]:
            self._write(row)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # Dropout draws the same after a resume.
        torch.manual_seed(hash((self._seed, self.epochs_done, trainer.global_rank)) % 2**32)
        if self._anneal and isinstance(module, HMMModule):
            for group in trainer.optimizers[0].param_groups:
                group["lr"] = module.learning_rate * (1 - self.epochs_done / self.epochs) ** 2

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if not math.isfinite(loss := float(trainer.callback_metrics["train_loss"])):
            raise InputError(
                f"training diverged in epoch {self.epochs_done + 1}; lower the learning rate"
            )
        row = self._record({"epoch": self.epochs_done + 1, "loss": loss})
        for name in set(row) - {"epoch", "loss"}:
            module.log(name, row[name], logger=False)
        self._write(row)
        if isinstance(module, HMMModule):
            self.optimizer_state = trainer.optimizers[0].state_dict()
        self.training.epoch = self.epochs_done
        trainer.should_stop |= self.finished
        self.after_epoch()

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.should_stop and not self.finished and trainer.early_stopping_callbacks:
            self.progress["stopped"] = True
            self.after_epoch()

    def _record(self, row: dict[str, float]) -> dict[str, float]:
        history = self.progress["history"]
        if self.validation:
            row |= self._validate(self.validation)
        if self._patience and all(row["expected_error"] < old["expected_error"] for old in history):
            state = {name: t.cpu() for name, t in copy.deepcopy(self.model.state_dict()).items()}
            self.progress |= {"best_epoch": row["epoch"], "best_model": state}
        history.append(row)
        return row

    @torch.no_grad()
    def _validate(self, batches: Batches) -> dict[str, float]:
        """Outside Lightning's own loop, which cannot let the start compete."""
        module, names = self.module, list[str]()
        with evaluating(module):
            for batch in batches:
                names = module._measure(batch.to(module.device))
        means: dict[str, Any] = {name: module.means[name] for name in names}
        figures = {name: float(mean.compute()) for name, mean in means.items()}
        for mean in means.values():
            mean.reset()
        return figures

    def _write(self, row: dict[str, float]) -> None:
        for logger in self.module.loggers:
            named = row | ({"train_loss": row["loss"]} if "loss" in row else {})
            logger.log_metrics(named, int(row["epoch"]))
