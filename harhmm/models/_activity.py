"""The HMM inside a `Recognizer`."""

import copy
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm._tracing import is_transformed
from harhmm.emissions import Emission
from harhmm.emissions._incomplete import nothing_missing
from harhmm.models import _decoding
from harhmm.models._anchoring import anchored
from harhmm.models._calling import needs_sequences, scores_of
from harhmm.models._hmm import HMM
from harhmm.models._novelty import NoveltyDetector
from harhmm.models._ragged import Ragged
from harhmm.models._second_opinion import SecondOpinion
from harhmm.models._sequences import Sequences, contradicts
from harhmm.models._spec import Spec, build
from harhmm.transitions import ActivityGraph
from harhmm.transitions._lengths import Lengths


class Batch(NamedTuple):
    """Sequences of windows, end to end."""

    features: Tensor  # [window, feature]; NaN throughout for a window that is held out
    labels: Tensor  # [window]: the activity, or -1
    lengths: Tensor  # [sequence]
    draws: Tensor  # [window]: a random number that does not depend on which process has the window

    def to(self, device: torch.device) -> "Batch":
        """The lengths stay on the host, which reads them."""
        features, labels, draws = (
            own.to(device) for own in (self.features, self.labels, self.draws)
        )
        return Batch(features, labels, self.lengths, draws)

    def sequences(self) -> Sequences:
        """As an HMM reads them."""
        return Sequences.of(self.features, self.lengths, self.labels)


