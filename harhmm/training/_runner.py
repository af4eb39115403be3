"""Run stages through the Lightning `Trainer`, quietly, with a checkpoint after each epoch."""

import copy
import logging
import os
import pickle
import re
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException

from harhmm._errors import InputError
from harhmm._files import replacing
from harhmm._progress import progress
from harhmm.training._processes import ProcessGroup, devices_of, placement
from harhmm.training._stage import Stage

CHECKPOINT_VERSION = 1
LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger, "none": None}
_OF_VALIDATION = ("validation_loss", "validation_error", "expected_error")
_MONITORS = (EarlyStopping, ModelCheckpoint)
_GRADIENT_ONLY = (
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
    "precision",
)


@contextmanager
def quiet() -> Iterator[None]:
    """Without Lightning's banners and tips."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning|torch\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def _apart_from_the_cluster(rank: int) -> Iterator[None]:
    """Under SLURM, a `Trainer` would load any `hpc_ckpt` in its folder, whoever wrote it.

    It also lets none but the first process log, even if another trains a fold by itself.
    """
    name, before = os.environ.get("SLURM_JOB_NAME"), getattr(rank_zero_only, "rank", 0)
    os.environ["SLURM_JOB_NAME"] = "interactive"
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    try:
        yield
    finally:
        rank_zero_only.rank = before  # type: ignore[attr-defined]
        del os.environ["SLURM_JOB_NAME"]
        os.environ.update({} if name is None else {"SLURM_JOB_NAME": name})


class _KeepSigterm(pl.Callback):
    """Gives SIGTERM back to its owner: Lightning would end the process with exit code 0."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        if self._handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)


def require_usable(trainer: Mapping[str, Any]) -> None:
    """Refuse arguments of a `Trainer` under which no model can train."""
    if "16-true" in str(precision := trainer.get("precision")):
        raise InputError(
            f"trainer.precision={precision} would round the model itself; "
            f"use {str(precision).replace('true', 'mixed')}"
        )


def read_checkpoint(file: Path) -> dict[str, Any]:
    """Tensors and plain containers only."""
    try:
        checkpoint: dict[str, Any] = torch.load(file, "cpu", weights_only=True)
        version = checkpoint["version"]
    except (OSError, RuntimeError, pickle.UnpicklingError, EOFError, LookupError, TypeError):
        raise InputError(f"{file}: not a whole checkpoint; delete it to redo that stage") from None
    if version > CHECKPOINT_VERSION:
        raise InputError(f"{file}: written by a newer harhmm (format {version}); upgrade to resume")
    return checkpoint


