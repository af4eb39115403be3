"""What the arguments of a `Trainer` mean for a run of several stages."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch import callbacks

from harhmm._config.targets import check_options
from harhmm._errors import InputError

VALIDATION_METRICS = ("validation_loss", "validation_error", "expected_error")
# Baum-Welch has no gradient, so its stages run without these arguments and callbacks.
GRADIENT_ARGUMENTS = (
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
    "precision",
)
AVERAGING_CALLBACKS = (callbacks.StochasticWeightAveraging, callbacks.WeightAveraging)
GRADIENT_CALLBACKS = (
    callbacks.BaseFinetuning,
    callbacks.GradientAccumulationScheduler,
    callbacks.LearningRateFinder,
    callbacks.LearningRateMonitor,
    callbacks.ModelPruning,
    *AVERAGING_CALLBACKS,
)
# Lightning's callbacks that change what a fit arrives at.
_INTERVENING = (
    callbacks.EarlyStopping,
    callbacks.Timer,
    *(kind for kind in GRADIENT_CALLBACKS if kind is not callbacks.LearningRateMonitor),
)
# These say where a run happens and what it reports, not what comes of it.
_INCIDENTAL = ("accelerator", "devices", "num_nodes", "strategy", "callbacks", "logger", "plugins")
_WITHOUT_EFFECT = {
    "limit_test_batches": "test recordings are decoded whole; choose them with data.subjects",
    "limit_predict_batches": "test recordings are decoded whole; choose them with data.subjects",
    "use_distributed_sampler": "the processes split each batch themselves",
    "reload_dataloaders_every_n_epochs": "the batches are drawn anew in every epoch",
    "inference_mode": "it applies only outside Trainer.fit",
    "log_every_n_steps": "only what your own callbacks log is written within an epoch",
}
_LOG_LEVELS = {
    "lightning.pytorch": logging.WARNING,
    "lightning.fabric": logging.WARNING,
    "lightning.pytorch.callbacks": logging.INFO,  # a callback speaks only if the user asks it to
}
# Lightning's warnings that do not apply. `tests/test_silenced_warnings.py` shows that for each.
SILENCED = (
    r"Found \d+ module\(s\) in eval mode",
    "The '.*_dataloader' does not have many workers",
    "Your `IterableDataset` has `__len__`",
    "The number of training batches .* is smaller than the logging interval",
    r"It is recommended to use `self.log\('step'",
    "GPU available but not used",
    "The `srun` command is available",
    "Checkpoint directory .* exists",
    "Experiment logs directory",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)


@contextmanager
def quiet() -> Iterator[None]:
    """Silence Lightning's banners, and its advice on what harhmm sets up itself."""
    loggers = [logging.getLogger(name) for name in _LOG_LEVELS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in SILENCED:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(_LOG_LEVELS[logger.name])
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def as_list(given: Any) -> list[Any]:
    """Return callbacks or loggers as a list, from one, a list or a mapping by name."""
    items = given.values() if isinstance(given, Mapping) else given
    listed = items if isinstance(given, Mapping | list | tuple) else [given]
    return [item for item in listed if item is not None and not isinstance(item, bool)]


def check_trainer_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments under which no model can train, and warn of those without effect."""
    check_options(pl.Trainer, arguments, "trainer")
    if "16-true" in str(precision := arguments.get("precision")):
        raise InputError(
            f"trainer.precision={precision} would round the model itself; "
            f"use {str(precision).replace('true', 'mixed')}"
        )
    for name in ("max_epochs", "max_steps", "limit_train_batches"):
        if arguments.get(name) == 0:
            raise InputError(
                f"trainer.{name}=0 would train nothing; to leave a stage out, set its epochs to 0"
            )
    for callback in as_list(arguments.get("callbacks")):
        if not isinstance(callback, pl.Callback):
            raise InputError(f"trainer.callbacks: {callback!r} is no Callback; give its _target_")
        if isinstance(callback, callbacks.BatchSizeFinder):
            raise InputError("BatchSizeFinder cannot size these batches; set model.batch_windows")
    for name in arguments.keys() & _WITHOUT_EFFECT.keys():
        warnings.warn(f"trainer.{name} has no effect: {_WITHOUT_EFFECT[name]}", stacklevel=2)


def _settings_of(callback: pl.Callback) -> str:
    settings = sorted(vars(callback).items())
    plain = [(k, v) for k, v in settings if isinstance(v, int | float | str | dict | list)]
    return f"{type(callback).__qualname__}{plain}"


def fingerprint(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Describe what in the arguments can change a fit's result, before any callback has run."""
    given = as_list(arguments.get("callbacks"))
    return {
        "trainer": repr(sorted(item for item in arguments.items() if item[0] not in _INCIDENTAL)),
        "callbacks": repr([_settings_of(c) for c in given if isinstance(c, _INTERVENING)]),
        "custom_callbacks": repr(
            [_settings_of(c) for c in given if not type(c).__module__.startswith("lightning.")]
        ),
    }
