"""The `model` section of the configuration. The files in `conf/model` change these defaults."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from harhmm._errors import InputError, require_choice, require_range
from harhmm.features import PROJECTION_METHODS
from harhmm.inference import DECODERS
from harhmm.models import require_groups
from harhmm.transitions import TOPOLOGIES

# These keys hold classes or their names, so a model file stores none of them.
SPEC_KEYS = ("emission", "transitions", "objective", "optimizer", "scheduler", "stages", "encoder")


@dataclass
class ProjectionSettings:
    """How features are scaled and reduced."""

    method: str = "lda"
    warp: bool = True
    shrinkage: float = 0.05
    components: int | None = None

    def __post_init__(self) -> None:
        require_choice("model.projection.method", self.method, PROJECTION_METHODS)
        require_range("model.projection.shrinkage", self.shrinkage, 0, 1)
        require_range(
            "model.projection.components", 1 if self.components is None else self.components, 1
        )


@dataclass
class BaumWelchSettings:
    """Baum-Welch training, constrained by the labels."""

    epochs: int = 3
    use_labels: bool = True
    unlabelled_weight: float = 0.0

    def __post_init__(self) -> None:
        require_range("model.em.epochs", self.epochs, 0)
        require_range("model.em.unlabelled_weight", self.unlabelled_weight, 0, 1)


@dataclass
class MmieSettings:
    """Discriminative training of the emission, by gradient."""

    epochs: int = 0
    patience: int = 4
    learning_rate: float = 0.01
    emission_scale: float = 0.1
    boost: float = 0.5
    noise: float = 0.0
    pull: float = 0.001
    parameters: list[str] = field(default_factory=lambda: ["means"])
    search: bool = False  # whether a freer form of MMIE is tried too, where no LDA has gone before

    def __post_init__(self) -> None:
        for name in ("epochs", "boost", "noise", "pull"):
            require_range(f"model.mmie.{name}", getattr(self, name), 0)
        require_range("model.mmie.patience", self.patience, 1)
        require_range("model.mmie.learning_rate", self.learning_rate, 1e-12)
        require_range("model.mmie.emission_scale", self.emission_scale, 1e-6)
        require_groups("model.mmie.parameters", self.parameters)


@dataclass
class NetworkSettings:
    """A network that joins the emission: trained by MMIE alone, and then on the sum of all."""

    hidden: int = 0  # no network
    weight: float = 1.4
    dropout: float = 0.3
    balance: float = 0.5
    epochs: int = 7
    most_steps: int = 1250
    learning_rate: float = 0.003
    sample_windows: int = 150_000
    piece_windows: int = 8
    boost: float = 2.0
    cross_entropy: float = 0.5
    wearer_shift: float = 0.7
    mmie_epochs: int = 3
    mmie_learning_rate: float = 0.0002
    mmie_boost: float = 1.0

    def __post_init__(self) -> None:
        for name in ("hidden", "boost", "mmie_epochs", "mmie_boost"):
            require_range(f"model.network.{name}", getattr(self, name), 0)
        for name in ("epochs", "most_steps", "sample_windows", "piece_windows"):
            require_range(f"model.network.{name}", getattr(self, name), 1)
        for name in ("weight", "learning_rate", "mmie_learning_rate"):
            require_range(f"model.network.{name}", getattr(self, name), 1e-12)
        require_range("model.network.dropout", self.dropout, 0, 0.99)
        require_range("model.network.wearer_shift", self.wearer_shift, 0, 10)
        require_range("model.network.balance", self.balance, 0, 1)
        require_range("model.network.cross_entropy", self.cross_entropy, 0, 1)


@dataclass
class EncoderSettings:
    """The training of `Recipe.encoder`; `EncoderStage` checks the values."""

    weight: float = 1.0
    epochs: int = 4
    steps: int = 800
    learning_rate: float = 0.005
    crops: int = 24
    crop_s: float = 7.0
    balance: float = 0.5
    boost: float = 2.0
    cross_entropy: float = 0.1
    turn_deg: float = 20.0
    pace: float = 0.12


@dataclass
class Recipe:
    """Everything that defines a model and its training."""

    emission: dict[str, Any] = field(default_factory=dict)
    transitions: dict[str, Any] = field(default_factory=dict)
    emission_scale: float = 1.0
    states: Any = 1  # for every activity, or a list, or a mapping from names
    windows_per_state: int = 150
    reference_hop_s: float | None = None  # windows at a shorter hop count for less toward a state
    topology: str = "ergodic"
    switch_probability: float | None = None
    bigram: bool = False
    chain: bool = True
    durations: int = 0  # the stages of a negative-binomial length for each activity; 0 for none
    decoder: str = "posterior"
    boundaries: str = "midpoint"  # between two windows' centres; or where the posteriors cross
    projection: ProjectionSettings = field(default_factory=ProjectionSettings)
    em: BaumWelchSettings = field(default_factory=BaumWelchSettings)
    mmie: MmieSettings = field(default_factory=MmieSettings)
    network: NetworkSettings = field(default_factory=NetworkSettings)
    encoder: Any = None  # a spec, or the file of a model whose encoder is the start
    encoder_training: EncoderSettings = field(default_factory=EncoderSettings)
    stages: list[Any] | None = None  # in place of those that `em`, `mmie` and `network` describe
    objective: dict[str, Any] = field(default_factory=dict)
    optimizer: dict[str, Any] = field(default_factory=dict)
    scheduler: dict[str, Any] = field(default_factory=dict)
    tune: bool = False  # choose the scale, the network's weight and the switching
    class_weights: Any = None  # "balanced", or a mapping from names
    recursive_after: int | None = None
    unknown_centres: str = "kmeans"
    unknown_deviations: float = 1.5
    validation: float = 0.2
    validation_subjects: Any = None  # in place of that share, which the seed would draw
    refit: bool = True
    sample_windows: int = 20_000
    piece_windows: int = 512
    batch_windows: int = 2048
    grow_batches: bool = False  # `batch_windows` for each process, and not for all together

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
        counts = list(self.states.values()) if isinstance(self.states, dict) else self.states
        if not all(
            isinstance(n, int) and n > 0 for n in (counts if isinstance(counts, list) else [counts])
        ):
            raise InputError(
                "model.states must be a positive number, or a list or mapping of them, not "
                f"{self.states!r}"
            )
