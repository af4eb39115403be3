"""The weighted observation of Wang et al. 2020: a classifier's scores as emissions."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot

from harhmm._errors import InputError
from harhmm.emissions._base import Emission, Examples, wide

_FOLDS = 3
_FLOOR = 1e-6  # no single window may rule a state out


class WeightedObservation(Emission):
    """log cosine(weights of the window, the state's row of the confusion matrix).

    The paper normalises scores by (h - min h) / sum (h - min h). That leaves vote counts almost
    flat, and smoothing then ruins the classifier. So scores first pass a softmax, whose `sharpness`
    makes them calibrated probabilities; `calibrate=False` gives the paper's form.

    Args:
        classifier: makes the classifier from (n_states, n_features). Without it the features are
            the scores. They should be like logits: pass the logarithms of probabilities.
    """

    confusion: Tensor

    def __init__(
        self,
        n_states: int,
        n_features: int,
        classifier: Callable[[int, int], nn.Module] | None = None,
        calibrate: bool = True,
    ) -> None:
        super().__init__(n_states, n_features)
        if classifier is None and n_features != n_states:
            raise InputError(
                f"without a classifier there must be {n_states} scores, not {n_features}"
            )
        self.classifier = nn.Identity() if classifier is None else classifier(n_states, n_features)
        self.calibrate = calibrate
        self.sharpness = nn.Parameter(torch.ones(()))
        self.register_buffer("confusion", torch.eye(n_states))

    def weights(self, scores: Tensor) -> Tensor:
        """Rows that sum to 1; equal scores give equal weights."""
        scores = (self.sharpness * scores).softmax(-1) if self.calibrate else scores
        return normalize(scores - scores.amin(-1, keepdim=True) + 1e-12, p=1, dim=-1, eps=0)

    def emit(self, scores: Tensor) -> Tensor:
        """Log emissions [..., state] from the classifier's scores."""
        cosine = normalize(self.weights(scores), dim=-1) @ normalize(self.confusion, dim=1).T
        return (cosine + _FLOOR).log()

    def forward(self, features: Tensor) -> Tensor:
        """[..., feature] to [..., state]."""
        return self.emit(self.classifier(features))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        """Fit the classifier; the confusion and the sharpness come from predictions out of fold."""
        scores = self._out_of_fold(examples)
        self.observe(scores, one_hot(examples.states, self.n_states).to(scores))

    def _out_of_fold(self, examples: Examples) -> Tensor:
        if not isinstance(self.classifier, Emission):
            given: Tensor = self.classifier(examples.features)
            return given
        features, states, weights, groups, seed = examples
        order = torch.arange(len(states), device=states.device)
        if groups is not None and len(groups.unique()) > 1:
            folds = groups.unique(return_inverse=True)[1] % _FOLDS
        else:  # blocks of each class, since neighbouring windows overlap
            rank = one_hot(states).cumsum(0)[order, states] - 1
            folds = rank * _FOLDS // states.bincount()[states]
        scores = features.new_zeros(len(states), self.n_states)
        for fold in folds.unique():
            rest = folds != fold
            if len(states[rest].unique()) > 1:
                own = None if weights is None else weights[rest]
                self.classifier.initialize(Examples(features[rest], states[rest], own, seed=seed))
                scores[~rest] = self.classifier(features[~rest])
        self.classifier.initialize(examples)
        return scores

    @torch.no_grad()
    def observe(self, scores: Tensor, truth: Tensor) -> None:
        """Fit the confusion and the sharpness to scores, given the truth [window, state]."""
        counts = truth.T @ one_hot(scores.argmax(1), self.n_states).to(truth)
        prior = torch.eye(self.n_states).to(counts) + 0.5 / self.n_states
        self.confusion.copy_(normalize(counts + prior, p=1, dim=1))
        self.sharpness.copy_(_best_sharpness(wide(scores), wide(truth)))


def _best_sharpness(scores: Tensor, truth: Tensor) -> Tensor:
    """Maximum likelihood, by bisection on the slope, in units of the best class's usual lead."""
    best = scores.topk(min(2, scores.shape[1])).values
    lead = (best[:, 0] - best[:, -1]).mean().clamp(min=1e-12)
    low, high = (0.1 / lead).log(), (100 / lead).log()
    for _ in range(14):
        middle = (low + high) / 2
        expected = truth.sum(1, keepdim=True) * (middle.exp() * scores).softmax(1)
        rising = ((truth - expected) * scores).sum() > 0
        low, high = middle.where(rising, low), high.where(rising, middle)
    return low.exp()
