"""The hidden Markov model: transitions and an emission."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm.emissions import Emission
from harhmm.emissions._base import Statistics, to_float64
from harhmm.models import _decoding, _kinds
from harhmm.models._calling import evaluating, scores_of
from harhmm.models._learning import has_em_update, is_frozen, keeping_frozen
from harhmm.models._ragged import Ragged
from harhmm.models._sequences import Sequences, contradicts
from harhmm.transitions import Dense, Transitions

_DENSE = ("initial_logits", "transition_logits")


def _dense_keys_on_top(hmm: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in _DENSE:
        state[prefix + name] = state.pop(f"{prefix}transitions.{name}")


class HMM(nn.Module):
    """Transitions and an emission, with hmmlearn's verbs.

    Data may be [time, feature] with optional `lengths` as in hmmlearn, a list of arrays of unequal
    length, or a padded [batch, time, feature] with `lengths`. Results come back in the same form,
    as NumPy arrays or tensors. NaN is a missing value. Labels count the activities of an
    `ActivityGraph`, or else the states; -1 is unknown.

    Args:
        n_states: the number of hidden states.
        emission: "gaussian", "mixture" or "categorical", which the first `fit` builds for the data;
            or a module that maps [batch, time, feature] to log scores [batch, time, state]. It also
            gets `lengths`, if its `forward` takes that.
        transitions: one of `harhmm.transitions`, or your own; by default `Dense`.
        projection: a module that each step's features pass before the emission.
        seed: for the start of a fit.
        options: for the emission that `fit` builds, such as `covariance` or `n_components`.

    Attributes:
        history: the log-likelihood at each iteration of the last `fit`.

    Example:
        >>> import numpy as np
        >>> x = np.repeat([0.0, 5.0, 0.0], 20) + np.random.default_rng(0).normal(size=60)
        >>> states = HMM(2).fit(x).predict(x)
        >>> np.flatnonzero(np.diff(states)).tolist()
        [19, 39]
    """

    _TRANSITIONS = "transitions"  # the name under which they are stored
    transitions: Transitions
    initial_logits: nn.Parameter
    transition_logits: nn.Parameter

    def __init__(
        self,
        n_states: int,
        emission: str | nn.Module = "gaussian",
        *,
        transitions: Transitions | None = None,
        projection: nn.Module | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        require_range("n_states", n_states, 1)
        transitions = Dense(n_states) if transitions is None else transitions
        if not isinstance(transitions, Transitions):
            raise InputError("transitions must be of a subclass of harhmm.transitions.Transitions")
        if transitions.n_states != n_states:
            raise InputError(f"the transitions have {transitions.n_states} states, not {n_states}")
        self.n_states, self.seed = n_states, seed
        self.history: list[Any] = []
        self._kind, self._options = emission if isinstance(emission, str) else None, options
        if self._kind is not None:
            _kinds.check(self._kind, n_states, options)
        elif options:
            raise InputError(f"give {', '.join(options)} to the emission module itself")
        self.projection = projection
        self.emission = None if isinstance(emission, str) else emission
        setattr(self, self._TRANSITIONS, transitions)
        if isinstance(transitions, Dense):  # an HMM has these two under its own name as well
            for name in _DENSE:
                setattr(self, name, getattr(transitions, name))
            self._register_state_dict_hook(_dense_keys_on_top)  # type: ignore[no-untyped-call]

    def __getattr__(self, name: str) -> Any:
        return super().__getattr__(self._TRANSITIONS if name == "transitions" else name)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _DENSE:
            setattr(self.transitions, name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # An unfitted model learns the size of its emission from what it loads.
        own = {key.removeprefix(f"{prefix}emission."): value for key, value in state.items()}
        if self.emission is None and self._kind and (found := _kinds.sized_like(own)) is not None:
            size = found.shape[1]
            self.emission = _kinds.build(self._kind, self.n_states, size, size, self._options)
            self.to(self._device, found.dtype)
        super()._load_from_state_dict(state, prefix, *rest)
        for name in _DENSE:
            if name in self._parameters and prefix + name in state:
                state[f"{prefix}transitions.{name}"] = state[prefix + name]

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}"

    @property
    def _device(self) -> torch.device:
        return self.transitions.owner.device

    @property
    def initial(self) -> Tensor:
        """[state] probabilities; those of dense transitions may be assigned."""
        return self.transitions.log_initial().exp()

    @initial.setter
    def initial(self, value: Any) -> None:
        self._dense().initial = value

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; dense ones may be assigned. Fitting keeps a zero at zero."""
        return self.transitions.log_transition().exp()

    @transition.setter
    def transition(self, value: Any) -> None:
        self._dense().transition = value

    def _dense(self) -> Dense:
        if not isinstance(self.transitions, Dense):
            raise InputError(f"the chances of {type(self.transitions).__name__} cannot be assigned")
        return self.transitions

    def chain(self) -> tuple[Tensor, Tensor]:
        """Give the transitions as `harhmm.inference` takes them.

        Returns:
            The log transition [from, to] and the log start [state].
        """
        return self.transitions.log_transition(), self.transitions.log_initial()

    def _read(self, data: Any, lengths: Any, labels: Any = None) -> Sequences:
        sequences = Sequences(data, lengths).to(self._device, self.transitions._dtype())
        return sequences.with_labels(labels, self.transitions.n_labels)

    def _project(self, steps: Tensor) -> Tensor:
        """What the emission sees of steps [step, feature]."""
        steps = self.transitions.observed(steps)
        return steps if self.projection is None else self.projection(steps)

    def _emit(self, features: Tensor, ragged: Ragged | None = None) -> Tensor:
        if self.emission is None:
            raise InputError("this HMM has no emission yet: call fit, or pass an emission module")
        return scores_of(self.emission, features, ragged, self.n_states)

    def _arrays(
        self, data: Sequences, features: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The log emissions under any labels, the log transition and the log start."""
        scores = self._emit(
            self._project(data.steps) if features is None else features, data.ragged
        )
        if data.labels is not None:
            scores = scores.masked_fill(
                contradicts(data.labels, self.transitions.owner), -torch.inf
            )
        transition, initial = self.transitions(data.steps)
        return scores, transition, initial

    def forward(self, data: Any, lengths: Any = None, labels: Any = None) -> Tensor:
        """Sum over the paths of each sequence, with gradients.

        Args:
            data: [batch, time, feature], or another of the three forms.
            lengths: [batch].
            labels: [batch, time]; if given, only the paths that agree with them count.

        Returns:
            [batch]: log p(x), or log p(x, labels).
        """
        sequences = self._read(data, lengths, labels)
        return sequences.ragged.log_likelihood(*self._arrays(sequences))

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

    @torch.no_grad()
    def sample(self, n_steps: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Draw one sequence from the model.

        Args:
            n_steps: its length.
            seed: for a draw that can be repeated.

        Returns:
            Its features [time, feature], as the emission sees them, and its states [time].
        """
        from harhmm.models._walk import walk

        require_range("n_steps", n_steps, 1)
        if not isinstance(self.emission, Emission):
            raise InputError("sampling needs a fitted emission that is a distribution")
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        table = torch.vstack([self.transition, self.initial]).cpu().double().cumsum(1)
        states = torch.empty(n_steps, dtype=torch.int64)
        draws = torch.rand(n_steps, dtype=torch.float64, generator=generator)
        walk((table / table[:, -1:]).numpy(), draws.numpy(), states.numpy())
        states = states.to(self._device)
        return self.emission.sample(states, generator), states

    @torch.no_grad()
    def _statistics(self, data: Sequences, unlabelled_weight: float = 1.0) -> Statistics:
        """The E step. In the emission's sums, steps without a label have this weight."""
        features = self._project(data.steps)
        scores, posteriors, counts = data.ragged.smooth(*self._arrays(data, features), counts=True)
        lengths, firsts = data.ragged.lengths, data.ragged.firsts.clamp(max=len(features) - 1)
        statistics = {
            "log_likelihood": to_float64(scores).sum(),
            "transition_counts": to_float64(counts),
            "start_counts": to_float64(posteriors[firsts] * (lengths > 0)[:, None]).sum(0),
        }
        if isinstance(self.emission, Emission) and has_em_update(self.emission):
            if data.labels is not None and unlabelled_weight != 1:
                posteriors = (
                    posteriors * torch.where(data.labels >= 0, 1.0, unlabelled_weight)[:, None]
                )
            statistics = self.emission.statistics(features, posteriors) | statistics
        return statistics

    @torch.no_grad()
    def _update(self, statistics: Statistics) -> None:
        """The M step, of the parts that have one and are not frozen."""
        with keeping_frozen(self):
            self.transitions.update(statistics["transition_counts"], statistics["start_counts"])
            if isinstance(self.emission, Emission) and not is_frozen(self.emission):
                self.emission.update(statistics)

    def fit(
        self,
        data: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        method: str = "em",
        max_iter: int = 100,
        tol: float = 1e-5,
        learning_rate: float = 0.05,
    ) -> Self:
        """Maximise the likelihood, starting from the present parameters once there are any.

        Under EM a classifier, such as `Logistic` or `Hydrocarbon`, is fitted to the labels first. A
        part that the method cannot train is refused, unless `requires_grad_(False)` has frozen it.

        Args:
            data, lengths, labels: as in `forward`. Gradients do not reach back into the data.
            method: "em", or "gradient" for Adam, which also trains a module of your own.
            max_iter: the most iterations.
            tol: stop when the log-likelihood of a step changes by less.
            learning_rate: Adam's.

        Returns:
            The model itself.
        """
        from harhmm.models import _fitting

        _fitting.fit(self, self._read(data, lengths, labels), method, max_iter, tol, learning_rate)
        return self
