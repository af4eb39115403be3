"""What a fitted HMM says about data: scores, states and their posteriors."""

import math
from typing import Any

import torch
from torch import Tensor

from harhmm._errors import InputError, require_range
from harhmm._part import n_free_parameters
from harhmm.emissions._base import to_float64
from harhmm.models import _decoding
from harhmm.models._calling import evaluating
from harhmm.models._core import Core
from harhmm.models._ragged import by_phase, by_state
from harhmm.models._sequences import Sequences


class Verbs(Core):
    """The methods of `HMM` that give one answer for a sequence or a step."""

    def posteriors(self, data: Any, lengths: Any = None, labels: Any = None) -> Any:
        """Smooth each sequence, with gradients, so that a loss can sit on the result.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences = self._read(data, lengths, labels)
        smoothed = sequences.ragged.smooth(*self._arrays(sequences), differentiable=True)[1]
        return sequences.like_input(smoothed, 0)

    @torch.no_grad()
    def _evaluated(
        self, data: Any, lengths: Any
    ) -> tuple[Sequences, tuple[Tensor, Tensor, Tensor]]:
        sequences = self._read(data, lengths)
        with evaluating(self):
            return sequences, self._arrays(sequences)

    def score(self, data: Any, lengths: Any = None) -> float:
        """Say how well the model fits. Like the other verbs, it runs in evaluation mode.

        Args:
            data, lengths: as in `forward`.

        Returns:
            The log-likelihood of all the data.
        """
        sequences, arrays = self._evaluated(data, lengths)
        return float(to_float64(sequences.ragged.log_likelihood(*arrays)).sum())

    def decode(self, data: Any, lengths: Any = None) -> tuple[float, Any]:
        """Find the likeliest path of each sequence.

        Args:
            data, lengths: as in `forward`.

        Returns:
            The log probability of all those paths, and their states as `predict` gives them.
        """
        sequences, arrays = self._evaluated(data, lengths)
        scores, states = sequences.ragged.best_paths(*arrays)
        return float(to_float64(scores).sum()), sequences.like_input(states, -1)

    def predict(self, data: Any, lengths: Any = None) -> Any:
        """Find the states of the likeliest paths.

        Args:
            data, lengths: as in `forward`.

        Returns:
            [batch, time], or in the form of the data; -1 in the padding.
        """
        sequences, arrays = self._evaluated(data, lengths)
        return sequences.like_input(sequences.ragged.best_paths(*arrays)[1], -1)

    def predict_proba(self, data: Any, lengths: Any = None) -> Any:
        """Find the posterior of each state at each step.

        Args:
            data, lengths: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, arrays = self._evaluated(data, lengths)
        return sequences.like_input(sequences.ragged.smooth(*arrays)[1], 0)

    def classify(
        self, data: Any, lengths: Any = None, *, scale: float = 1.0, decoder: str = "posterior"
    ) -> tuple[Any, Any]:
        """Give each step a label: with an `ActivityGraph`, its activity.

        Args:
            data, lengths: as in `forward`.
            scale: multiplies the log emissions.
            decoder: "posterior" for each step's likeliest label, "viterbi" for the likeliest path,
                or "revise", which changes a step's own best label only if its posterior is low.

        Returns:
            The labels [batch, time] and their posteriors [batch, time, label].
        """
        sequences, (scores, transition, initial) = self._evaluated(data, lengths)
        labels, posteriors = _decoding.decode(
            scale * scores,
            sequences.ragged,
            (transition, initial),
            self.transitions.membership(),
            decoder,
        )
        return sequences.like_input(labels, -1), sequences.like_input(posteriors, 0)

    def filter(self, data: Any, lengths: Any = None) -> Any:
        """Find the posterior of each state at each step, given the steps so far.

        Args:
            data, lengths: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, arrays = self._evaluated(data, lengths)
        return sequences.like_input(sequences.ragged.filter(*arrays), 0)

    @torch.no_grad()
    def forecast(self, data: Any, lengths: Any = None, *, n_steps: int = 1) -> Any:
        """Find the chance of each state at the steps that follow each sequence.

        Args:
            data, lengths: as in `forward`.
            n_steps: how far to look.

        Returns:
            [batch, n_steps, state]; for a single sequence, [n_steps, state].
        """
        require_range("n_steps", n_steps, 1)
        matrix = to_float64(self.transitions.log_transition()).exp()
        sequences, (scores, transition, initial) = self._evaluated(data, lengths)
        ragged = sequences.ragged
        require_possible(ragged.log_likelihood(scores, transition, initial))
        filtered = ragged.filter(by_phase(scores, initial), transition, initial)
        ahead = to_float64(filtered[ragged.firsts + ragged.lengths - 1]) @ matrix
        ahead = ahead.where(ragged.lengths[:, None] > 0, initial.exp())[:, None]
        while ahead.shape[1] < n_steps:  # each round doubles the horizon
            ahead = torch.cat([ahead, ahead @ matrix], 1)
            matrix = _squared(matrix)
        return sequences.by_sequence(by_state(ahead[:, :n_steps], self.n_states).to(scores.dtype))

    @torch.no_grad()
    def stationary(self) -> Tensor:
        """Find the share of time that the chain spends in each state, in the long run.

        Returns:
            [state]. If the chain can get caught in several places, it is that from `initial`.
        """
        transition, initial = (to_float64(part).exp() for part in self.chain())
        lazy = (transition + torch.eye(len(initial)).to(transition)) / 2  # the same, but aperiodic
        for _ in range(60):
            lazy = _squared(lazy)
        return by_state(initial @ lazy, self.n_states).to(self.transitions._dtype())

    def aic(self, data: Any, lengths: Any = None) -> float:
        """Weigh the fit against the free parameters, by Akaike's criterion. Lower is better.

        Args:
            data, lengths: as in `forward`.

        Returns:
            2 k - 2 log p(x). Frozen parameters and forbidden moves do not count in k.
        """
        return 2 * n_free_parameters(self) - 2 * self.score(data, lengths)

    def bic(self, data: Any, lengths: Any = None) -> float:
        """Do the same by the Bayesian criterion, which prefers smaller models.

        Args:
            data, lengths: as in `forward`.

        Returns:
            k log n - 2 log p(x), for the n steps that are not missing altogether.
        """
        n_steps = int((~self._read(data, lengths).steps.isnan().all(1)).sum())
        return math.log(max(n_steps, 1)) * n_free_parameters(self) - 2 * self.score(data, lengths)


def _squared(matrix: Tensor) -> Tensor:
    square = matrix @ matrix
    return square / square.sum(1, keepdim=True)  # or rounding would grow with the power


def require_possible(totals: Tensor) -> None:
    """Refuse the first sequence whose log-likelihood is -inf."""
    if (lost := totals == -torch.inf).any():
        raise InputError(f"no path of the model allows sequence {int(lost.nonzero()[0, 0])}")
