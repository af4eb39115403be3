"""The one model of activities: a projection, an emission and a graph."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice
from harhmm.emissions import Emission
from harhmm.emissions._base import Statistics, wide
from harhmm.models._graph import ActivityGraph
from harhmm.models._novelty import NoveltyDetector
from harhmm.models._ragged import Ragged
from harhmm.models._sequences import contradicts
from harhmm.models._spec import Spec, build

DECODERS = ("posterior", "viterbi", "revise")
REVISE_BELOW = 0.2
# An activity counts as adapted from so many windows: with their labels, or with the model's own.
FEWEST_LABELLED, FEWEST_GUESSED = 3, 10


class Batch(NamedTuple):
    """Sequences of windows, end to end."""

    features: Tensor  # [window, feature]; NaN throughout for a window that is held out
    labels: Tensor  # [window]: the activity, or -1
    lengths: Tensor  # [sequence]
    draws: Tensor  # [window]: a random number that does not depend on which process has the window


class ActivityModel(nn.Module):
    """Features become log emissions, which the graph decodes.

    Attributes:
        emission_spec: what `emission` was built from, for saving.
        emission_scale: multiplies the log emissions. Windows overlap and features are not Gaussian,
            so unscaled they would overrule the transitions.
        general: after adapting to some activities only, the emission from before; see `anchor`.
        adapted: [activity] True for those that the adaptation data held.
        excluded: [activity] True for those that an adapted model never answers.
        calibration: confidence = sigmoid(calibration[0] * logit(posterior) + calibration[1]).
    """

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
        super().__init__()
        require_choice("decoder", decoder, DECODERS)
        self.projection = projection
        self.emission_spec = emission_spec
        self.emission = build(emission_spec, len(graph.owner), n_projected)
        self.graph = graph
        self.emission_scale, self.decoder = emission_scale, decoder
        self.novelty = NoveltyDetector()
        self.general: nn.Module | None = None
        self.general_spec: Spec | None = None
        self.register_buffer("adapted", torch.zeros(len(graph.states), dtype=torch.bool))
        self.register_buffer("excluded", torch.zeros(len(graph.states), dtype=torch.bool))
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]))

    def clone(self) -> "ActivityModel":
        """An independent copy."""
        return copy.deepcopy(self)

    def unanchored(self) -> "ActivityModel":
        """A copy that scores by its emission alone."""
        model = self.clone()
        model.general = model.general_spec = None
        return model

    def anchor(self, before: "ActivityModel", seen: Tensor) -> "ActivityModel":
        """Keep an adaptation from taking over the activities that it has not seen.

        Adapted states fit everything that the wearer does better than general ones do. So whether a
        window belongs to the adapted activities at all stays the general emission's decision, and
        the adapted one only chooses among them. `seen` [activity] says which those are.
        """
        self.adapted.copy_(before.adapted | seen)
        self.general = self.general_spec = None
        if not (self.adapted | self.excluded).all():
            self.general = copy.deepcopy(before.general or before.emission)
            self.general_spec = before.general_spec or before.emission_spec
        return self

    def forward(self, features: Tensor) -> Tensor:
        """Unscaled log emissions [window, state] of features [window, feature]."""
        return self.emit(self.projection(features))

    def emit(self, projected: Tensor) -> Tensor:
        """The same, of projected features. A missing window favours no state."""
        absent = projected.isnan().all(-1, keepdim=True)
        # A network of the user's knows nothing of NaN.
        given = projected.masked_fill(
            absent if isinstance(self.emission, Emission) else projected.isnan(), 0
        )
        scores: Tensor = self.emission(given)
        if scores.shape != (len(projected), len(self.graph.owner)):
            raise InputError(
                f"{type(self.emission).__name__} must map [window, feature] to "
                f"[window, {len(self.graph.owner)}], not to {list(scores.shape)}"
            )
        if self.general is not None:
            general = self.general(given)
            own = self.adapted[self.graph.owner]
            best, usual = (
                s.masked_fill(~own, -torch.inf).amax(1, keepdim=True) for s in (scores, general)
            )
            scores = (scores + (usual - best).nan_to_num(0.0)).where(own, general)
        scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
        return scores.masked_fill(absent, 0).masked_fill(
            self.excluded[self.graph.owner], -torch.inf
        )

    def chain(self) -> tuple[Tensor, Tensor]:
        """The log transition matrix and the log start."""
        return self.graph.log_transition(), self.graph.log_initial()

    def contradicts(self, labels: Tensor) -> Tensor:
        """[window, state]: True where the window's label rules the state out."""
        return contradicts(labels, self.graph.owner)

    @torch.no_grad()
    def align(self, projected: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Under the labels: the log-likelihoods, state posteriors and transition counts."""
        scores = self.emit(projected).masked_fill(self.contradicts(batch.labels), -torch.inf)
        return Ragged(batch.lengths).smooth(scores, *self.chain(), counts=True)

    @torch.no_grad()
    def statistics(self, batch: Batch, unlabelled_weight: float = 1.0) -> Statistics:
        """The E step of Baum-Welch. In the emission's sums, unlabelled windows have this weight."""
        projected = self.projection(batch.features)
        scores, posteriors, moves = self.align(projected, batch)
        weights = torch.where(batch.labels >= 0, 1.0, unlabelled_weight)[:, None]
        own = (
            self.emission.statistics(projected, posteriors * weights)
            if isinstance(self.emission, Emission)
            else {}
        )
        return own | {"moves": wide(moves), "log_likelihood": wide(scores).sum()}

    def update(self, statistics: Statistics) -> None:
        """The M step."""
        self.graph.update(statistics["moves"])
        if isinstance(self.emission, Emission):
            self.emission.update(statistics)

    @torch.no_grad()
    def decode(self, scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Each window's activity, and the posteriors [window, activity], from unscaled scores."""
        return decode(
            scores * self.emission_scale,
            lengths,
            *self.chain(),
            self.graph.membership(),
            self.decoder,
        )

    def confidence(self, posterior: Tensor) -> Tensor:
        """The calibrated chance that an answer with this posterior is right."""
        return (self.calibration[0] * posterior.logit(1e-6) + self.calibration[1]).sigmoid()


def decode(
    scores: Tensor,
    lengths: Tensor,
    transition: Tensor,
    initial: Tensor,
    membership: Tensor,
    decoder: str,
) -> tuple[Tensor, Tensor]:
    """Each window's activity, and the posteriors [window, activity].

    "posterior" takes each window's likeliest activity, which minimises the expected error;
    "viterbi" takes the likeliest path; "revise" keeps a window's own best activity unless its
    posterior is below `REVISE_BELOW`, and only then takes the likeliest.
    """
    ragged = Ragged(lengths)
    posteriors = ragged.smooth(scores, transition, initial)[1] @ membership.to(scores.dtype)
    if decoder == "viterbi":
        return membership.argmax(1)[ragged.best_paths(scores, transition, initial)[1]], posteriors
    best = posteriors.max(1)
    if decoder == "posterior":
        return best.indices, posteriors
    own = membership.argmax(1)[scores.argmax(1)]
    kept = posteriors.gather(1, own[:, None])[:, 0] >= REVISE_BELOW
    return own.where(kept, best.indices), posteriors
