"""The core of an HMM: from data to a trellis, and the two steps of Baum-Welch."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._parts.parameters import estimate
from harhmm._torch.devices import dtype_of, to_float64
from harhmm._torch.modes import differentiable, evaluating, is_frozen
from harhmm.emissions import Emission, Statistics, lagged_for, log_scores
from harhmm.inference import Sequences, Supervision, Trellis
from harhmm.models import _gradient_step
from harhmm.models._gradient_step import keeping_frozen
from harhmm.transitions import Transitions

Data = ArrayLike | Tensor | Sequence[Tensor] | Sequences
Lengths = ArrayLike | Tensor | None
Labels = ArrayLike | Tensor | Sequence[Tensor] | Supervision | None


def not_fitted(message: str) -> InputError:
    """Make an `InputError` that is scikit-learn's `NotFittedError` too, which is slow to import."""
    from harhmm.models._not_fitted import UnfittedError

    return UnfittedError(message)


class BaseHMM(nn.Module):
    """All that fitting, sampling and standard errors ask of a model. `HMM` builds one."""

    n_states: int
    seed: int
    decoder: str
    emission: nn.Module | None
    transitions: Transitions
    projection: nn.Module | None
    encoder: nn.Module | None
    _recorded: list[tuple[Any, Any, Trellis]] | None = None

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}"

    @property
    def device(self) -> torch.device:
        """Where the model is. Data is moved there."""
        return self.transitions.owner.device

    @property
    def initial(self) -> Tensor:
        """[state] probabilities; those of dense transitions may be assigned."""
        transitions = self.transitions.over_states()
        sources = (p for name, p in transitions.named_parameters() if "initial" in name)
        return estimate(transitions.log_initial().exp(), *sources)

    @initial.setter
    def initial(self, value: Any) -> None:
        self._assignable("initial").initial = value

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; dense ones may be assigned. Fitting keeps a zero at zero.

        Under `Durations` the diagonal shows the mean lengths; assign `mean_lengths` to change it.
        """
        sources = (p for name, p in self.transitions.named_parameters() if "initial" not in name)
        return estimate(self.transitions.between_states(), *sources)

    @transition.setter
    def transition(self, value: Any) -> None:
        self._assignable("transition").transition = value

    def _assignable(self, name: str) -> Any:
        transitions = self.transitions.over_states()
        if getattr(getattr(type(transitions), name, None), "fset", None) is None:
            raise InputError(
                f"the probabilities of {type(transitions).__name__} cannot be assigned"
            )
        return transitions

    def chain(self) -> tuple[Tensor, Tensor]:
        """Give the Markov chain as `harhmm.inference` takes it.

        Returns:
            The log transition matrix [from, to] and the log initial distribution [state].
        """
        return self.transitions.log_transition(), self.transitions.log_initial()

    def sequences(self, data: Data, lengths: Lengths = None, labels: Labels = None) -> Sequences:
        """Check a batch, move it to the model's device, and pass it through any encoder.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            An object that every method takes as its `data`, without doing that work again. Its
            `steps` [step, feature] and `labels` [step] hold the sequences end to end.
        """
        if isinstance(data, Sequences):
            return data
        sequences = Sequences(data, lengths)
        sequences.require_finite()
        sequences.to(self.device, dtype_of(self.transitions))
        if self.encoder is not None:
            sequences = sequences.encoded(self.encoder)
        if isinstance(labels, Supervision):
            sequences.supervision = labels
        elif labels is not None:
            sequences.labels = sequences.read_labels(labels, self.transitions.n_labels)
        return sequences

    def emission_input(self, steps: Tensor) -> Tensor:
        """Leave out the inputs of the transitions, and apply any projection.

        Args:
            steps: [step, feature].

        Returns:
            [step, feature], what the emission scores.
        """
        steps = self.transitions.observed(steps)
        return steps if self.projection is None else self.projection(steps)

    def _emission(self) -> nn.Module:
        if self.emission is None:
            raise not_fitted("this HMM has no emission yet: call fit, or pass an emission module")
        return self.emission

    def _score(self, features: Tensor, data: Sequences) -> Tensor:
        return log_scores(self._emission(), features, data.ragged, self.n_states)

    def _trellis(self, features: Tensor, data: Sequences) -> Trellis:
        scores, transitions = self._score(features, data), self.transitions
        owner, n_labels = transitions.owner, transitions.n_labels
        trellis = Trellis.over(
            data, scores, transitions(data.steps), owner=owner, n_labels=n_labels
        )
        return trellis.constrained(data.supervision or data.labels)

    def trellis(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        perturb: Callable[[Tensor], Tensor] | None = None,
    ) -> Trellis:
        """Score the data under each state, with gradients.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            perturb: changes the emission's input [step, feature], for example by adding noise.

        Returns:
            The log emissions with the chain, which answer every query.
        """
        with differentiable(self):
            sequences = self.sequences(data, lengths)
            features = self.emission_input(sequences.steps)
            changed = features if perturb is None else perturb(features)
            trellis = self._trellis(changed, sequences)
        if self._recorded is not None and changed is features:
            self._recorded.append((data, lengths, trellis))
        return trellis

    @contextmanager
    def recording_trellises(self) -> Iterator[list[tuple[Any, Any, Trellis]]]:
        """Collect what `trellis` makes, so that a metric can use the scores that a loss has needed.

        Returns:
            A context whose list gets the data, lengths and result of each call without noise.
        """
        self._recorded = []
        try:
            yield self._recorded
        finally:
            del self._recorded

    def forward(self, data: Data, lengths: Lengths = None, labels: Labels = None) -> Tensor:
        """Compute the log-likelihood of each sequence, with gradients.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.

        Returns:
            [batch]: log p(x), or log p(x, labels).
        """
        return self.trellis(data, lengths).constrained(labels).log_likelihood()

    @torch.no_grad()
    def e_step(
        self,
        data: Data,
        lengths: Lengths = None,
        labels: Labels = None,
        *,
        unlabelled_weight: float = 1.0,
    ) -> Statistics:
        """Take the E step of Baum-Welch on one batch, in evaluation mode.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            unlabelled_weight: of the steps without a label, in the emission's statistics.

        Returns:
            Sufficient statistics by name, which add up over batches. Among them is the total
            `log_likelihood`. For a part without a closed form they are lists that hold the data.
        """
        with evaluating(self):
            data = self.sequences(data, lengths, labels).end_to_end()
            features = self.emission_input(data.steps)
            trellis = self._trellis(features, data)
            totals, posteriors, counts = trellis.expectations(data.weights)
            lengths, firsts = data.ragged.lengths, data.ragged.firsts.clamp(max=len(features) - 1)
            if data.weights is not None:
                posteriors = posteriors * data.weights.repeat_interleave(lengths)[:, None]
            statistics: Statistics = {
                "log_likelihood": data.weighted(to_float64(totals)).sum(),
                "transition_counts": to_float64(counts),
                "start_counts": to_float64(posteriors[firsts] * (lengths > 0)[:, None]).sum(0),
            }
            if data.labels is not None and unlabelled_weight != 1:
                posteriors *= torch.where(data.labels >= 0, 1.0, unlabelled_weight)[:, None]
            statistics |= _gradient_step.kept_batches(
                self._emission(), self.transitions, features, trellis, posteriors
            )
            if not isinstance(self.emission, Emission):
                return statistics
            features = lagged_for(self.emission, features, data.ragged)
            return self.emission.statistics(features, posteriors) | statistics

    @torch.no_grad()
    def m_step(self, statistics: Statistics) -> None:
        """Take the M step of Baum-Welch, in closed form or else by L-BFGS. Frozen parts stay.

        Args:
            statistics: those of `e_step`, added up over all the data.
        """
        with keeping_frozen(self):
            self.transitions.update(statistics["transition_counts"], statistics["start_counts"])
            if isinstance(self.emission, Emission) and not is_frozen(self.emission):
                self.emission.update(statistics)
        with evaluating(self), torch.enable_grad(), differentiable(self):
            _gradient_step.maximise(self._emission(), self.transitions, statistics)
