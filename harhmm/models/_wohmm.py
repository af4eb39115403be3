"""Learn transitions from a classifier's unlabelled output, and smooth it."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_choice
from harhmm.emissions import WeightedObservation
from harhmm.emissions._base import checked_probabilities
from harhmm.models._activity import DECODERS, decode
from harhmm.models._sequences import Sequences, under_labels

METHODS = ("w_trans", "gradient", "baum_welch")
_FEWEST_LABELS = 30  # for each activity; with fewer, the model's own posteriors count too


class WOHMM(nn.Module):
    """An HMM with a state for each activity, over scores [time, activity] in `HMM`'s forms.

    Args:
        confusion: [true, predicted] counts or shares, from predictions out of fold. If it is not
            given, `fit` estimates it from labels, or else from the scores alone.
        method: "w_trans" is EM on the weighted observations; "gradient" is Adam on the same
            likelihood; "baum_welch" is EM on each window's best class alone.
        calibrate: see `WeightedObservation`.
    """

    def __init__(
        self,
        n_activities: int,
        confusion: Any = None,
        *,
        method: str = "w_trans",
        calibrate: bool = True,
    ) -> None:
        super().__init__()
        require_choice("method", method, METHODS)
        self.method = method
        self._given_confusion = confusion is not None
        self._calibrated = not calibrate
        self.emission = WeightedObservation(n_activities, n_activities, calibrate=calibrate)
        self.transition_logits = nn.Parameter(torch.zeros(n_activities, n_activities))
        self.history: list[Tensor] = []
        if confusion is not None:
            counts = torch.as_tensor(confusion).double()
            shares = counts / counts.sum(-1, keepdim=True)
            self.emission.confusion.copy_(
                checked_probabilities("confusion", shares, self.emission.confusion)
            )

    @classmethod
    def from_emission(cls, emission: WeightedObservation, *, method: str = "w_trans") -> Self:
        """With the confusion and the calibration of a fitted emission; `fit` leaves both alone."""
        model = cls(
            emission.n_states, emission.confusion, method=method, calibrate=emission.calibrate
        )
        model.emission.sharpness.data.copy_(emission.sharpness)
        model._calibrated = True
        return model

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities."""
        return self.transition_logits.softmax(1)

    def _read(self, scores: Any, lengths: Any) -> Sequences:
        data = Sequences(scores, lengths).to(self.transition_logits)
        if data.steps.shape[1] != self.emission.n_states:
            raise InputError(
                f"expected {self.emission.n_states} scores a row, not {data.steps.shape[1]}"
            )
        if (missing := data.steps.isnan().any(1)).any():
            raise InputError(f"the scores of step {int(missing.nonzero()[0, 0])} hold NaN")
        steps = data.steps
        if self.emission.calibrate:
            if (steps >= 0).all() and ((steps.sum(1) - 1).abs() < 0.05).all():
                steps = (steps + 1e-4).log()
            steps = steps - steps.amax(1, keepdim=True)
        data.steps = steps.to(self.transition_logits.dtype)
        return data

    def _arrays(
        self, scores: Tensor, labels: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        if self.method == "baum_welch":
            emissions = (self.emission.confusion.T[scores.argmax(1)] + 1e-6).log()
        else:
            emissions = self.emission(scores)
        if labels is not None:
            emissions = under_labels(emissions, labels)
        uniform = torch.zeros_like(scores[0]).log_softmax(0)
        return emissions, self.transition_logits.log_softmax(1), uniform

    def _labels(self, data: Sequences, labels: Any) -> Tensor:
        if labels is None:
            return torch.full_like(data.steps[:, 0], -1).long()
        return data.labels(labels, self.emission.n_states)

    def forward(self, scores: Any, lengths: Any = None) -> Tensor:
        """The log score of each sequence, with gradients."""
        data = self._read(scores, lengths)
        return data.ragged.log_likelihood(*self._arrays(data.steps))

    def fit(
        self, scores: Any, lengths: Any = None, *, labels: Any = None, max_iter: int = 10
    ) -> Self:
        """Learn the transitions, from uniform ones. `labels` holds -1 where they are not known.

        `history` holds the transition matrix after each iteration; for "gradient" that is 20 steps.
        """
        data = self._read(scores, lengths)
        known = self._labels(data, labels)
        if not (self._calibrated and self._given_confusion):
            self._fit_emission(data, known)
        self.transition_logits.data.zero_()
        step = self._em_step
        if self.method == "gradient":
            step = partial(self._descend, torch.optim.Adam([self.transition_logits], 0.1))
        self.history = []
        for _ in range(max_iter):
            step(data, known)
            self.history.append(self.transition.detach())
        return self

    def _descend(self, optimizer: torch.optim.Optimizer, data: Sequences, labels: Tensor) -> None:
        for _ in range(20):
            self.zero_grad()
            scores = data.ragged.log_likelihood(*self._arrays(data.steps, labels))
            torch.autograd.backward(-scores.sum())
            optimizer.step()

    @torch.no_grad()
    def _em_step(self, data: Sequences, labels: Tensor) -> None:
        moves = data.ragged.smooth(*self._arrays(data.steps, labels), counts=True)[2]
        self.transition_logits.copy_((moves + 0.5 / len(moves)).log())

    @torch.no_grad()
    def _fit_emission(self, data: Sequences, labels: Tensor) -> None:
        """Without enough labels, the truth is estimated from the neighbours of each window.

        That is EM on the windows' best classes with just two parameters, the classifier's accuracy
        and the chance of staying, so it cannot drift away from what the classes mean.
        """
        count = self.emission.n_states
        given = self.emission.confusion.clone()
        truth = one_hot(labels + 1, count + 1)[:, 1:].to(data.steps)
        if truth.sum(0).min() < _FEWEST_LABELS:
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
                arrays = (
                    (best @ confusion.T).log() + allowed,
                    transition.log(),
                    truth.new_zeros(count),
                )
                _, truth, moves = data.ragged.smooth(*arrays, counts=True)
                accuracy = float(((truth * best).sum() + 4) / (len(truth) + 5))
                stay = float((moves.trace() + 1) / (moves.sum() + 2))
        self.emission.observe(data.steps, truth)
        if self._given_confusion:
            self.emission.confusion.copy_(given)

    @torch.no_grad()
    def decode(
        self, scores: Any, lengths: Any = None, *, labels: Any = None, decoder: str = "posterior"
    ) -> tuple[Any, Any]:
        """Each window's activity, and the posteriors [time, activity].

        `decoder` is "posterior", "viterbi", or "revise", which changes only labels of low
        confidence.
        """
        require_choice("decoder", decoder, DECODERS)
        data = self._read(scores, lengths)
        emissions, transition, initial = self._arrays(data.steps, self._labels(data, labels))
        member = torch.eye(len(initial)).to(initial)
        activities, posteriors = decode(
            emissions, data.ragged.lengths, transition, initial, member, decoder
        )
        return data.like_input(activities, -1), data.like_input(posteriors, 0)
