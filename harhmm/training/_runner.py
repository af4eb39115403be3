"""Run the stages of a training, each as one `trainer.fit` that resumes from its checkpoint."""

import copy
import os
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import nn

from harhmm import storage
from harhmm._errors import InputError, first_line
from harhmm._io.progress import progress
from harhmm._torch.devices import lacks_float64
from harhmm._torch.modes import start_training
from harhmm.training import _arguments, _callbacks
from harhmm.training._arguments import VALIDATION_METRICS, as_list, quiet
from harhmm.training._processes import ProcessGroup, devices_of, placement

_STAGE_LOGGERS = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}


@dataclass
class Fit:
    """What one `trainer.fit` trains.

    Attributes:
        model: the whole model, whose modules `module` shares.
        validates: whether `data` has validation batches.
        patience: with validation, the best epoch's model is kept, and the fit ends so many epochs
            after it. The model from before the first epoch competes as epoch 0.
    """

    module: pl.LightningModule
    data: pl.LightningDataModule
    model: nn.Module
    epochs: int
    validates: bool = False
    patience: int | None = None


@dataclass
class Runner:
    """How and where stages run.

    Attributes:
        trainer: arguments of `lightning.Trainer`.
        folder: for checkpoints and logs; without it nothing is written.
        stage_logs: "csv" or "tensorboard", for a log of each stage in the folder.
        trackers: loggers that serve all stages.
        prefix: stands before the stage's name in the metrics of a tracker.
        show: whether to show progress.
        group: the processes that train together.
        device: this process's. Without it, `trainer` says; and where that names several devices,
            Lightning starts their processes itself.
    """

    trainer: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    stage_logs: Sequence[str] = ()
    trackers: Sequence[Logger] = ()
    prefix: str = ""
    show: bool = False
    group: ProcessGroup = field(default_factory=ProcessGroup)
    device: torch.device | None = None
    # These two are taken before any callback has run, and pass to copies of the runner.
    _fingerprint: dict[str, str] = field(default_factory=dict)
    _first_states: dict[int, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self._fingerprint:
            self._fingerprint = _arguments.fingerprint(self.trainer)
            monitors = (c for c in self.callbacks if isinstance(c, EarlyStopping | ModelCheckpoint))
            self._first_states = {id(c): copy.deepcopy(c.state_dict()) for c in monitors}
        if self.device is None and not self.trainer.keys() & {"num_nodes", "strategy"}:
            with quiet():
                first, *others = devices_of(self.trainer)
            self.device = None if others else first

    @property
    def home(self) -> torch.device:
        """Where the model lives between stages. Apple's GPUs lack the linear algebra for that."""
        if self.device is None or lacks_float64(self.device):
            return torch.device("cpu")
        return self.device

    @property
    def callbacks(self) -> list[pl.Callback]:
        """The user's callbacks."""
        return as_list(self.trainer.get("callbacks"))

    @property
    def monitors_validation(self) -> bool:
        """Whether a callback monitors a metric that only validation data gives."""
        return any(map(_monitors_validation, self.callbacks))

    def capped(self, epochs: int) -> int:
        """Limit a stage's epochs by the trainer's `max_epochs`."""
        limit = self.trainer.get("max_epochs")
        return min(epochs, limit) if isinstance(limit, int) and limit > 0 else epochs

    def _file(self, name: str) -> Path | None:
        unwanted = self.trainer.get("enable_checkpointing") is False or any(
            self.trainer.get(key) for key in ("fast_dev_run", "barebones")
        )
        return None if unwanted or not self.folder else self.folder / "checkpoints" / f"{name}.ckpt"

    def find_checkpoint(self, name: str, fingerprint: dict[str, str]) -> dict[str, Any] | None:
        """Return the stage's checkpoint, if a run of the same data and settings wrote it."""
        file, ours = self._file(name), fingerprint | self._fingerprint
        saved = self.group.broadcast(
            lambda: storage.read_checkpoint(file) if file and file.exists() else None
        )
        if saved is None:
            return None
        differing = storage.differing_keys(saved["fingerprint"], ours)
        # Whether a user's callback changes the result is unknown. An interrupted stage goes on.
        if differing == {"custom_callbacks"} and not saved["finished"]:
            warnings.warn(f"{file} was written under other callbacks of yours", stacklevel=1)
            return saved
        return None if differing else saved

    def fit(
        self,
        fit: Fit,
        name: str,
        seed: int,
        *,
        fingerprint: dict[str, str] | None = None,
        saved: dict[str, Any] | None = None,
        description: str | None = None,
    ) -> dict[str, Any]:
        """Train to the end, and leave the model at `home` with its best parameters.

        Args:
            fit: what trains.
            name: of the checkpoint and the log.
            seed: for dropout.
            fingerprint: what `find_checkpoint` will compare; without it no checkpoint is written.
            saved: a result of `find_checkpoint`, to resume from.
            description: the JSON from which a checkpoint's model can be built.

        Returns:
            The `history` of figures and the learning `rates` by epoch, and the number of `epochs`
            behind the model.
        """
        epochs = self.capped(fit.epochs)
        # An average of the weights is made at the end, and no single epoch may replace it.
        averages = any(isinstance(c, _arguments.AVERAGING_CALLBACKS) for c in self.callbacks)
        log = _callbacks.EpochLog(
            fit.model, fit.patience if fit.validates and not averages else None
        )
        if saved is not None and not _load(fit.model, saved["model"]):
            saved = None
        log.progress = log.progress if saved is None else saved["progress"]

        def is_finished() -> bool:
            stopped = log.progress.get("stopped") or log.is_out_of_patience
            return bool(stopped or log.epochs_done >= epochs)

        def entries(trainer: pl.Trainer) -> dict[str, Any]:
            may_stop = trainer.current_epoch + 1 >= (trainer.min_epochs or 0)
            log.progress["stopped"] = bool(trainer.should_stop and may_stop)
            entry = {
                "version": storage.CHECKPOINT_VERSION,
                "fingerprint": (fingerprint or {}) | self._fingerprint,
                "description": description,
                "model": dict(fit.model.state_dict()),
                "progress": log.progress,
                "finished": is_finished(),
            }
            return {storage.CHECKPOINT_KEY: entry}

        title = name.replace("_", " ") + ("" if saved is None else " (resumed)")
        has_bar = any(isinstance(callback, ProgressBar) for callback in self.callbacks)
        show = self.show and not (has_bar or "enable_progress_bar" in self.trainer)
        with progress(title, epochs, show and not self.group.rank) as advance:
            for _ in range(log.epochs_done):
                advance()
            if is_finished() and not self.group.rank:
                self.log_history(name, log.progress["history"])
            elif not is_finished():
                ours = [log, _callbacks.SeedEachEpoch(seed), _callbacks.Advance(advance)]
                ours += [_callbacks.KeepSigterm(), _callbacks.DescribeModel(entries)]
                if fingerprint is not None and (file := self._file(name)):
                    ours.append(_callbacks.LastEpochCheckpoint(file))
                self._fit(fit, name, epochs, ours, saved)
        fit.model.cpu().float().eval().zero_grad()
        best, history = log.progress["best_model"], log.progress["history"]
        if best is not None and history[1:] and not any("expected_error" in r for r in history[1:]):
            warnings.warn(f"{name}: no epoch was validated, so the last is kept", stacklevel=1)
            best = None
        if best is not None:
            _load(fit.model, best)
        fit.model.to(self.home)
        kept = log.epochs_done if best is None else int(log.progress["best_epoch"])
        return {"history": history, "epochs": kept, "rates": log.progress.get("rates", [])}

    def _fit(
        self, fit: Fit, name: str, epochs: int, ours: list[pl.Callback], saved: Any = None
    ) -> None:
        where = placement(self.group, self.device, self.trainer)
        gpus = [self.device] if self.device and self.device.type == "cuda" else []
        with (
            quiet(),
            _as_rank(self.group.rank),
            torch.random.fork_rng(gpus),
            torch.enable_grad(),
        ):
            trainer = self._trainer(fit, name, epochs, ours, where)
            resumes = saved is not None and saved["version"] > 1
            if saved is not None and not resumes:
                _resume_version_1(trainer, saved)
            start_training(fit.module)  # Lightning keeps whatever modes it finds
            with _translating_errors():
                file = self._file(name) if resumes else None
                trainer.fit(fit.module, datamodule=fit.data, ckpt_path=file, weights_only=True)

    def _callbacks_for(self, fit: Fit, name: str) -> Iterator[pl.Callback]:
        """Yield the user's callbacks that apply to a stage. Those that monitor start afresh."""
        for callback in self.callbacks:
            if not fit.validates and _monitors_validation(callback):
                continue
            if isinstance(callback, pl.callbacks.Timer):  # like `max_time`, it times each stage
                yield copy.deepcopy(callback)
                continue
            if isinstance(callback, _arguments.GRADIENT_CALLBACKS):
                if fit.module.automatic_optimization:
                    monitors = isinstance(callback, pl.callbacks.LearningRateMonitor)
                    yield callback if monitors else copy.deepcopy(callback)
                continue
            if (state := copy.deepcopy(self._first_states.get(id(callback)))) is not None:
                if isinstance(callback, ModelCheckpoint):
                    if state["dirpath"] is None and self.folder:
                        callback.dirpath = str(self.folder.absolute() / "checkpoints" / name)
                    state["dirpath"] = callback.dirpath
                    callback._last_global_step_saved = 0  # noqa: SLF001
                callback.load_state_dict(state)
            yield callback

    def logs_of_stage(self, name: str) -> list[Logger]:
        """Open the logs in `logs/NAME` of the folder."""
        kinds = [_STAGE_LOGGERS[kind] for kind in self.stage_logs]
        try:
            return [kind(self.folder, "logs", name) for kind in kinds if self.folder]
        except ModuleNotFoundError:
            raise InputError("logger=tensorboard needs the extra `trackers`") from None

    def _loggers_for(self, name: str) -> list[Logger]:
        shared = [_callbacks.PrefixedLogger(one, self.prefix + name) for one in self.trackers]
        return [*shared, *self.logs_of_stage(name)]

    def log_history(self, name: str, history: list[dict[str, float]]) -> None:
        """Log the figures of a stage that has run earlier, or in another process."""
        with quiet(), _as_rank(0):
            for logger in self._loggers_for(name):
                _callbacks.log_history(logger, history)
                logger.finalize("success")

    def _trainer(
        self, fit: Fit, name: str, epochs: int, ours: list[pl.Callback], where: dict[str, Any]
    ) -> pl.Trainer:
        callbacks, given = [*ours, *self._callbacks_for(fit, name)], dict(self.trainer)
        if not fit.module.automatic_optimization:
            given = {k: v for k, v in given.items() if k not in _arguments.GRADIENT_ARGUMENTS}
        options: dict[str, Any] = {
            "accelerator": "cpu",
            "devices": 1,
            "default_root_dir": self.folder,
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
            "enable_model_summary": False,
            "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
            "num_sanity_val_steps": 0,
        }
        options |= given | where | {"callbacks": callbacks, "max_epochs": epochs}
        if not fit.validates:
            options["limit_val_batches"] = 0
        elif fit.patience and not given.get("barebones"):
            options["num_sanity_val_steps"] = -1  # this is how epoch 0 is validated
        try:
            options["logger"] = (not given.get("barebones") and self._loggers_for(name)) or False
            trainer = pl.Trainer(**options)
        except (MisconfigurationException, ValueError, TypeError, ModuleNotFoundError) as error:
            raise InputError(f"trainer: {first_line(error)}") from None
        if isinstance(given.get("profiler"), str):  # otherwise its report goes to the silenced log
            profiler = trainer.profiler  # type: ignore[attr-defined]
            profiler.dirpath, profiler.filename = (self.folder or Path()) / "profiles", name
        return trainer


def _monitors_validation(callback: pl.Callback) -> bool:
    """Say whether it monitors a validation metric: ours, or one whose name begins with "val"."""
    metric = str(getattr(callback, "monitor", ""))
    return metric in VALIDATION_METRICS or metric.startswith("val")


def _load(model: nn.Module, tensors: dict[str, torch.Tensor]) -> bool:
    """Load those tensors that the model has; or none, and return False, if their shapes differ."""
    state = model.state_dict()
    if any(name in state and state[name].shape != value.shape for name, value in tensors.items()):
        return False
    model.load_state_dict(tensors, strict=False)
    return True


def _resume_version_1(trainer: pl.Trainer, saved: dict[str, Any]) -> None:
    """Restore what a checkpoint of version 1 has of Lightning's state: epochs and optimizer."""

    def restore(trainer: pl.Trainer, _: pl.LightningModule) -> None:
        if saved["optimizer"] is not None:
            trainer.optimizers[0].load_state_dict(saved["optimizer"])

    epochs: Any = trainer.fit_loop.epoch_progress.current
    epochs.processed = epochs.completed = int(saved["progress"]["history"][-1]["epoch"])
    trainer.callbacks.append(pl.callbacks.LambdaCallback(on_train_start=restore))  # type: ignore[attr-defined]


@contextmanager
def _as_rank(rank: int) -> Iterator[None]:
    """Let a process log if it leads its own fit, and hide SLURM from the `Trainer`.

    Under SLURM, a `Trainer` would load any `hpc_ckpt` in its folder, whoever wrote it.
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


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Turn Lightning's exits and complaints into what a caller expects."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:  # it came before `KeepSigterm` could act
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as end:  # Lightning turns Ctrl-C into exit code 1, and then ignores the key
        if not isinstance(end.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    except (MisconfigurationException, RuntimeError) as error:
        if "Early stopping conditioned" in str(error) or "not find the monitored" in str(error):
            known = ", ".join(["train_loss", *VALIDATION_METRICS])
            raise InputError(
                f"trainer.callbacks: monitor one of {known}, or log it yourself"
            ) from None
        if isinstance(error, MisconfigurationException):
            raise InputError(f"trainer: {first_line(error)}") from None
        raise
