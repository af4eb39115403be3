"""The `adapt` section of the configuration. The files in `conf/adapt` change these defaults."""

import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

from harhmm._errors import InputError, require_choice, require_range
from harhmm._settings import preset
from harhmm.models._recursive import RESPONSIBILITIES
from harhmm.training._recipe import require_groups

METHODS = ("none", "map", "unsupervised", "online", "community", "self_training")
ON_EVERYTHING = ("unsupervised", "online")  # these need no labels, so no window is held out
_OF_GRADIENT = {"epochs", "learning_rate"}
_OF_MAP = {"prior_weight", "shift_weight", "solver", "objective", "parameters", *_OF_GRADIENT}
_OF_COMMUNITY = {
    "decay",
    "least_weight",
    "max_clusters",
    "drop_missing",
    "prior_weight",
    "shift_weight",
}
_READS = {
    "none": set(),
    "map": _OF_MAP,
    "unsupervised": {"min_confidence", "rounds", *_OF_MAP},
    "online": {
        "prior_weight",
        "covariance_weight",
        "min_confidence",
        "forgetting",
        "responsibilities",
    },
    "community": _OF_COMMUNITY,
    "self_training": _OF_COMMUNITY,
}


@dataclass
class AdaptSettings:
    """Each method reads the keys that its file lists."""

    method: str = "none"
    fraction: float | None = None  # by default one half, or all for methods without labels
    curves: dict[str, Any] = field(default_factory=dict)

    prior_weight: float = 15.0
    shift_weight: float | None = None
    solver: str = "closed_form"
    objective: str = "auto"
    parameters: list[str] = field(default_factory=lambda: ["means"])
    epochs: int = 40
    learning_rate: float | None = None  # by default 0.05 for the means, and else MMIE's

    min_confidence: float = 0.9
    rounds: int = 3
    covariance_weight: float | None = None
    forgetting: float = 0.0
    responsibilities: str = "filtered"

    decay: float = 0.5
    least_weight: float = 0.01
    max_clusters: int = 5
    drop_missing: bool = False

    def __post_init__(self) -> None:
        require_choice("adapt.method", self.method, METHODS)
        require_choice("adapt.solver", self.solver, ("closed_form", "gradient"))
        require_choice("adapt.objective", self.objective, ("auto", "likelihood", "mmie"))
        require_choice("adapt.responsibilities", self.responsibilities, RESPONSIBILITIES)
        require_groups("adapt.parameters", self.parameters)
        require_range(
            "adapt.fraction", self.share, 1e-6, 1 if self.method in ON_EVERYTHING else 0.99
        )
        require_range("adapt.prior_weight", self.prior_weight, 1e-3)
        require_range(
            "adapt.shift_weight", 1 if self.shift_weight is None else self.shift_weight, 1e-3
        )
        require_range("adapt.min_confidence", self.min_confidence, 0, 1)
        require_range("adapt.least_weight", self.least_weight, 1e-9, 0.5)
        require_range("adapt.decay", self.decay, 1e-6, 1)
        require_range("adapt.rounds", self.rounds, 0)
        require_range(
            "adapt.learning_rate", 1 if self.learning_rate is None else self.learning_rate, 1e-12
        )
        for name in ("epochs", "max_clusters"):
            require_range(f"adapt.{name}", getattr(self, name), 1)
        for name in self.curves:
            require_choice(
                "key of adapt.curves", name, ("fraction", "prior_weight", "decay", "min_confidence")
            )

    @property
    def share(self) -> float:
        """The `fraction` that holds."""
        usual = 1.0 if self.method in ON_EVERYTHING else 0.5
        return usual if self.fraction is None else self.fraction

    def is_closed_form(self, gaussian: bool) -> bool:
        """Whether MAP needs no gradient, for a model whose emission is or is not `gaussian`."""
        wanted = self.solver == "closed_form" and self.objective != "mmie"
        return gaussian and wanted and self.parameters == ["means"]

    def require_effect(self, gaussian: bool) -> None:
        """Refuse a changed key that the method would not read, for such a model."""
        read = (
            _READS[self.method]
            | {"method", "curves"}
            | ({"fraction"} if _READS[self.method] else set())
        )
        if self.is_closed_form(gaussian):
            read -= _OF_GRADIENT
        if not gaussian:
            read -= {"shift_weight", *(["prior_weight"] if read >= _OF_COMMUNITY else [])}
        usual = asdict(AdaptSettings()), preset("adapt", self.method)
        for key, value in asdict(self).items():
            if key not in read and all(value != own.get(key, usual[0][key]) for own in usual):
                advice = "; add solver=gradient" * (
                    key in _OF_GRADIENT and key in _READS[self.method]
                )
                raise InputError(
                    f"adapt.{key} has no effect on {self.method} with this model{advice}"
                )
        for key in sorted(set(self.curves) - read):
            if self.method != "none":
                raise InputError(
                    f"adapt.curves.{key} has no effect on {self.method} with this model"
                )
            warnings.warn(f"without adaptation, the curve of {key} is flat", stacklevel=2)
