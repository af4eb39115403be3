"""One job: check its configuration, join its processes, and hand over to `run_job`."""

import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, chdir, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from harhmm._config.settings import from_preset, presets
from harhmm._config.targets import EmissionFactory, built, target_of
from harhmm._errors import InputError
from harhmm.adaptation import method_of
from harhmm.experiments._config import Config, Invocation, checked
from harhmm.experiments._overrides import key_of, translating_errors
from harhmm.experiments._tracking import loggers_of
from harhmm.recipes import Recipe


def run(config: DictConfig | Mapping[str, Any]) -> dict[str, Any]:
    """Train and test in this process, and write the run's folder, as `train.py` does.

    Args:
        config: a result of `compose` or of `hydra.compose`, or a run's `config.yaml` as loaded.

    Returns:
        The content of `metrics.json`.
    """
    with translating_errors():
        is_composed = isinstance(config, DictConfig)
        values: Any = OmegaConf.to_container(config, resolve=True) if is_composed else config
    values = {key: value for key, value in values.items() if key != "hydra"}
    built_config = checked(values, Path.cwd())
    same = (n for n in presets("model") if from_preset(Recipe, "model", n) == built_config.model)
    choices = {"model": name} if (name := next(same, None)) else {}
    return conduct(built_config, Invocation(sys.argv, choices=choices))


def _trainer_arguments(config: Config) -> dict[str, Any]:
    from harhmm.training import as_list, check_trainer_arguments

    trainer = {key: built(value, f"trainer.{key}") for key, value in config.trainer.items()}
    named = {name: spec for name, spec in config.callbacks.items() if spec is not None}
    for name, spec in named.items():
        target_of(spec if isinstance(spec, dict) else {}, f"callbacks.{name}")
    if callbacks := [built(spec, f"callbacks.{name}") for name, spec in named.items()]:
        trainer["callbacks"] = [*as_list(trainer.get("callbacks")), *callbacks]
    check_trainer_arguments(trainer)
    return trainer


def _check_early(config: Config, trainer: dict[str, Any], invocation: Invocation) -> None:
    """Find what cannot work or has no effect, without waiting for the data."""
    from harhmm.recipes import check_unread_arguments, check_unread_keys, member_names, stages_of

    config.adapt.require_groups(member_names(stages_of(config.model)))
    # Another class may refuse made-up sizes; it is checked once it has been initialised.
    emission = target_of(config.model.emission, "model.emission")
    if isinstance(emission, type) and getattr(emission, "is_rebuildable", False):
        method_of(config.adapt).check(config.adapt, EmissionFactory(config.model.emission)(2, 2))
    if config.adapt.method != "none" and (config.protocol.name == "all" or config.study):
        warnings.warn("adapt has no effect without test subjects to adapt to", stacklevel=1)
    config.protocol.warn_of_unread_keys()
    config.features.warn_of_unread_keys()
    names = [n for n in presets("model") if n == invocation.choices.get("model")]
    unchanged = [from_preset(Recipe, "model", name) for name in names or presets("model")]
    check_unread_keys(config.model, unchanged)
    if config.adapt.method not in ("map", "unsupervised"):  # these may fine-tune with the trainer
        check_unread_arguments(config.model, trainer)


def conduct(config: Config, invocation: Invocation) -> dict[str, Any]:
    """Run one job in all of its processes, and return its metrics on each."""
    from harhmm.experiments import _cluster, _launch
    from harhmm.experiments._run import run_job
    from harhmm.training import Runner

    trainer = _trainer_arguments(config)
    _check_early(config, trainer, invocation)
    process = _launch.locate(trainer)
    if config.study and (process.size > 1 or process.device.type != "cpu"):
        alone = f"study={config.study} runs in one process on the CPU"
        if process.to_start + 1 < process.size:
            raise InputError(f"{alone}; launch a single one")
        warnings.warn(f"{alone}, whatever trainer says", stacklevel=1)
        process = _launch.locate({})
    if process.to_start and invocation.restart is None:
        raise InputError("trainer asks for several processes, which only train.py can start")
    with ExitStack() as stack:
        with chdir(invocation.cwd):
            group = stack.enter_context(_cluster.process_group(process, invocation.restart or []))
        # Each process may have named the folder after its own clock.
        if (out := group.broadcast(lambda: Path(config.out))) != Path(config.out):
            with suppress(OSError):
                Path(config.out).rmdir()
        config = replace(config, out=str(out))
        stage_logs, trackers = loggers_of(config, trainer.pop("logger", True), not group.rank)
        runner = Runner(trainer, out, stage_logs, trackers, group=group, device=process.device)
        if invocation.number is not None and not group.rank:
            shown = [o.lstrip("+") for o in invocation.overrides if key_of(o) != "out"]
            print(f"\nJob {invocation.number}: {' '.join(shown)}", flush=True)
        metrics = run_job(config, runner, invocation)
        return group.broadcast(lambda: metrics)
