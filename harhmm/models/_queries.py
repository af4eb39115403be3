"""The questions that an HMM answers: about the states, the future, and its own fit."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from harhmm._errors import InputError
from harhmm._parts.part import n_free_parameters
from harhmm._torch.devices import dtype_of, to_float64
from harhmm._torch.modes import evaluating
from harhmm.emissions import Emission, lagged_for
from harhmm.inference import Sequences, Trellis, by_state, require_possible, squared
from harhmm.models import _analysis, _simulation
from harhmm.models._core import BaseHMM, Data, Labels, Lengths


class QueryableHMM(BaseHMM):
    """Each query reads the data, makes its trellis, and gives the result in the data's form."""

    @torch.no_grad()
    def _evaluate(
        self, data: Data, lengths: Lengths, labels: Labels = None
    ) -> tuple[Sequences, Trellis]:
        with evaluating(self):
            sequences = self.sequences(data, lengths, labels)
            trellis = self.trellis(sequences)
        if labels is not None:
            require_possible(trellis.log_likelihood())
        return sequences, trellis

    def posteriors(self, data: Data, lengths: Lengths = None, labels: Labels = None) -> Any:
        """Compute the posterior of each state at each step, with gradients for a loss.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences = self.sequences(data, lengths, labels)
        return sequences.like_input(self.trellis(sequences).posteriors())

    def score(self, data: Data, lengths: Lengths = None, *, labels: Labels = None) -> float:
        """Compute the total log-likelihood.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            The log-likelihood of all the data.
        """
        return float(to_float64(self._evaluate(data, lengths, labels)[1].log_likelihood()).sum())

    def decode(
        self, data: Data, lengths: Lengths = None, *, labels: Labels = None
    ) -> tuple[float, Any]:
        """Find the likeliest path of each sequence, by the Viterbi algorithm.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            The log probability of all those paths, and their states as `predict` gives them.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        states, scores = trellis.viterbi()
        return float(to_float64(scores).sum()), sequences.like_input(states)

    def predict(self, data: Data, lengths: Lengths = None, *, labels: Labels = None) -> Any:
        """Find the states of the likeliest paths, by the Viterbi algorithm.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            [batch, time], or in the form of the data; -1 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.viterbi().states)

    @torch.no_grad()
    def predict_proba(self, data: Data, lengths: Lengths = None, *, labels: Labels = None) -> Any:
        """Compute the posterior of each state at each step.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.posteriors())

    def classify(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        labels: Labels = None,
        scale: float = 1.0,
        decoder: str | None = None,
    ) -> tuple[Any, Any]:
        """Give each step a label: with an `ActivityGraph`, its activity.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            scale: multiplies the log emissions.
            decoder: "posterior", "viterbi" or "revise", as in `Trellis.decode`; by default the
                model's.

        Returns:
            The labels [batch, time] and their posteriors [batch, time, label].
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        labels, posteriors = trellis.scaled(scale).decode(decoder or self.decoder)
        return sequences.like_input(labels), sequences.like_input(posteriors)

    def filter(self, data: Data, lengths: Lengths = None, *, labels: Labels = None) -> Any:
        """Compute the posterior of each state at each step, given the steps so far.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.filter())

    def forecast(
        self, data: Data, lengths: Lengths = None, *, labels: Labels = None, n_steps: int = 1
    ) -> Any:
        """Compute the probability of each state at the steps that follow each sequence.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            n_steps: how far to look ahead.

        Returns:
            [batch, n_steps, state]; for a single sequence, [n_steps, state].
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.by_sequence(trellis.forecast(n_steps))

    def sample_paths(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        labels: Labels = None,
        n_paths: int = 1,
        seed: int | None = None,
    ) -> Any:
        """Draw paths from the posterior, by filtering forward and sampling backward.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            n_paths: how many for each sequence.
            seed: for a draw that can be repeated.

        Returns:
            States [batch, time, path], or in the form of the data; -1 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.sample_paths(n_paths, seed))

    def best_paths(
        self, data: Data, lengths: Lengths = None, *, labels: Labels = None, n_paths: int = 2
    ) -> tuple[Any, Any]:
        """Find the likeliest few paths of each sequence, the best first.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            n_paths: how many. Memory grows with time * states * paths.

        Returns:
            Their log probabilities [batch, path], for a single sequence [path]; and their states,
            as from `sample_paths`. Where there are fewer paths, the rest are -inf and -1.
        """
        if self.transitions.repeats_paths():
            raise InputError("best_paths needs Durations(stages=1); with more, paths would repeat")
        sequences, trellis = self._evaluate(data, lengths, labels)
        scores, states = trellis.best_paths(n_paths)
        return sequences.by_sequence(scores), sequences.like_input(states)

    @torch.no_grad()
    def forecast_observations(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        n_steps: int = 1,
        inputs: Any = None,
        level: float = 0.95,
        n_samples: int = 10_000,
        seed: int = 0,
    ) -> _simulation.Forecast:
        """Forecast the features that follow each sequence.

        The intervals come from simulated futures, and take the parameters as known. The mean is
        exact, except under `Autoregressive` or an emission of your own.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            n_steps: how far to look ahead.
            inputs: [batch, n_steps, input], or [n_steps, input] for one sequence: the future
                values of the input columns of a `Regression` or `InputDriven`.
            level: the probability that an interval holds.
            n_samples, seed: of the simulation.

        Returns:
            The `mean`, `lower` and `upper`, each [batch, n_steps, feature] without the inputs.
        """
        with evaluating(self):
            sequences = self.sequences(data, lengths)
            arrays = _simulation.forecast(self, sequences, n_steps, inputs, level, n_samples, seed)
        return _simulation.Forecast(*map(sequences.by_sequence, arrays))

    @torch.no_grad()
    def sample(
        self, n_steps: int, *, inputs: Any = None, seed: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw one sequence from the model.

        Args:
            n_steps: its length.
            inputs: [time, input], the input columns of a `Regression` or `InputDriven`.
            seed: for a draw that can be repeated.

        Returns:
            Its features [time, feature] as the emission sees them, with any inputs in their
            columns; and its states [time].
        """
        with evaluating(self):
            return _simulation.sample(self, n_steps, inputs, seed)

    @torch.no_grad()
    def stationary(self) -> Tensor:
        """Compute the stationary distribution: each state's share of time in the long run.

        Returns:
            [state]. If the chain has several closed classes, it is the limit from `initial`.
        """
        transition, initial = (to_float64(part).exp() for part in self.chain())
        # The lazy chain has the same stationary distribution, and is aperiodic.
        power = (transition + torch.eye(len(initial)).to(transition)) / 2
        for _ in range(60):
            power = squared(power)
        return by_state(initial @ power, self.n_states).to(dtype_of(self.transitions))

    def aic(self, data: Data, lengths: Lengths = None) -> float:
        """Compute Akaike's information criterion. Lower is better.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.

        Returns:
            2 k - 2 log p(x). Frozen parameters and forbidden transitions do not count in k.
        """
        return 2 * n_free_parameters(self) - 2 * self._comparable_score(data, lengths)

    def bic(self, data: Data, lengths: Lengths = None) -> float:
        """Compute the Bayesian information criterion, which prefers smaller models than `aic`.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.

        Returns:
            k log n - 2 log p(x), for the n steps that are not missing altogether.
        """
        n_steps = int((~self.sequences(data, lengths).steps.isnan().all(1)).sum())
        penalty = math.log(max(n_steps, 1)) * n_free_parameters(self)
        return penalty - 2 * self._comparable_score(data, lengths)

    @torch.no_grad()
    def _comparable_score(self, data: Data, lengths: Lengths) -> float:
        """Compute a log-likelihood that is comparable among autoregressions of different orders.

        An autoregression does not score a sequence's first steps, and the more of them it skips,
        the better it would seem. So they count with their expected log density.
        """
        total, emission = self.score(data, lengths), self.emission
        if not (isinstance(emission, Emission) and emission.appended_lags):
            return total
        steps, trellis = self._evaluate(self.sequences(data, lengths).end_to_end(), None)
        features = lagged_for(emission, self.emission_input(steps.steps), steps.ragged)
        return total + float((trellis.posteriors() * emission.skipped_scores(features)).sum())

    def standard_errors(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        labels: Labels = None,
        of: Callable[[Self], dict[str, Tensor]] | None = None,
    ) -> dict[str, Tensor]:
        """Estimate the uncertainty of a maximum-likelihood fit, from the exact Hessian.

        It takes a pass over the data for each parameter. Priors are left out. A `FitWarning` says
        if the model is not at a maximum.

        Args:
            data, lengths, labels: those that the model was fitted to.
            of: maps the model to named tensors, with gradients, whose errors you want instead.

        Returns:
            For each attribute, such as "transition" or "emission.means", errors of its shape. They
            are 0 for what is frozen, and infinite for what the data leaves undetermined.
        """
        return _analysis.standard_errors(self, data, lengths, labels, of)

    @torch.no_grad()
    def sort_states(self, data: Data, lengths: Lengths = None, *, by: Any = 0) -> Self:
        """Number the states in an order that does not depend on the seed.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            by: the column whose mean is to rise from state to state; or a number for each state,
                such as its variance.

        Returns:
            The model itself.
        """
        with evaluating(self):
            _analysis.sort_states(self, self.sequences(data, lengths).end_to_end(), by)
        return self
