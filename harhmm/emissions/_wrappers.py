"""Emissions that change what another one sees or says: the members of a score fusion."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError
from harhmm._torch.devices import is_transformed
from harhmm.emissions._base import Emission, Examples, Statistics, lags_of
from harhmm.emissions._composite import Combined, Scorer, input_for


def _missing_steps(features: Tensor) -> Tensor | None:
    """Return [..., 1], True where every feature is NaN; or None if no step is like that."""
    # Testing for NaN would force a GPU to synchronise, so there we always mask.
    if features.is_cpu and not is_transformed(features) and not features[..., 0].isnan().any():
        return None
    return features.isnan().all(-1, keepdim=True)


def backed_off(adapted: Tensor, general: Tensor, states: Tensor) -> Tensor:
    """Take the adapted scores for `states`, shifted so that their best is the general best."""
    adapted_best, general_best = (
        scores.masked_fill(~states, -torch.inf).amax(-1, keepdim=True)
        for scores in (adapted, general)
    )
    return (adapted + (general_best - adapted_best).nan_to_num(0.0)).where(states, general)


class Projected(Combined, rebuildable=True):
    """An emission behind a projection of its own. A wholly missing step scores 0 for every state.

    Args:
        emission: any module from the projected features to log scores [..., state].
        projection: a module that maps each step's features, such as a `Projection`; or None.

    Examples:
        >>> from harhmm.emissions import Gaussian
        >>> member = Projected(Gaussian(3, 2), nn.Linear(8, 2))
        >>> member(torch.full((1, 8), torch.nan)).detach()
        tensor([[0., 0., 0.]])
    """

    def __init__(self, emission: nn.Module, projection: nn.Module | None = None) -> None:
        super().__init__(emission.n_states if isinstance(emission, Emission) else 0, 0)
        self.projection, self.emission = projection, emission
        self.appended_lags = lags_of(emission)

    def learners(self) -> list[nn.Module]:
        return [self.emission]

    def _project(self, features: Tensor) -> Tensor:
        if self.projection is None:
            return features
        if not self.appended_lags:
            return torch.as_tensor(self.projection(features))
        lagged = torch.unflatten(features, -1, (1 + self.appended_lags, -1))
        return torch.as_tensor(self.projection(lagged)).flatten(-2)

    def member_inputs(self, features: Tensor) -> Iterator[tuple[nn.Module, Tensor]]:
        yield self.emission, input_for(self.emission, self._project(features))

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        width = features.shape[-1] // (1 + self.appended_lags)
        if (missing := _missing_steps(features[..., :width])) is None:
            return score(*next(self.member_inputs(features)))
        # Filling before the projection keeps NaN out of its gradient.
        inputs = features.masked_fill(missing, 0)
        if self.projection is not None:
            inputs = self._project(inputs).masked_fill(missing, 0)
        return score(self.emission, input_for(self.emission, inputs)).masked_fill(missing, 0)


class PerActivity(Combined, rebuildable=True):
    """A classifier of activities as an emission: each state gets the score of its activity.

    Args:
        classifier: any module from [..., feature] to log scores [..., activity].
        states: how many states each activity has.

    Examples:
        >>> PerActivity(nn.Identity(), [2, 1])(torch.tensor([[0.5, 3.0]]))
        tensor([[0.5000, 0.5000, 3.0000]])
    """

    owner: Tensor

    def __init__(self, classifier: nn.Module, states: Sequence[int]) -> None:
        if not len(states) or min(states) < 1:
            raise InputError("every activity needs at least one state")
        super().__init__(sum(states), getattr(classifier, "n_features", 0))
        self.classifier, self.states = classifier, list(states)
        self.appended_lags = lags_of(classifier)
        owner = torch.arange(len(states)).repeat_interleave(torch.tensor(self.states))
        self.register_buffer("owner", owner, persistent=False)

    def learners(self) -> list[nn.Module]:
        return [self.classifier]

    def n_member_scores(self, n_states: int) -> int:
        return len(self.states)

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        return score(*next(self.member_inputs(features)))[..., self.owner]

    def initialize(self, examples: Examples) -> None:
        super().initialize(examples._replace(states=self.owner[examples.states]))

    def statistics(self, features: Tensor, posteriors: Tensor) -> Statistics:
        membership = one_hot(self.owner, len(self.states)).to(posteriors)
        return super().statistics(features, posteriors @ membership)


class BackOff(Combined, rebuildable=True):
    """An emission that is adapted for some states, and backs off to a general one for the rest.

    Adapted states fit everything that a wearer does better than subject-independent ones, and would
    take over the activities that adaptation did not see. So the general emission decides whether a
    step belongs to the adapted states at all, and the adapted one only chooses among them: its best
    score is shifted to the general emission's best among those states.

    Args:
        adapted: the emission after adaptation. It alone learns under EM.
        general: the subject-independent emission; or None if every state in use is adapted.
        states: [state], True for those that are adapted.

    Examples:
        >>> halved = nn.Linear(3, 3, bias=False).requires_grad_(False)
        >>> _ = halved.weight.copy_(torch.eye(3) / 2)
        >>> BackOff(halved, nn.Identity(), [True, True, False])(torch.tensor([[2.0, 6.0, 5.0]]))
        tensor([[4., 6., 5.]])
    """

    states: Tensor

    def __init__(
        self, adapted: nn.Module, general: nn.Module | None, states: Sequence[bool] | Tensor
    ) -> None:
        super().__init__(len(states), getattr(adapted, "n_features", 0))
        self.adapted, self.general = adapted, general
        self.appended_lags = lags_of(adapted)
        self.register_buffer("states", torch.as_tensor(states, dtype=torch.bool).clone())

    def learners(self) -> list[nn.Module]:
        return [self.adapted]

    def combine(self, features: Tensor, score: Scorer) -> Tensor:
        adapted = score(self.adapted, input_for(self.adapted, features))
        if self.general is None:
            return adapted
        general = score(self.general, input_for(self.general, features))
        return backed_off(adapted, general, self.states)


class Bias(Emission, rebuildable=True):
    """Class weights: a fixed factor on the odds of each state, at every step that has data.

    Args:
        weights: [state], not negative. A weight of 0 rules its state out, at missing steps too.

    Examples:
        >>> Bias([1.0, 3.0, 0.0])(torch.zeros(1, 5)).exp()
        tensor([[1., 3., 0.]])
    """

    takes_rows = takes_any_precision = True
    log_weights: Tensor

    def __init__(self, weights: Sequence[float] | Tensor) -> None:
        factors = torch.as_tensor(weights, dtype=torch.float64, device="cpu")
        if factors.ndim != 1 or not (factors.isfinite() & (factors >= 0)).all():
            raise InputError("give a weight for each state, finite and not negative")
        super().__init__(len(factors), 0)
        self.register_buffer("log_weights", factors.log().float())

    def forward(self, features: Tensor) -> Tensor:
        scores = self.log_weights.expand(*features.shape[:-1], -1)
        missing = _missing_steps(features)
        return scores if missing is None else scores.masked_fill(missing & scores.isfinite(), 0)
