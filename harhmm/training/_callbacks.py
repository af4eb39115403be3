"""What a stage needs beyond Lightning's own callbacks; `tests/test_workarounds.py` shows why."""

import math
import signal
import threading
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import Logger
from torch import nn

from harhmm._errors import InputError
from harhmm._io.files import replacing
from harhmm.training._arguments import VALIDATION_METRICS


def log_history(logger: Logger, history: list[dict[str, float]]) -> None:
    """Log recorded epochs as Lightning has logged them, or would have."""
    for row in history:
        metrics = {("train_loss" if name == "loss" else name): value for name, value in row.items()}
        logger.log_metrics(metrics | {"epoch": row["epoch"] - 1}, int(row["epoch"]))


class EpochLog(pl.Callback):
    """Records each epoch's figures, and keeps the best model.

    `EarlyStopping` and `ModelCheckpoint` ignore the sanity check, so under them the model from
    before the first epoch could not win. Here it competes as epoch 0.

    Args:
        model: what the best state is taken from.
        patience: stop so many epochs after the one with the least `expected_error`. With None, the
            last epoch's model stands.

    Attributes:
        progress: the `history` by epoch, the `best_epoch`, the `best_model`'s state, the
            learning `rates` by epoch, and whether the fit was `stopped` early.
    """

    def __init__(self, model: nn.Module, patience: int | None) -> None:
        self._model, self._patience = model, patience
        self._validated: dict[str, float] = {}
        self.progress: dict[str, Any] = {"history": [], "best_epoch": 0, "best_model": None}

    @property
    def epochs_done(self) -> int:
        """The number of the last recorded epoch."""
        return int(self.progress["history"][-1]["epoch"]) if self.progress["history"] else 0

    @property
    def is_out_of_patience(self) -> bool:
        """Whether the best epoch lies so far back that the fit should end."""
        if self._patience is None or self.progress["best_model"] is None:
            return False
        validated = [row["epoch"] for row in self.progress["history"] if "expected_error" in row]
        return bool(validated[-1] >= self.progress["best_epoch"] + self._patience)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        # The sanity check reaches no logger, and a resumed fit's logger starts a new file.
        for logger in trainer.loggers:
            log_history(logger, self.progress["history"])

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.progress.setdefault("rates", []).append(
            float(trainer.optimizers[0].param_groups[0]["lr"])
        )

    def on_validation_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._log_epoch_as_step(trainer, module)

    def on_validation_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        metrics = trainer.callback_metrics
        figures = {name: float(metrics[name]) for name in VALIDATION_METRICS if name in metrics}
        if not trainer.sanity_checking:
            self._validated = figures
        elif self._patience and not self.progress["history"]:
            self._record({"epoch": 0} | figures)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        epoch, loss = trainer.current_epoch + 1, trainer.callback_metrics.get("train_loss")
        if loss is not None and not math.isfinite(loss):
            raise InputError(f"training diverged in epoch {epoch}; lower the learning rate")
        self._record({"epoch": epoch} | ({} if loss is None else {"loss": float(loss)}))
        self._log_epoch_as_step(trainer, module)
        trainer.should_stop |= self.is_out_of_patience

    @staticmethod
    def _log_epoch_as_step(trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if trainer.loggers and trainer.val_check_interval == 1.0:
            module.log("step", float(trainer.current_epoch + 1))

    def _record(self, row: dict[str, float]) -> None:
        row, self._validated, history = row | self._validated, {}, self.progress["history"]
        best = min((old.get("expected_error", math.inf) for old in history), default=math.inf)
        if self._patience and row.get("expected_error", math.inf) < best:
            state = {k: t.to("cpu", copy=True) for k, t in self._model.state_dict().items()}
            self.progress |= {"best_epoch": row["epoch"], "best_model": state}
        history.append(row)


class SeedEachEpoch(pl.Callback):
    """Makes dropout draw the same numbers after a resume; a checkpoint holds no generator."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        seed = hash((self._seed, trainer.current_epoch, trainer.global_rank)) % 2**32
        torch.default_generator.manual_seed(seed)
        if module.device.type == "cuda":
            torch.cuda.manual_seed(seed)


class DescribeModel(pl.Callback):
    """Adds entries to every checkpoint of a fit, those of a user's `ModelCheckpoint` too."""

    def __init__(self, entries: Callable[[pl.Trainer], Mapping[str, Any]]) -> None:
        self._entries = entries

    def on_save_checkpoint(
        self, trainer: pl.Trainer, module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(self._entries(trainer))


class LastEpochCheckpoint(pl.callbacks.Checkpoint):
    """Replaces one checkpoint after each epoch, atomically.

    `ModelCheckpoint` writes through the system's temporary folder, so on another file system a kill
    can leave half a file; and a second one clashes with a user's.
    """

    def __init__(self, file: Path) -> None:
        self._file = file

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        with replacing(self._file) if trainer.is_global_zero else nullcontext(self._file) as draft:
            trainer.save_checkpoint(draft, weights_only=False)


class Advance(pl.Callback):
    """Advances a progress bar after each epoch."""

    def __init__(self, advance: Callable[[], None]) -> None:
        self._advance = advance

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._advance()


class KeepSigterm(pl.Callback):
    """Gives SIGTERM back to its handler, since Lightning would end the process with exit code 0."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)


class PrefixedLogger(Logger):
    """One fit's view of a logger that serves many: it prefixes each metric, and never closes it."""

    def __init__(self, logger: Logger, prefix: str) -> None:
        self._logger, self._prefix = logger, prefix

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__dict__.get("_logger"), name)

    @property
    def name(self) -> str | None:
        return self._logger.name

    @property
    def version(self) -> int | str | None:
        return self._logger.version

    @property
    def save_dir(self) -> str | None:
        return self._logger.save_dir

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        named = {f"{self._prefix}/{name}": value for name, value in metrics.items()}
        self._logger.log_metrics(named, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        if params:
            self._logger.log_hyperparams(params, *args, **kwargs)

    def after_save_checkpoint(self, checkpoint_callback: Any) -> None:
        self._logger.after_save_checkpoint(checkpoint_callback)

    def save(self) -> None:
        self._logger.save()