class ActivityModel(HMM):
    """An `HMM` over an activity graph, with what a recognizer keeps beside it.

    Called, it gives the log emissions. Model files know its transitions as `graph`.

    Attributes:
        emission_spec: what `emission` was built from, for saving.
        emission_scale: multiplies the log emissions. Windows overlap and features are not Gaussian,
            so unscaled they would overrule the transitions.
        second_opinion: a network's scores and class weights, which join the scaled emission.
        lengths: explicit durations, which take the place of the graph's switching in decoding.
        trains_on: what the steps are that a LightningModule hands it: features for the "emission",
            or for "everything", the second opinion too; or features that are "projected" already.
        general: after adapting to some activities only, the emission from before; see `anchored`.
        adapted: [activity] True for those that the adaptation data held.
        excluded: [activity] True for those that an adapted model never answers.
        calibration: confidence = sigmoid(calibration[0] * logit(posterior) + calibration[1]).
    """

    _TRANSITIONS = "graph"
    graph: ActivityGraph
    projection: nn.Module
    emission: nn.Module
    adapted: Tensor
    excluded: Tensor
    calibration: Tensor

    def __init__(
        self,
        projection: nn.Module,
        n_projected: int,
        emission_spec: Spec,
        graph: ActivityGraph,
        emission_scale: float = 1.0,
        decoder: str = "posterior",
    ) -> None:
        require_choice("decoder", decoder, _decoding.DECODERS)
        emission = build(emission_spec, graph.n_states, n_projected)
        super().__init__(graph.n_states, emission, transitions=graph, projection=projection)
        self.emission_spec, self.n_projected = emission_spec, n_projected
        self.emission_scale, self.decoder = emission_scale, decoder
        self.novelty = NoveltyDetector()
        self.second_opinion: SecondOpinion | None = None
        self.lengths: Lengths | None = None
        self.trains_on = "emission"
        self.general: nn.Module | None = None
        self.general_spec: Spec | None = None
        self.register_buffer("adapted", torch.zeros(graph.n_labels, dtype=torch.bool))
        self.register_buffer("excluded", torch.zeros(graph.n_labels, dtype=torch.bool))
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))

    def chain(self) -> tuple[Tensor, Tensor]:
        transition, initial = super().chain()
        if self.lengths is None:
            return transition, initial
        return self.lengths.chain(transition, initial, self.graph.owner)

    def save(self, path: Any) -> None:
        raise InputError("this model is part of a Recognizer; save that")

    def clone(self) -> "ActivityModel":
        """An independent copy."""
        return copy.deepcopy(self)

    def unanchored(self) -> "ActivityModel":
        """A copy that scores by its emission alone."""
        model = self.clone()
        model.general = model.general_spec = None
        return model

    def anchor(self, before: "ActivityModel", seen: Tensor) -> "ActivityModel":
        """Keep the emission from `before`, unless adaptation has `seen` [activity] everything."""
        self.adapted.copy_(before.adapted | seen.to(before.adapted.device))
        self.general = self.general_spec = None
        if not (self.adapted | self.excluded).all():
            self.general = copy.deepcopy(
                before.emission if before.general is None else before.general
            )
            self.general_spec = before.general_spec or before.emission_spec
        return self

    @property
    def needs_sequences(self) -> bool:
        """Whether the emission looks at a window's neighbours, so that it needs whole stretches."""
        trial = torch.linspace(-1, 1, 16 * self.n_projected).mul(1e3).sin().view(16, -1)
        return needs_sequences(self.emission, trial.to(self.calibration), self.n_states)

    def forward(self, features: Tensor, lengths: Any = None) -> Tensor:  # type: ignore[override]
        """Unscaled log emissions [window, state] of sequences [window, feature], end to end."""
        return self._emit(self.inputs(features), None if lengths is None else Ragged(lengths))

    @property
    def has_network(self) -> bool:
        """Whether a network joins the emission."""
        return self.second_opinion is not None and self.second_opinion.network is not None

    def standardised(self, features: Tensor) -> Tensor:
        """The features as they are before the projection's matrix."""
        standardise: Any = self.projection.standardise
        return torch.as_tensor(standardise(features))

    def inputs(self, features: Tensor) -> Tensor:
        """The projected features, and after them any second opinion [window, activity]."""
        if self.second_opinion is None:
            return torch.as_tensor(self.projection(features))
        standardised = self.standardised(features)
        reduce: Any = self.projection._reduce
        return torch.cat([reduce(standardised), self.second_opinion(standardised)], 1)

    def opinion_in(self, inputs: Tensor) -> Tensor | float:
        """What the second opinion among `inputs` adds to the unscaled log emissions."""
        if inputs.shape[1] == self.n_projected:
            return 0.0
        return inputs[:, self.n_projected :][:, self.graph.owner] / self.emission_scale

    def _project(self, steps: Tensor) -> Tensor:
        if self.trains_on == "emission":
            return super()._project(steps)
        return steps if self.trains_on == "projected" else self.inputs(steps)

    def _emit(self, inputs: Tensor, ragged: Ragged | None = None) -> Tensor:
        """Log emissions of `inputs` or projected features. A missing window favours no state."""
        projected = inputs[:, : self.n_projected]
        given, absent = projected.clone(), None  # an emission may work in place
        # Looking costs a CPU less than masking, and another device more.
        at_hand = projected.is_cpu and not is_transformed(projected)
        if not at_hand or projected.detach().sum().isnan():
            absent = projected.isnan().all(-1, keepdim=True)
            # A network of the user's knows nothing of NaN.
            own = isinstance(self.emission, Emission)
            given = projected.masked_fill(absent if own else projected.isnan(), 0)
        spares_a_wait = not given.is_cpu and self.projection.matrix is not None
        with nothing_missing() if spares_a_wait else nullcontext():
            scores = scores_of(self.emission, given, ragged, self.n_states)
            if self.general is not None:
                general = scores_of(self.general, given, ragged, self.n_states)
                scores = anchored(scores, general, self.adapted[self.graph.owner])
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        scores = scores + self.opinion_in(inputs)
        scores = scores if absent is None else scores.masked_fill(absent, 0)
        if at_hand and not self.excluded.any():
            return scores
        return scores.masked_fill(self.excluded[self.graph.owner], -torch.inf)

    emit = _emit

    def contradicts(self, labels: Tensor) -> Tensor:
        """[window, state]: True where the window's label rules the state out."""
        return contradicts(labels, self.graph.owner)

    @torch.no_grad()
    def decode_scores(self, scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's activity, and the posteriors [window, activity], from unscaled scores."""
        scaled, membership = scores * self.emission_scale, self.graph.membership()
        return _decoding.decode(scaled, Ragged(lengths), self.chain(), membership, self.decoder)

    def confidence(self, posterior: Tensor) -> Tensor:
        """The calibrated chance that an answer with this posterior is right."""
        return (self.calibration[0] * posterior.logit(1e-6) + self.calibration[1]).sigmoid()