@dataclass
class Runner:
    """How and where stages run.

    Attributes:
        trainer: arguments of `lightning.Trainer`.
        folder: for checkpoints and logs; without it nothing is written.
        team: the processes that train together.
        device: this process's. Without it, `trainer` says; and where that names several devices,
            Lightning starts their processes itself.
    """

    trainer: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    logger: str = "none"
    show: bool = False
    team: ProcessGroup = field(default_factory=ProcessGroup)
    device: torch.device | None = None
    _first_states: dict[int, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_usable(self.trainer)
        if self.device is None and not self.trainer.keys() & {"num_nodes", "strategy"}:
            with quiet():
                first, *others = devices_of(self.trainer)
            self.device = None if others else first

    @property
    def home(self) -> torch.device:
        """Where the model lives between stages. Apple's GPUs lack the linear algebra for that."""
        if self.device is None or self.device.type == "mps":
            return torch.device("cpu")
        return self.device

    def run(self, stage: Stage, name: str, fingerprint: dict[str, str] | None = None) -> None:
        """Train to the end, from the checkpoint if it has this `fingerprint`.

        Keys that the checkpoint lacks do not count: a later release may have added them. Without a
        fingerprint, no checkpoint is read or written.
        """
        folder = None if fingerprint is None else self.folder
        file = folder and folder / "checkpoints" / f"{name}.ckpt"
        first = self.team.rank == 0
        stage.epochs = min(stage.epochs, self._most_epochs() or stage.epochs)
        saved = self.team.broadcast(
            lambda: read_checkpoint(file) if file and file.exists() else None
        )
        if saved and saved["fingerprint"].items() <= (fingerprint or {}).items():
            stage.model.load_state_dict(saved["model"])
            stage.progress, stage.optimizer_state = saved["progress"], saved["optimizer"]
        title = name.replace("_", " ") + (" (resumed)" if stage.epochs_done else "")

        with progress(title, stage.epochs, self.show and first) as advance:

            def after_epoch() -> None:
                if file and first:
                    state = {
                        "model": stage.model.state_dict(),
                        "progress": stage.progress,
                        "optimizer": stage.optimizer_state,
                    }
                    with replacing(file) as draft:
                        torch.save(
                            {"version": CHECKPOINT_VERSION, "fingerprint": fingerprint, **state},
                            draft,
                        )
                advance()

            stage.after_epoch = after_epoch
            for _ in range(stage.epochs_done):
                advance()
            if not stage.finished:
                with quiet(), torch.random.fork_rng([]), torch.enable_grad():
                    self._fit(stage, name)
        stage.finish()
        stage.model.to(self.home)

    def _most_epochs(self) -> int | None:
        most = self.trainer.get("max_epochs")
        return most if isinstance(most, int) and most > 0 else None

    @property
    def callbacks(self) -> list[pl.Callback]:
        """The user's."""
        given = self.trainer.get("callbacks") or []
        return list(given) if isinstance(given, list | tuple) else [given]

    @property
    def watches_validation(self) -> bool:
        """Whether a callback monitors a figure that only validation data gives."""
        return any(getattr(own, "monitor", None) in _OF_VALIDATION for own in self.callbacks)

    def _callbacks_for(self, stage: Stage) -> list[pl.Callback]:
        """Those that have something to monitor in this stage, which is a new start for them."""
        chosen = []
        for callback in self.callbacks:
            if stage.validation or getattr(callback, "monitor", None) not in _OF_VALIDATION:
                first = self._first_states.setdefault(
                    id(callback),
                    copy.deepcopy(vars(callback)) if isinstance(callback, _MONITORS) else {},
                )
                vars(callback).update(copy.deepcopy(first))
                chosen.append(callback)
        return chosen

    def _fit(self, stage: Stage, name: str) -> None:
        stage.module.logs_itself = False
        if self.device is not None and self.team.size == 1:
            stage.module._keep_figures_apart()
        with _apart_from_the_cluster(self.team.rank):
            trainer = self._trainer(stage, name, placement(self.team, self.device, self.trainer))
            try:
                trainer.fit(stage.module, stage.training)
            except SIGTERMException:  # it came before `_KeepSigterm` could act
                raise SystemExit(128 + signal.SIGTERM) from None
            except (MisconfigurationException, RuntimeError) as error:
                if not re.search("Early stopping conditioned|not find the monitored", str(error)):
                    raise
                known = ", ".join(["train_loss", *_OF_VALIDATION])
                raise InputError(f"trainer.callbacks: monitor one of {known}") from None

    def _trainer(self, stage: Stage, name: str, placement: dict[str, Any]) -> pl.Trainer:
        callbacks = self._callbacks_for(stage)
        options = {
            "accelerator": "cpu",
            "devices": 1,
            "default_root_dir": self.folder,
            "logger": False,
            "enable_checkpointing": any(isinstance(own, Checkpoint) for own in callbacks),
            "enable_model_summary": False,
            "enable_progress_bar": any(isinstance(own, ProgressBar) for own in callbacks),
        }
        try:
            if self.folder and (logger := LOGGERS[self.logger]):
                options["logger"] = logger(self.folder, "logs", name)
            by_gradient = stage.module.automatic_optimization
            options |= {
                k: v for k, v in self.trainer.items() if by_gradient or k not in _GRADIENT_ONLY
            }
            options |= placement | {
                "callbacks": [_KeepSigterm(), stage, *callbacks],
                "max_epochs": stage.epochs - stage.epochs_done,
                "use_distributed_sampler": False,
            }
            return pl.Trainer(**options)  # type: ignore[arg-type]
        except (MisconfigurationException, ValueError, TypeError, ModuleNotFoundError) as error:
            raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from None
