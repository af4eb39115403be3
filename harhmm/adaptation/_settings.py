"""The `adapt` section of the configuration. `conf/schema.yaml` has its defaults and meanings."""

from collections.abc import Collection
from typing import Any

from harhmm._config.settings import Section
from harhmm._errors import require_choice, require_range
from harhmm.models import require_groups

RESPONSIBILITIES = ("filtered", "independent")
# An activity counts as adapted from so many windows: with true labels, or with decoded ones.
MIN_LABELLED, MIN_DECODED = 3, 10


class AdaptSettings(Section, key="adapt"):
    """Each method reads some of these keys, and refuses a change to the others."""

    method: str
    fraction: float | None
    curves: dict[str, Any]

    prior_weight: float
    shift_weight: float | None
    solver: str
    objective: str
    parameters: list[str]
    epochs: int
    learning_rate: float | None

    min_confidence: float
    rounds: int
    covariance_weight: float | None
    forgetting: float
    responsibilities: str

    decay: float
    least_weight: float
    max_clusters: int
    drop_missing: bool

    def __post_init__(self) -> None:
        require_choice("adapt.solver", self.solver, ("closed_form", "gradient"))
        require_choice("adapt.objective", self.objective, ("auto", "likelihood", "mmie"))
        require_choice("adapt.responsibilities", self.responsibilities, RESPONSIBILITIES)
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

    def require_groups(self, members: Collection[str]) -> None:
        """Check `parameters` against a model with these members. "encoder" stands for its head."""
        if self.parameters != ["auto"]:
            known = [*members, "encoder"] if "head" in members else members
            require_groups("adapt.parameters", self.parameters, known)
