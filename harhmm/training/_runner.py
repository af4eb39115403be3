"""Run stages through the Lightning `Trainer`, quietly, with a checkpoint after each epoch."""

import copy
import logging
import pickle
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger

from harhmm._errors import InputError
from harhmm._files import replacing
from harhmm._progress import progress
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


def is_first_process() -> bool:
    """Whether this process is the one that writes."""
    return not torch.distributed.is_initialized() or torch.distributed.get_rank() == 0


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
        shared: whether all processes of a distributed run take part.
    """

    trainer: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    logger: str = "none"
    show: bool = False
    shared: bool = False
    _first_states: dict[int, dict[str, Any]] = field(default_factory=dict)

    def from_first(self, make: Any) -> Any:
        """The result of `make()` in the first process, for all."""
        if not (self.shared and torch.distributed.is_initialized()):
            return make()
        box: list[Any] = [None]
        if is_first_process():
            try:
                box = [make()]
            except InputError as error:  # the others must not wait for ever
                box = [error]
        torch.distributed.broadcast_object_list(box)
        if isinstance(box[0], InputError):
            raise box[0]
        return box[0]

    def run(self, stage: Stage, name: str, fingerprint: dict[str, str] | None = None) -> None:
        """Train to the end, from the checkpoint if it has this `fingerprint`.

        Keys that the checkpoint lacks do not count: a later release may have added them.
        """
        file = self.folder and self.folder / "checkpoints" / f"{name}.ckpt"
        stage.epochs = min(stage.epochs, self._most_epochs() or stage.epochs)
        saved = self.from_first(lambda: read_checkpoint(file) if file and file.exists() else None)
        if saved and saved["fingerprint"].items() <= (fingerprint or {}).items():
            stage.model.load_state_dict(saved["model"])
            stage.progress, stage.optimizer_state = saved["progress"], saved["optimizer"]
        title = name.replace("_", " ") + (" (resumed)" if stage.epochs_done else "")

        with progress(title, stage.epochs, self.show and is_first_process()) as advance:

            def after_epoch() -> None:
                if file and is_first_process():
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
            options |= {
                "callbacks": [stage, *callbacks],
                "max_epochs": stage.epochs - stage.epochs_done,
                "use_distributed_sampler": False,
            }
            trainer = pl.Trainer(**options)  # type: ignore[arg-type]
        except (MisconfigurationException, ValueError, TypeError, ModuleNotFoundError) as error:
            raise InputError(f"trainer: {str(error).strip().splitlines()[0]}") from None
        stage.module.logs_itself = False
        try:
            trainer.fit(stage.module, stage.training)
        except (MisconfigurationException, RuntimeError) as error:
            if not re.search("Early stopping conditioned|could not find the monitored", str(error)):
                raise
            known = ", ".join(["train_loss", *_OF_VALIDATION])
            raise InputError(f"trainer.callbacks: monitor one of {known}") from None
