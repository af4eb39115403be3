"""The schema of the whole configuration."""

from dataclasses import dataclass, field
from typing import Any

from harhmm._errors import InputError, require_choice, require_range
from harhmm.adaptation import AdaptSettings, method_of
from harhmm.experiments._protocols import Protocol
from harhmm.features import FeatureSettings
from harhmm.recipes import Recipe


@dataclass
class Config:
    """`conf/config.yaml` and its groups fill this in, and `conf/schema.yaml` explains its keys."""

    data: dict[str, Any] = field(default_factory=dict)
    features: FeatureSettings = field(default_factory=FeatureSettings)
    model: Recipe = field(default_factory=Recipe)
    protocol: Protocol = field(default_factory=Protocol)
    adapt: AdaptSettings = field(default_factory=AdaptSettings)
    trainer: dict[str, Any] = field(default_factory=dict)
    callbacks: dict[str, Any] = field(default_factory=dict)
    logger: Any = "csv"
    cache: bool = True
    study: str | None = None
    out: str = ""
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("study", self.study or "w_trans", ("w_trans", "unknown_activities"))
        method_of(self.adapt)
        name = self.protocol.name
        if self.model.validation_subjects is not None and name in ("kfold", "loso", "within"):
            raise InputError(
                f"model.validation_subjects does not go with protocol={name}, which tests every "
                "subject in some fold; use holdout, pooled or all"
            )
        require_range("seed", self.seed, 0, 2**31)
