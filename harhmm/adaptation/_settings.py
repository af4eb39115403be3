"""The `adapt` section of the configuration. The files in `conf/adapt` change these defaults."""

from dataclasses import dataclass, field
from typing import Any

from harhmm._errors import require_choice, require_range
from harhmm.models import require_groups

RESPONSIBILITIES = ("filtered", "independent")
# An activity counts as adapted from so many windows: with true labels, or with decoded ones.
MIN_LABELLED, MIN_DECODED = 3, 10


@dataclass
class AdaptSettings:
    """Each method reads some of these keys, and refuses a change to the others."""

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
        require_choice("adapt.solver", self.solver, ("closed_form", "gradient"))
        require_choice("adapt.objective", self.objective, ("auto", "likelihood", "mmie"))
        require_choice("adapt.responsibilities", self.responsibilities, RESPONSIBILITIES)
        require_groups("adapt.parameters", self.parameters)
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
