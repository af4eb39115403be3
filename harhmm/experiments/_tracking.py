"""The loggers of a run: a log of each stage in its folder, and trackers for the whole run."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from harhmm._config.settings import preset
from harhmm._config.targets import TARGET, accepts, instantiate, target_of
from harhmm._errors import InputError, first_line
from harhmm.experiments._config import Config

if TYPE_CHECKING:
    from harhmm.training import Runner

_STAGE_LOGS = ("csv", "tensorboard")


def _by_name(logger: Any) -> dict[str, Any]:
    """Turn any form of the `logger` key into a mapping. A log of each stage needs no options."""
    if isinstance(logger, dict):
        return {name: spec for name, spec in logger.items() if spec is not None}
    found: dict[str, Any] = {}
    for name in logger if isinstance(logger, list) else [logger or "none"]:
        given = preset("logger", name)["logger"]
        found |= given if isinstance(given, dict) else {} if given == "none" else {given: {}}
    return found


def with_chosen_loggers(composed: Any, names: Any) -> Any:
    """Return the `logger` key for the names on a command line, with any options that it has."""
    if (
        isinstance(names, str)
        and names in (*_STAGE_LOGS, "none")
        and not isinstance(composed, dict)
    ):
        return names
    options = composed if isinstance(composed, dict) else {}
    if names in (None, "none"):
        return "none"
    listed = names if isinstance(names, list) else [names]
    shipped = [name for name in listed if name in (*_STAGE_LOGS, "mlflow", "wandb")]
    return _by_name(shipped) | options


def loggers_of(config: Config, given: Any, is_first: bool) -> tuple[list[str], list[Any]]:
    """Return the kinds of log that each stage writes, and the trackers.

    `given` is `trainer.logger`. Only the first process has trackers, or each would open a run.
    """
    from lightning.pytorch.loggers import Logger

    from harhmm.training import as_list

    specs = {} if given in (False, None) else _by_name(config.logger)
    stage_logs = [name for name, spec in specs.items() if name in _STAGE_LOGS and not spec]
    trackers = {f"trainer.logger.{n}": tracker for n, tracker in enumerate(as_list(given))}
    if is_first and not config.trainer.get("fast_dev_run"):
        for name in (name for name in specs if name not in stage_logs):
            trackers[f"logger.{name}"] = _tracker(specs[name], f"logger.{name}", Path(config.out))
    for key, tracker in trackers.items():
        if not isinstance(tracker, Logger):
            raise InputError(f"{key} must be a Lightning logger, given by its {TARGET}")
    return stage_logs, list(trackers.values()) if is_first else []


def _tracker(spec: Any, key: str, out: Path) -> Any:
    kind = target_of(spec if isinstance(spec, dict) else {}, key)
    title = f"{out.parent.name}/{out.name}" if out.name.isdecimal() else out.name
    defaults: dict[str, Any] = {"save_dir": str(out), "name": title}
    if accepts(kind, "tracking_uri"):  # MLflow keeps all runs in one place
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
        defaults = {"run_name": title, "tracking_uri": os.environ.get("MLFLOW_TRACKING_URI")}
        defaults["save_dir"] = str(Path("mlruns").absolute())  # MLflow caches its stores by name
    try:
        return instantiate(spec, key, **defaults)
    except ModuleNotFoundError:
        raise InputError(f"{key}: its library is missing; it is in the extra `trackers`") from None


@contextmanager
def tracking(
    runner: "Runner", values: dict[str, Any]
) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Give the loggers the settings, yield what logs the final scores, and then close them."""
    from harhmm.training import quiet

    loggers = [] if runner.group.rank else [*runner.trackers, *runner.logs_of_stage("run")]

    def log_scores(metrics: dict[str, Any]) -> None:
        scores = {name: value for name, value in metrics.items() if isinstance(value, int | float)}
        for logger in loggers:
            logger.log_metrics(scores, 0)

    for logger in loggers:
        try:
            with quiet():
                logger.log_hyperparams(values)
        except Exception as error:  # each tracker has its own errors, as for a missing login
            cause = first_line(error)
            raise InputError(f"{type(logger).__name__} cannot start: {cause}") from None
    status = "failed"
    try:
        yield log_scores
        status = "success"
    finally:
        for logger in loggers:
            logger.finalize(status)
            # Weights & Biases would put a sweep's next job into the same run.
            if finish := getattr(getattr(logger, "experiment", None), "finish", None):
                finish(exit_code=int(status == "failed"))
