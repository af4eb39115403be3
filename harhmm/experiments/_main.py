"""The Hydra program behind `python train.py` and `harhmm train`."""

import hashlib
import json
import os
import re
import sys
import warnings
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from harhmm._errors import InputError
from harhmm._files import write_text
from harhmm._progress import print_table
from harhmm._settings import CONF, merged, settings
from harhmm._targets import TARGET, EmissionFactory, check_options, target_of
from harhmm.adaptation import method_of
from harhmm.experiments._config import Config
from harhmm.experiments._overrides import prepared, quoted
from harhmm.experiments._signals import exit_on_signals

if TYPE_CHECKING:
    from harhmm.training import Runner

ConfigStore.instance().store("schema", Config)


def main(command: list[str], arguments: list[str]) -> None:
    """Run with Hydra's `arguments`. `command` is what came before them in `sys.argv`."""
    arguments, original = prepared(arguments), sys.argv
    flags = [
        a
        for a in arguments
        if ("=" not in a or a.startswith("-")) and a not in ("-m", "--multirun")
    ]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that errors arrive here
    _name_a_slurm_run(arguments)
    # The other processes of a run start as this one did, and not as a launcher's module.
    program = ["-m", "harhmm", "train"] if command[1:] else [str(Path(command[0]).resolve())]
    # Hydra wants its flags before the overrides.
    sys.argv = [
        command[0],
        *(a for a in arguments if a in flags or "=" not in a),
        *(a for a in arguments if a not in flags and "=" in a),
    ]

    refusals: list[InputError] = []

    def task(composed: DictConfig) -> None:
        try:
            _job(composed, [sys.executable, *program, *flags])
        except InputError as error:
            with suppress(OSError):
                Path(HydraConfig.get().runtime.output_dir).rmdir()  # only if nothing was written
            if HydraConfig.get().mode is RunMode.MULTIRUN:
                raise  # Hydra says which job it was
            refusals.append(error)

    try:
        hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except MissingConfigException as error:
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        raise InputError(
            f"unknown {group} {name!r}; choose from {', '.join(error.options)}"
            if error.options
            else str(error).splitlines()[0]
        ) from None
    except (HydraException, OmegaConfBaseException) as error:
        lines = [
            str(cause).strip().splitlines()[0]
            for cause in (error, error.__cause__)
            if cause and str(cause).strip()
        ]
        raise InputError(re.sub(r" of type '\w+'", "", ": ".join(dict.fromkeys(lines)))) from None
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    finally:
        sys.argv = original
        os.environ.pop("HARHMM_RUN", None)
    if refusals:
        raise refusals[0]


def _name_a_slurm_run(arguments: list[str]) -> None:
    """A requeued job must find its folder again, so that is not named after the time."""
    if job := os.environ.get("SLURM_JOB_ID"):
        digest = hashlib.sha256(repr(arguments).encode()).hexdigest()[:6]
        os.environ["HARHMM_RUN"] = f"job_{job}_{digest}"


def _trainer_arguments(config: Config) -> dict[str, Any]:
    from lightning.pytorch import Trainer

    check_options(Trainer, config.trainer, "trainer")
    try:
        return dict(hydra.utils.instantiate(config.trainer, _convert_="all"))
    except InstantiationException as error:
        raise InputError(f"trainer: {str(error).splitlines()[0]}") from None


def _emission(composed: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Hydra would hand a preset's options to a new `_target_`; as in Python, they are dropped."""
    keys = [override.partition("=")[0].lstrip("+") for override in overrides]
    if not any(key.startswith("model.emission.") and key.endswith(TARGET) for key in keys):
        return composed
    own = [key.startswith("model.emission.") for key in keys]
    others = [override for override, is_own in zip(overrides, own, strict=True) if not is_own]
    emission: Any = OmegaConf.to_container(hydra.compose("config", others).model.emission)
    changes = OmegaConf.create()
    for key in compress(keys, own):
        path = key.removeprefix("model.emission.")
        OmegaConf.update(changes, path, OmegaConf.select(OmegaConf.create(composed), path))
    layers = ({"emission": layer} for layer in (emission, OmegaConf.to_container(changes)))
    return dict(merged(*layers)["emission"])


def _check_early(config: Config) -> None:
    """What cannot work need not wait for the data, or for the end of training."""
    # A user's class may refuse made-up sizes; it is checked once it has been initialised.
    if target_of(config.model.emission, "model.emission").__module__.startswith("harhmm."):
        method_of(config.adapt).check(config.adapt, EmissionFactory(config.model.emission)(2, 2))
    if config.adapt.method != "none" and (config.protocol.name == "all" or config.study):
        warnings.warn("adapt has no effect without test subjects to adapt to", stacklevel=1)


def _job(composed: DictConfig, command: list[str]) -> None:
    with exit_on_signals():
        from harhmm.experiments import _cluster, _launch
        from harhmm.training import Runner, check_trainer_arguments

        about = HydraConfig.get()
        own = Path(about.runtime.output_dir)
        values: Any = OmegaConf.to_container(composed, resolve=True)
        values["model"]["emission"] = _emission(values["model"]["emission"], about.overrides.task)
        config = settings(Config, "", values | {"out": str(own)})
        check_trainer_arguments(trainer := _trainer_arguments(config))
        _check_early(config)
        process = _launch.locate(trainer)
        if config.study and (process.size > 1 or process.device.type != "cpu"):
            alone = f"study={config.study} runs in one process on the CPU"
            if process.to_start + 1 < process.size:
                raise InputError(f"{alone}; launch a single one")
            warnings.warn(f"{alone}, whatever trainer says", stacklevel=1)
            process = _launch.locate({})
        again = [*command, *about.overrides.task, f"out={quoted(str(own))}"]
        with _cluster.process_group(process, again) as group:
            if (out := group.broadcast(lambda: own)) != own:  # each has named it after its clock
                with suppress(OSError):
                    own.rmdir()
            runner = Runner(trainer, out, config.logger, group=group, device=process.device)
            _conduct(replace(config, out=str(out)), runner, about.runtime.choices)


def _conduct(config: Config, runner: "Runner", choices: dict[str, str]) -> None:
    from harhmm.evaluation import page
    from harhmm.experiments import _data, _run, _studies

    data, out = _data.Data(config, runner.group), Path(config.out)
    resolved = OmegaConf.to_yaml(asdict(config))
    if not runner.group.rank:
        write_text(out / "config.yaml", resolved)
    if config.study:
        outcome: _run.Outcome | None = getattr(_studies, config.study)(
            config, data.windows()[1], out
        )
    else:
        outcome = _run.train_and_test(config, data, out, runner)
    if outcome is None:
        return
    title = f"{choices['model']} on {choices['data']}, {config.study or config.protocol.name}"
    title += f", adapt={config.adapt.method}" * (config.adapt.method != "none")
    write_text(out / "metrics.json", json.dumps(outcome.metrics, indent=1, allow_nan=False))
    write_text(
        out / "report.html", page(title, [*outcome.sections, ("Configuration", "", resolved)])
    )
    print_table(title, outcome.summary)
    print(f"Results: {out} (open report.html)")
