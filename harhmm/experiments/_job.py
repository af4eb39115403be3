"""One job: check its configuration, join its processes, run it, and write its results."""

import json
import sys
import warnings
from collections.abc import Mapping
from contextlib import ExitStack, chdir, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

from harhmm._errors import InputError
from harhmm._files import write_text
from harhmm._progress import print_table
from harhmm._settings import from_preset, presets, settings
from harhmm._targets import TARGET, EmissionFactory, built, target_of
from harhmm.adaptation import method_of
from harhmm.evaluation import RunFolder, page
from harhmm.experiments._config import Config
from harhmm.experiments._overrides import key_of, translating_errors
from harhmm.experiments._tracking import loggers_of, tracking
from harhmm.inference import compiling_ahead
from harhmm.recipes import Recipe

if TYPE_CHECKING:
    from harhmm.training import Runner


@dataclass
class Invocation:
    """How a job was started.

    Attributes:
        command, overrides: the command line as it was typed, and this job's overrides.
        choices: the file that was chosen from each config group.
        restart: the command that starts another process of this job, in the folder `cwd`.
        number: the job's number within a sweep.
    """

    command: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    choices: dict[str, str] = field(default_factory=dict)
    restart: list[str] | None = None
    cwd: str = "."
    number: int | None = None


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


def _absolute(data: dict[str, Any], cwd: Path) -> dict[str, Any]:
    """Make the paths in the `data` section hold in any working folder."""
    paths = {key: cwd / str(data[key]) for key in ("path", "labels") if data.get(key) is not None}
    return data | {key: str(path) for key, path in paths.items() if path.exists()}


def checked(values: dict[Any, Any], cwd: Path) -> Config:
    """Build the configuration. Relative paths in it start from `cwd`."""
    config = settings(Config, "", values)
    return config if cwd == Path.cwd() else replace(config, data=_absolute(config.data, cwd))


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
    from harhmm.recipes import check_unread_arguments, check_unread_keys

    # A user's class may refuse made-up sizes; it is checked once it has been initialised.
    if target_of(config.model.emission, "model.emission").__module__.startswith("harhmm."):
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


@compiling_ahead()
def conduct(config: Config, invocation: Invocation) -> dict[str, Any]:
    """Run one job in all of its processes, and return its metrics on each."""
    from harhmm.experiments import _cluster, _launch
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
        metrics = _train_and_write(config, runner, invocation)
        return group.broadcast(lambda: metrics)


def _title(config: Config, choices: dict[str, str]) -> str:
    model, data = (
        choices.get(group) or str(spec[TARGET]).rpartition(".")[2]
        for group, spec in (("model", config.model.emission), ("data", config.data))
    )
    title = f"{model} on {data}, {config.study or config.protocol.name}"
    return title + f", adapt={config.adapt.method}" * (config.adapt.method != "none")


def _train_and_write(config: Config, runner: "Runner", invocation: Invocation) -> dict[str, Any]:
    from harhmm.experiments import _data, _run, _studies

    data, out, is_first = _data.Data(config, runner.group), Path(config.out), not runner.group.rank
    if runner.trainer.get("fast_dev_run"):
        return _run.try_out(config, data, runner)
    values = asdict(replace(config, data=_absolute(config.data, Path.cwd())))
    folder, text = RunFolder(out), OmegaConf.to_yaml(values)
    about = {key: getattr(invocation, key) for key in ("command", "overrides", "choices")}
    runner.group.broadcast(lambda: folder.begin(about, text))
    with tracking(runner, values) as log_scores:
        if config.study:
            outcome = getattr(_studies, config.study)(config, data.windows()[1], out)
        else:
            outcome = _run.train_and_test(config, data, out, runner)
        if not is_first:
            return {}
        title = _title(config, invocation.choices)
        folder.drop_checkpoints_except(outcome.checkpoints)
        sections = [*outcome.sections, ("Configuration", "", text)]
        write_text(out / "report.html", page(title, sections))
        write_text(out / "metrics.json", json.dumps(outcome.metrics, indent=1, allow_nan=False))
        log_scores(outcome.metrics)
    print_table(title, outcome.summary)
    print(f"Results: {out} (open report.html)")
    return dict(outcome.metrics)
