"""Learn transitions from a classifier's unlabelled output, and smooth it."""

from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_choice
from harhmm._parts.parameters import checked_probabilities
from harhmm.emissions import WeightedObservation
from harhmm.inference import Sequences, Trellis
from harhmm.models._fitting import ExpectationMaximisation, GradientAscent
from harhmm.models._hmm import HMM
from harhmm.transitions import Dense

METHODS = ("w_trans", "gradient", "baum_welch")
_MIN_LABELS = 30  # for each activity; with fewer, the model's own posteriors count too


class WOHMM(HMM):
    """An `HMM` with a `WeightedObservation` emission, over a classifier's scores [time, activity].

    Args:
        n_activities: each has one state.
        confusion: [true, predicted] counts or shares, from predictions out of fold. If it is not
            given, `fit` estimates it from labels, or else from the scores alone.
        method: "w_trans" is EM on the weighted observations; "gradient" is Adam on the same
            likelihood; "baum_welch" is EM on each window's best class alone.
        calibrate: see `WeightedObservation`.

    Attributes:
        transition: [from, to], the probabilities that `fit` has learned.
        emission: the `WeightedObservation`, whose `confusion` is [true, predicted].

    Examples:
        >>> scores = 0.8 * torch.eye(2).repeat_interleave(20, 0) + 0.1
        >>> scores[7] = torch.tensor([0.4, 0.6])
        >>> WOHMM(2).fit(scores).decode(scores)[0][5:10].tolist()
        [0, 0, 0, 0, 0]
    """

    _STORED_FLAGS = ("_given_confusion", "_calibrated")
    emission: WeightedObservation

    def __init__(
        self,
        n_activities: int,
        confusion: Any = None,
        *,
        method: str = "w_trans",
        calibrate: bool = True,
    ) -> None:
        require_choice("method", method, METHODS)
        emission = WeightedObservation(n_activities, n_activities, calibrate=calibrate)
        super().__init__(
            n_activities, emission, transitions=Dense(n_activities, 0.5 / n_activities)
        )
        self.initial_logits.requires_grad_(False)  # any activity is as likely to begin
        self.method = method
        self._given_confusion = confusion is not None
        self._calibrated = not calibrate
        if confusion is not None:
            counts = torch.as_tensor(confusion).double()
            shares = counts / counts.sum(-1, keepdim=True)
            self.emission.confusion.copy_(
                checked_probabilities("confusion", shares, self.emission.confusion)
            )

    @classmethod
    def from_emission(cls, emission: WeightedObservation, *, method: str = "w_trans") -> Self:
        """Take the confusion and the calibration of a fitted emission; `fit` leaves both alone.

        Args:
            emission: its classifier is left behind, so the model takes that classifier's scores.
            method: as in the constructor.

        Returns:
            A model with uniform transitions.
        """
        model = cls(
            emission.n_states, emission.confusion, method=method, calibrate=emission.calibrate
        )
        model.emission.sharpness.data.copy_(emission.sharpness)
        model._calibrated = True
        return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {
            "n_activities": self.n_states,
            "confusion": self.emission.confusion.cpu().numpy() if self._given_confusion else None,
            "method": self.method,
            "calibrate": self.emission.calibrate,
        }

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        state.setdefault(f"{prefix}initial_logits", torch.zeros_like(self.initial_logits))
        super()._load_from_state_dict(state, prefix, *rest)

    def sequences(self, data: Any, lengths: Any = None, labels: Any = None) -> Sequences:
        # Check the scores, and turn probabilities into logits.
        if isinstance(data, Sequences):
            return data
        data = super().sequences(data, lengths, labels)
        if data.steps.shape[1] != self.emission.n_states:
            raise InputError(
                f"expected {self.emission.n_states} scores a row, not {data.steps.shape[1]}"
            )
        if data.ragged.padded:
            raise InputError("a WOHMM inspects its scores, so torch cannot record or transform it")
        if (missing := data.steps.isnan().any(1)).any():
            raise InputError(f"the scores of step {int(missing.nonzero()[0, 0])} hold NaN")
        steps = data.steps
        if self.emission.calibrate:
            # Most rows decide, so that an odd one, such as a row of zeros, changes no other.
            are_shares = (steps >= 0).all(1) & ((steps.sum(1) - 1).abs() < 0.05)
            if 2 * are_shares.sum() > steps.any(1).sum():
                steps = (steps.clamp(min=0) + 1e-4).log()
            steps = steps - steps.amax(1, keepdim=True)
        data.steps = steps.to(self.transition_logits.dtype)
        return data  # type: ignore[no-any-return]

    def _score(self, features: Tensor, data: Sequences) -> Tensor:
        if self.method == "baum_welch":
            return (self.emission.confusion.T[features.argmax(1)] + 1e-6).log()
        return super()._score(features, data)

    def forward(self, scores: Any, lengths: Any = None, labels: Any = None) -> Tensor:
        """Compute the log-likelihood of each sequence, with gradients.

        Args:
            scores: [time, activity] probabilities, logits or votes.
            lengths: of the sequences that lie end to end in `scores`; by default there is one.
            labels: [time], with -1 where they are not known.

        Returns:
            [batch] log scores.
        """
        return super().forward(scores, lengths, labels)

    def fit(  # type: ignore[override]
        self, scores: Any, lengths: Any = None, *, labels: Any = None, max_iter: int = 10
    ) -> Self:
        """Learn the transitions, from uniform ones.

        Args:
            scores: [time, activity] probabilities, logits or votes, in any form that `HMM` takes.
            lengths: of the sequences that lie end to end in `scores`; by default there is one.
            labels: [time], with -1 where they are not known.
            max_iter: the iterations; for "gradient" each is 20 steps.

        Returns:
            The model itself. Its `history` holds the transition matrix after each iteration.
        """
        data = self.sequences(scores, lengths, labels).end_to_end()
        data.steps = data.steps.detach()
        if not (self._calibrated and self._given_confusion):
            unknown = torch.full_like(data.steps[:, 0], -1).long()
            self._fit_emission(data, unknown if data.labels is None else data.labels)
        if self.transition_logits.requires_grad:
            self.transition_logits.data.zero_()
        by_gradient = self.method == "gradient"
        rule = (
            GradientAscent(self, data, 0.1, [self.transition_logits])
            if by_gradient
            else ExpectationMaximisation(self, data)
        )
        self.history = []
        for _ in range(max_iter):
            for _ in range(20 if by_gradient else 1):
                rule.step()
            self.history.append(self.transition.detach())
        return self

    @torch.no_grad()
    def _fit_emission(self, data: Sequences, labels: Tensor) -> None:
        """Fit the confusion matrix and the calibration, estimating the truth if labels are few.

        The estimate is EM on the windows' best classes with just two parameters, the classifier's
        accuracy and the self-transition probability, so the states cannot drift from the classes.
        """
        count = self.emission.n_states
        given = self.emission.confusion.clone()
        truth = one_hot(labels + 1, count + 1)[:, 1:].to(data.steps)
        if truth.sum(0).min() < _MIN_LABELS:
            best = one_hot(data.steps.argmax(1), count).to(truth)
            others = max(count - 1, 1)
            allowed = (truth + (labels < 0)[:, None]).log()
            itself = torch.eye(count).to(truth)
            accuracy, stay = 0.95, 0.5
            for _ in range(30):
                confusion = (
                    given + 1e-6
                    if self._given_confusion
                    else itself * accuracy + (1 - itself) * (1 - accuracy) / others
                )
                transition = itself * stay + (1 - itself) * (1 - stay) / others
                scores = (best @ confusion.T).log() + allowed
                chain = transition.log(), truth.new_zeros(count)
                _, truth, counts = Trellis.over(data, scores, chain).expectations()
                accuracy = float(((truth * best).sum() + 4) / (len(truth) + 5))
                stay = float((counts.trace() + 1) / (counts.sum() + 2))
        self.emission.observe(data.steps, truth)
        if self._given_confusion:
            self.emission.confusion.copy_(given)

    @torch.no_grad()
    def decode(
        self, scores: Any, lengths: Any = None, *, labels: Any = None, decoder: str = "posterior"
    ) -> tuple[Any, Any]:
        """Smooth a classifier's output.

        Args:
            scores: [time, activity] probabilities, logits or votes.
            lengths: of the sequences that lie end to end in `scores`; by default there is one.
            labels: [time], with -1 where they are not known.
            decoder: "posterior" for the likeliest activity at each step, "viterbi" for the best
                path, or "revise" to keep the classifier's answer unless it is unlikely.

        Returns:
            Each window's activity [time], and the posteriors [time, activity].
        """
        data = self.sequences(scores, lengths, labels)
        activities, posteriors = self.trellis(data).decode(decoder)
        return data.like_input(activities), data.like_input(posteriors)
