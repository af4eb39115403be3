"""The LightningModule and the DataModule that train every model."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import lightning.pytorch as pl
import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm.emissions._base import Statistics, accumulate
from harhmm.models._activity import ActivityModel, Batch
from harhmm.models._objectives import Objective
from harhmm.training._batches import Batches
from harhmm.training._recipe import BaumWelchSettings
from harhmm.training._validation import outcomes

_GROUPS = {
    "means": lambda name: name.startswith("emission.") and name.endswith("offsets"),
    "covariances": lambda name: (
        name.startswith("emission.") and name.endswith(("log_scales", "lower"))
    ),
    "emission": lambda name: name.startswith("emission."),
    "projection": lambda name: name.startswith("projection."),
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


@dataclass
class Descent:
    """Minimise the objective over all the data, plus `penalty(model, the model at the start)`."""

    objective: Objective
    penalty: Callable[[ActivityModel, ActivityModel], Tensor]
    groups: list[str]
    learning_rate: float
    patience: int = 0
    anneal: bool = False


class Data(pl.LightningDataModule):
    """Hands Lightning batches that are already split among the processes."""

    def __init__(self, training: Batches, validation: Batches | None = None) -> None:
        super().__init__()
        self.training, self.validation = training, validation

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        for batches in filter(None, (self.training, self.validation)):
            batches.rank, batches.processes = self.trainer.global_rank, self.trainer.world_size

    def train_dataloader(self) -> Batches:
        return self.training


class Stage(pl.LightningModule):
    """Some epochs of Baum-Welch or of gradient descent.

    With validation data, the model of the best epoch is kept; epoch 0, the start, competes too.
    `progress` and the optimizer are all that a resumed stage needs beside the parameters.
    """

    def __init__(
        self,
        model: ActivityModel,
        rule: BaumWelchSettings | Descent,
        data: Data,
        epochs: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.model, self.rule, self.data, self.epochs, self.seed = model, rule, data, epochs, seed
        self.progress: dict[str, Any] = {"history": [], "best_epoch": 0, "best_model": None}
        self.optimizer_state: dict[str, Any] | None = None
        self.after_epoch: Callable[[], None] = lambda: None
        self.automatic_optimization = isinstance(rule, Descent)
        self._sums = Statistics()
        self._frozen: list[nn.Parameter] = []
        self._origin = [model.clone().requires_grad_(False)]  # in a list, to stay out of the state
        if isinstance(rule, Descent):
            trained = {id(p) for p in chosen_parameters(model, rule.groups).values()}
            self._frozen = [
                p for p in model.parameters() if p.requires_grad and id(p) not in trained
            ]

    @property
    def epochs_done(self) -> int:
        return int(self.progress["history"][-1]["epoch"]) if self.progress["history"] else 0

    @property
    def finished(self) -> bool:
        patience = (
            self.rule.patience
            if isinstance(self.rule, Descent) and self.data.validation
            else math.inf
        )
        return bool(self.epochs_done >= min(self.epochs, self.progress["best_epoch"] + patience))

    def setup(self, stage: str) -> None:
        for parameter in self._frozen:
            parameter.requires_grad_(False)

    def finish(self) -> None:
        """Leave the model on the CPU, with its best parameters."""
        for parameter in self._frozen:
            parameter.requires_grad_(True)
        self.model.cpu().float().eval().zero_grad()
        if self.progress["best_model"] is not None:
            self.model.load_state_dict(self.progress["best_model"])

    def configure_optimizers(self) -> torch.optim.Optimizer | None:
        if not isinstance(self.rule, Descent):
            return None
        optimizer = torch.optim.Adam(
            [p for p in self.model.parameters() if p.requires_grad], self.rule.learning_rate
        )
        if self.optimizer_state is not None:
            optimizer.load_state_dict(self.optimizer_state)
        return optimizer

    def on_train_start(self) -> None:
        self._origin[0].to(self.device, next(self.model.parameters()).dtype)
        self.data.training.epoch = self.epochs_done
        if self.data.validation and not self.progress["history"]:
            self._record({"epoch": 0})
        for row in self.progress["history"]:
            self._log(row)

    def on_train_epoch_start(self) -> None:
        self._sums = Statistics()
        self.model.train(isinstance(self.rule, Descent))
        # Dropout draws the same after a resume.
        torch.manual_seed(hash((self.seed, self.epochs_done, self.global_rank)) % 2**32)
        if isinstance(self.rule, Descent) and self.rule.anneal:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.rule.learning_rate * (1 - self.epochs_done / self.epochs) ** 2

    def training_step(self, batch: Batch) -> Tensor | None:
        if not isinstance(self.rule, Descent):
            if not self.rule.use_labels:
                batch = batch._replace(labels=torch.full_like(batch.labels, -1))
            self._sums = accumulate(
                self._sums, self.model.statistics(batch, self.rule.unlabelled_weight)
            )
            return None
        loss = self.rule.objective(self.model, batch)
        self._sums = accumulate(self._sums, {"loss": loss.detach()})
        # DDP averages the processes' gradients, and expects one for every parameter.
        everything = sum(p.sum() for p in self.model.parameters() if p.requires_grad) * 0
        whole = loss * len(self.data.training) * self.trainer.world_size
        total: Tensor = whole + self.rule.penalty(self.model, self._origin[0]) + everything
        return total / max(1, self.data.training.n_labelled)

    def _summed(self, value: Tensor) -> Tensor:
        total: Tensor = self.trainer.strategy.reduce(value.contiguous().clone(), reduce_op="sum")
        return total

    def on_train_epoch_end(self) -> None:
        sums = {name: self._summed(value) for name, value in sorted(self._sums.items())}
        if isinstance(self.rule, Descent):
            loss = float(sums["loss"]) / max(1, self.data.training.n_labelled)
        else:
            loss = -float(sums["log_likelihood"]) / self.data.training.n_windows
            self.model.update(sums)
        if not math.isfinite(loss):
            raise InputError(
                f"training diverged in epoch {self.epochs_done + 1}; lower the learning rate"
            )
        self._record({"epoch": self.epochs_done + 1, "loss": loss})
        self._log(self.progress["history"][-1])
        if self.trainer.optimizers and isinstance(self.rule, Descent):
            self.optimizer_state = self.trainer.optimizers[0].state_dict()
        self.data.training.epoch = self.epochs_done
        self.trainer.should_stop |= self.finished
        self.after_epoch()

    def _record(self, row: dict[str, float]) -> None:
        history = self.progress["history"]
        if self.data.validation:
            row |= self._validate(self.data.validation)
            if all(row["expected_error"] < earlier["expected_error"] for earlier in history):
                state = {
                    name: t.cpu() for name, t in copy.deepcopy(self.model.state_dict()).items()
                }
                self.progress |= {"best_epoch": row["epoch"], "best_model": state}
        history.append(row)

    def _validate(self, batches: Batches) -> dict[str, float]:
        """The error in percent, and its expectation under the posteriors, which moves smoothly."""
        self.model.eval()
        sums = torch.zeros(2, device=self.device)
        for batch in batches:
            right, _, truth = outcomes(self.model, Batch(*(part.to(self.device) for part in batch)))
            sums += torch.stack([(~right).sum(), (1 - truth).sum()])
        error, expected = (100 * self._summed(sums) / batches.n_labelled).tolist()
        return {"validation_error": error, "expected_error": expected}

    def _log(self, row: dict[str, float]) -> None:
        for logger in self.loggers:
            logger.log_metrics(row, int(row["epoch"]))
