"""The `model` section of the configuration. `conf/schema.yaml` has its defaults and meanings."""

from collections.abc import Iterable, Mapping
from typing import Any

from harhmm._config.settings import Section
from harhmm._errors import InputError, require_choice, require_range
from harhmm.features import PROJECTION_METHODS
from harhmm.inference import DECODERS
from harhmm.models import require_groups
from harhmm.transitions import TOPOLOGIES

# These keys hold classes or their names, so a model file stores none of them.
SPEC_KEYS = ("emission", "transitions", "objective", "optimizer", "scheduler", "stages", "encoder")

# The least and the greatest value of each number that a stage takes.
_LIMITS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("epochs", "mmie_epochs", "hidden", "boost", "mmie_boost", "noise"), (0,)),
    **dict.fromkeys(("patience", "steps", "most_steps", "crops"), (1,)),
    **dict.fromkeys(("sample_windows", "piece_windows"), (1,)),
    **dict.fromkeys(("weight", "learning_rate", "mmie_learning_rate"), (1e-12,)),
    **dict.fromkeys(("balance", "cross_entropy", "unlabelled_weight"), (0, 1)),
    "pull": (0,),
    "emission_scale": (1e-6,),
    "dropout": (0, 0.99),
    "wearer_shift": (0, 10),
    "crop_s": (1e-3,),
    "turn_deg": (0, 180),
    "pace": (0, 0.3),
}


def require_limits(key: str, values: Mapping[str, Any]) -> None:
    """Check the numbers among a stage's settings, which stand under the configuration's `key`."""
    for name, value in values.items():
        if name in _LIMITS and value is not None:
            require_range(f"{key}.{name}", value, *_LIMITS[name])


class ProjectionSettings(Section, key="model.projection"):
    """How features are scaled and reduced."""

    method: str
    warp: bool
    shrinkage: float
    components: int | None

    def __post_init__(self) -> None:
        require_choice("model.projection.method", self.method, PROJECTION_METHODS)
        require_range("model.projection.shrinkage", self.shrinkage, 0, 1)
        require_range(
            "model.projection.components", 1 if self.components is None else self.components, 1
        )


class BaumWelchSettings(Section, key="model.em"):
    """Baum-Welch training, constrained by the labels."""

    epochs: int
    use_labels: bool
    unlabelled_weight: float

    def __post_init__(self) -> None:
        require_limits("model.em", vars(self))


class MmieSettings(Section, key="model.mmie"):
    """Discriminative training of the emission, by gradient."""

    epochs: int
    patience: int
    learning_rate: float
    emission_scale: float
    boost: float
    noise: float
    pull: float
    parameters: list[str]
    search: bool

    def __post_init__(self) -> None:
        require_limits("model.mmie", vars(self))
        require_groups("model.mmie.parameters", self.parameters)


class NetworkSettings(Section, key="model.network"):
    """A network that joins the emission: trained by MMIE alone, and then on the sum of all."""

    hidden: int
    weight: float
    dropout: float
    balance: float
    epochs: int
    most_steps: int | None
    learning_rate: float
    sample_windows: int
    piece_windows: int
    boost: float
    cross_entropy: float
    wearer_shift: float
    mmie_epochs: int
    mmie_learning_rate: float
    mmie_boost: float

    def __post_init__(self) -> None:
        require_limits("model.network", vars(self))
        require_range("model.network.epochs", self.epochs, 1)


class EncoderSettings(Section, key="model.encoder_training"):
    """The training of `Recipe.encoder`."""

    weight: float
    epochs: int
    steps: int
    learning_rate: float
    crops: int
    crop_s: float
    balance: float
    boost: float
    cross_entropy: float
    turn_deg: float
    pace: float

    def __post_init__(self) -> None:
        require_limits("model.encoder_training", vars(self))


class Recipe(Section, key="model"):
    """Everything that defines a model and its training."""

    emission: dict[str, Any]
    transitions: dict[str, Any]
    emission_scale: float
    states: Any
    windows_per_state: int
    reference_hop_s: float | None
    topology: str
    switch_probability: float | None
    bigram: bool
    chain: bool
    durations: int
    decoder: str
    boundaries: str
    projection: ProjectionSettings
    em: BaumWelchSettings
    mmie: MmieSettings
    network: NetworkSettings
    encoder: Any
    encoder_training: EncoderSettings
    stages: list[Any] | None
    objective: dict[str, Any]
    optimizer: dict[str, Any]
    scheduler: dict[str, Any]
    tune: bool
    class_weights: Any
    sensitivity: Any
    recursive_after: int | None
    unknown_centres: str
    unknown_deviations: float
    validation: float
    validation_subjects: Any
    refit: bool
    sample_windows: int
    piece_windows: int
    batch_windows: int
    grow_batches: bool

    def __post_init__(self) -> None:
        require_choice("model.topology", self.topology, TOPOLOGIES)
        require_choice("model.decoder", self.decoder, DECODERS)
        require_choice("model.boundaries", self.boundaries, ("midpoint", "crossing"))
        hop = self.reference_hop_s
        require_range("model.reference_hop_s", 1 if hop is None else hop, 1e-6)
        require_choice("model.unknown_centres", self.unknown_centres, ("kmeans", "emission"))
        require_range("model.emission_scale", self.emission_scale, 1e-6)
        require_range("model.durations", self.durations, 0, 16)
        if self.durations and (not self.chain or self.switch_probability is not None):
            raise InputError("model.durations needs the chain, and no fixed switch_probability")
        require_range("model.validation", self.validation, 0, 0.5)
        if isinstance(named := self.validation_subjects, Iterable) and not isinstance(named, str):
            self.validation_subjects = list(map(str, named))
        elif named is not None:
            self.validation_subjects = [str(named)]
        if self.validation_subjects == []:
            raise InputError(
                "model.validation_subjects is empty; model.validation=0 holds none out"
            )
        if self.validation_subjects is not None and not self.validation:
            raise InputError("model.validation_subjects contradicts model.validation=0")
        for name in ("windows_per_state", "sample_windows", "piece_windows", "batch_windows"):
            require_range(f"model.{name}", getattr(self, name), 1)
        weights = self.class_weights.values() if isinstance(self.class_weights, dict) else [None]
        if self.class_weights not in (None, "balanced") and not all(
            isinstance(weight, int | float) and weight > 0 for weight in weights
        ):
            raise InputError("model.class_weights must be balanced, or positive numbers by name")
        if self.sensitivity is not None:
            self._check_sensitivity()
        counts = list(self.states.values()) if isinstance(self.states, dict) else self.states
        if not all(
            isinstance(n, int) and n > 0 for n in (counts if isinstance(counts, list) else [counts])
        ):
            raise InputError(
                "model.states must be a positive number, or a list or mapping of them, not "
                f"{self.states!r}"
            )

    def _check_sensitivity(self) -> None:
        percents = list(self.sensitivity.values()) if isinstance(self.sensitivity, dict) else []
        if not (
            len(percents) == 1 and isinstance(percents[0], int | float) and 1 < percents[0] <= 100
        ):
            raise InputError(
                "model.sensitivity must name one activity and a percentage above 1, as {freeze:80}"
            )
        if not self.validation:
            raise InputError("model.sensitivity needs validation data, and model.validation is 0")
