"""The Hydra program behind `python train.py` and `harhmm train`."""

import hashlib
import json
import os
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from harhmm._config.settings import CONF
from harhmm._errors import InputError
from harhmm.evaluation import RunFolder
from harhmm.experiments._config import Invocation, checked
from harhmm.experiments._job import conduct
from harhmm.experiments._overrides import (
    drop_replaced_options,
    key_of,
    prepared,
    quoted,
    translating_errors,
)
from harhmm.experiments._signals import exit_on_signals
from harhmm.experiments._sweep import finish_sweep
from harhmm.experiments._tracking import with_chosen_loggers

# What `conf/config.yaml` asks of Hydra itself, for a run whose primary config lies elsewhere.
_HYDRA_DEFAULTS = (
    "hydra/output=run_folder",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "hydra.output_subdir=null",
)


def main(command: list[str], arguments: list[str]) -> None:
    """Run with Hydra's `arguments`. `command` is what came before them in `sys.argv`."""
    typed, original = [*command, *arguments], sys.argv
    flags, overrides = _flags_and_overrides(arguments)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors arrive here
    if job := os.environ.get("SLURM_JOB_ID"):  # A requeued job must find its folder again.
        digest = hashlib.sha256(repr(prepared(arguments)).encode()).hexdigest()[:6]
        os.environ["HARHMM_RUN"] = f"job_{job}_{digest}"
    # The other processes of a run start as this one did, and not as a launcher's module.
    program = ["-m", "harhmm", "train"] if command[1:] else [str(Path(command[0]).resolve())]
    restart = [sys.executable, *program, *(f for f in flags if f not in ("-m", "--multirun"))]
    restart += [o for o in overrides if o in _HYDRA_DEFAULTS or o.startswith("hydra.searchpath")]
    sys.argv = [command[0], *flags, *overrides]  # Hydra wants its flags before the overrides.
    refusals: list[InputError] = []

    def task(composed: DictConfig) -> float | None:
        try:
            with exit_on_signals(), translating_errors():
                return _job(composed, typed, restart)
        except InputError as error:
            if HydraConfig.get().mode is RunMode.MULTIRUN:
                raise  # Hydra says which job it was
            refusals.append(error)
            return None
        finally:
            with suppress(OSError):
                Path(HydraConfig.get().runtime.output_dir).rmdir()  # only if nothing was written

    try:
        with translating_errors():
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except OSError as error:
        raise InputError(
            f"{error.filename}: {error.strerror}" if error.filename else error
        ) from None
    finally:
        finish_sweep()
        sys.argv = original
        os.environ.pop("HARHMM_RUN", None)
    if refusals:
        raise refusals[0]


def _flags_and_overrides(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line. A `--config-path` is relative to the working folder."""
    flags: list[str] = []
    overrides, elsewhere = [], False
    for argument in prepared(arguments):
        flag, _, value = argument.partition("=")
        if flags[-1:] in (["--config-path"], ["-cp"]):
            flags.append(_config_folder(argument))
        elif flag in ("--config-path", "-cp"):
            flags += [flag, _config_folder(value)] if value else [flag]
            elsewhere = True
        elif argument.startswith("-") or not ("=" in argument or argument.startswith("~")):
            flags.append(argument)
        else:
            overrides.append(argument)
    if elsewhere and _stored_choices(flags) is not None:
        overrides = list(map(_for_a_stored_config, overrides))
    if elsewhere:
        given = set(map(key_of, overrides))
        ours = [f"hydra.searchpath=[{quoted(f'file://{CONF}')}]", *_HYDRA_DEFAULTS]
        overrides = [override for override in ours if key_of(override) not in given] + overrides
    return flags, overrides


def _stored_choices(flags: list[str]) -> dict[str, str] | None:
    """Return the choices from the config groups, if `--config-path` names the folder of a run."""
    for flag, path in pairwise(flags):
        if flag in ("--config-path", "-cp") and RunFolder(Path(path)).holds_training:
            about = Path(path, "run.json")
            return dict(json.loads(about.read_text("utf-8"))["choices"]) if about.exists() else {}
    return None


def _for_a_stored_config(override: str) -> str:
    """A run's config has no list of defaults, so a group must be added to it."""
    if (key := override.partition("=")[0]) in ("data", "features", "model", "experiment"):
        raise InputError(f"{override}: a run's config takes no other {key}; change its keys")
    return f"+{override}" if (CONF / key).is_dir() and "/" not in key else override


def _config_folder(path: str) -> str:
    return str(Path(path).resolve()) if Path(path).is_dir() else path


def _job(composed: DictConfig, typed: list[str], restart: list[str]) -> float | None:
    about = HydraConfig.get()
    overrides, out = list(about.overrides.task), str(about.runtime.output_dir)
    drop_replaced_options(composed, overrides, str(about.job.config_name))
    values = OmegaConf.to_container(composed, resolve=True)
    assert isinstance(values, dict)
    values["out"], is_sweep = out, about.mode is RunMode.MULTIRUN
    # A logger on the command line beats one that an experiment's file names.
    if named := [o for o in overrides if o.lstrip("+").startswith("logger=")]:
        names = OverridesParser.create().parse_override(named[-1]).value()
        values["logger"] = with_chosen_loggers(values["logger"], names)
    config = checked(values, Path(about.runtime.cwd))
    if "optuna" in about.sweeper._target_ and (not config.model.validation or config.study):
        raise InputError("a search needs a validation_error, so model.validation must be above 0")
    choices = {k: v for k, v in about.runtime.choices.items() if v and not k.startswith("hydra")}
    choices = (_stored_choices(restart) or {}) | choices
    restart = [*restart, *overrides, f"out={quoted(out)}", "hydra.mode=RUN"]
    restart.append(f"hydra.job.chdir={bool(about.job.chdir)}")
    job = about.job.num if is_sweep else None
    folder = next(
        source.path for source in about.runtime.config_sources if source.provider == "main"
    )
    file = str(Path(folder, about.job.config_name or "").with_suffix(".yaml"))
    metrics = conduct(
        config, Invocation(typed, overrides, choices, restart, about.runtime.cwd, job, file)
    )
    return metrics.get("validation_error")
