"""The weighted observation of Wang et al. 2020: a classifier's scores as emissions."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize, one_hot

from harhmm._errors import InputError
from harhmm._torch.devices import to_float64
from harhmm._torch.modes import is_trainable
from harhmm.emissions._base import Emission, Examples, fits_in_one_go

_FOLDS = 3
_FLOOR = 1e-6  # no single window may rule a state out


class WeightedObservation(Emission, rebuildable=True):
    """log cosine(weights of the window, the state's row of the confusion matrix).

    The paper normalises scores by (h - min h) / sum (h - min h). That leaves vote counts almost
    flat, and smoothing then ruins the classifier. So scores first pass a softmax, whose `sharpness`
    makes them calibrated probabilities; `calibrate=False` gives the paper's form.

    Args:
        n_states, n_features: the number of scores, and of inputs.
        classifier: a module, or what makes one from (n_states, n_features). Without it the features
            are the scores. They should be like logits: pass the logarithms of probabilities.
        calibrate: whether the scores pass that softmax.

    Attributes:
        confusion: [true state, predicted state], the classifier's confusion matrix.

    Examples:
        >>> WeightedObservation(2, 2)(torch.tensor([[3.0, 0.0]])).argmax().item()
        0
    """

    needs_labels = True
    confusion: Tensor

    def __init__(
        self,
        n_states: int,
        n_features: int,
        classifier: nn.Module | Callable[[int, int], nn.Module] | None = None,
        calibrate: bool = True,
    ) -> None:
        super().__init__(n_states, n_features)
        if classifier is None and n_features != n_states:
            raise InputError(
                f"without a classifier there must be {n_states} scores, not {n_features}"
            )
        self.classifier: nn.Module = nn.Identity()
        if classifier is not None:
            given = isinstance(classifier, nn.Module)
            self.classifier = classifier if given else classifier(n_states, n_features)  # type: ignore[assignment]
        self.calibrate = calibrate
        self.sharpness = nn.Parameter(torch.ones(()))
        self.register_buffer("confusion", torch.eye(n_states))
        if classifier is None:
            self.set_fit_state("fitted")

    @property
    def takes_rows(self) -> bool:  # type: ignore[override]
        """Another kind of classifier may mix steps, which a trial call finds out."""
        return isinstance(self.classifier, Emission | nn.Identity)

    def can_initialize(self) -> bool:
        return fits_in_one_go(self.classifier) or not is_trainable(self.classifier)

    def weights(self, scores: Tensor) -> Tensor:
        """Normalise scores as the paper does.

        Args:
            scores: [..., state], of the classifier.

        Returns:
            [..., state], in rows that sum to 1; equal scores give equal weights.
        """
        scores = (self.sharpness * scores).softmax(-1) if self.calibrate else scores
        return normalize(scores - scores.amin(-1, keepdim=True) + 1e-12, p=1, dim=-1, eps=0)

    def emit(self, scores: Tensor) -> Tensor:
        """Compare a classifier's scores with each row of the confusion matrix.

        Args:
            scores: [..., state], of the classifier.

        Returns:
            [..., state] log emissions.
        """
        cosine = normalize(self.weights(scores), dim=-1) @ normalize(self.confusion, dim=1).T
        return (cosine + _FLOOR).log()

    def forward(self, features: Tensor) -> Tensor:
        return self.emit(self.classifier(features))

    @torch.no_grad()
    def initialize(self, examples: Examples) -> None:
        # Fit the classifier; the confusion and the sharpness come from predictions out of fold.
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
            train = folds != fold
            if len(states[train].unique()) > 1:
                kept = None if weights is None else weights[train]
                self.classifier.initialize(
                    Examples(features[train], states[train], kept, seed=seed)
                )
                scores[~train] = self.classifier(features[~train])
        self.classifier.initialize(examples)
        return scores

    @torch.no_grad()
    def observe(self, scores: Tensor, truth: Tensor) -> None:
        """Fit the confusion and the sharpness.

        Args:
            scores: [window, state], of windows that the classifier was not fitted to.
            truth: [window, state], one-hot or posteriors.
        """
        counts = truth.T @ one_hot(scores.argmax(1), self.n_states).to(truth)
        prior = torch.eye(self.n_states).to(counts) + 0.5 / self.n_states
        self.confusion.copy_(normalize(counts + prior, p=1, dim=1))
        self.sharpness.copy_(_best_sharpness(to_float64(scores), to_float64(truth)))


def _best_sharpness(scores: Tensor, truth: Tensor) -> Tensor:
    """The likeliest inverse temperature, by bisection, within bounds set by the mean margin."""
    best = scores.topk(min(2, scores.shape[1])).values
    margin = (best[:, 0] - best[:, -1]).mean().clamp(min=1e-12)
    low, high = (0.1 / margin).log(), (100 / margin).log()
    for _ in range(14):
        middle = (low + high) / 2
        expected = truth.sum(1, keepdim=True) * (middle.exp() * scores).softmax(1)
        rising = ((truth - expected) * scores).sum() > 0
        low, high = middle.where(rising, low), high.where(rising, middle)
    return low.exp()
