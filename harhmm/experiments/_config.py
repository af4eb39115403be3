"""What a job is given: the whole configuration, and how the job was started."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from harhmm._config.settings import Section, settings
from harhmm._errors import InputError, require_choice, require_range
from harhmm.adaptation import AdaptSettings, method_of
from harhmm.experiments._protocols import Protocol
from harhmm.features import FeatureSettings
from harhmm.recipes import Recipe


class Config(Section, key=""):
    """`conf/config.yaml` and its groups fill this in, over the defaults in `conf/schema.yaml`."""

    data: dict[str, Any]
    features: FeatureSettings
    model: Recipe
    protocol: Protocol
    adapt: AdaptSettings
    trainer: dict[str, Any]
    callbacks: dict[str, Any]
    logger: Any
    cache: bool
    target: Any
    study: str | None
    out: str
    seed: int

    def __post_init__(self) -> None:
        require_choice("study", self.study or "w_trans", ("w_trans", "unknown_activities"))
        method_of(self.adapt)
        name = self.protocol.name
        if self.model.validation_subjects is not None and name in ("kfold", "loso", "within"):
            raise InputError(
                f"model.validation_subjects does not go with protocol={name}, which tests every "
                "subject in some fold; use holdout, pooled or all"
            )
        if self.target is not None and (self.study or name == "all"):
            raise InputError("target needs test subjects, so neither a study nor protocol=all")
        require_range("seed", self.seed, 0, 2**31)


@dataclass
class Invocation:
    """How a job was started.

    Attributes:
        command, overrides: the command line as it was typed, and this job's overrides.
        choices: the file that was chosen from each config group.
        restart: the command that starts another process of this job, in the folder `cwd`.
        number: the job's number within a sweep.
        config_file: the primary configuration, if it is a file.
    """

    command: list[str] = field(default_factory=list)
    overrides: list[str] = field(default_factory=list)
    choices: dict[str, str] = field(default_factory=dict)
    restart: list[str] | None = None
    cwd: str = "."
    number: int | None = None
    config_file: str | None = None


def absolute_paths(data: dict[str, Any], cwd: Path) -> dict[str, Any]:
    """Make the paths in the `data` section hold in any working folder."""
    paths = {key: cwd / str(data[key]) for key in ("path", "labels") if data.get(key) is not None}
    return data | {key: str(path) for key, path in paths.items() if path.exists()}


def checked(values: dict[Any, Any], cwd: Path) -> Config:
    """Build the configuration. Relative paths in it start from `cwd`."""
    config = settings(Config, "", values)
    return config if cwd == Path.cwd() else replace(config, data=absolute_paths(config.data, cwd))
