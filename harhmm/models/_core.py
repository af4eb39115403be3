"""An HMM's parts, and how data passes through them."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm.emissions import Emission
from harhmm.emissions._base import Statistics, to_float64
from harhmm.models import _kinds
from harhmm.models._calling import as_taken, scores_of
from harhmm.models._learning import has_em_update, is_frozen, keeping_frozen
from harhmm.models._ragged import Ragged
from harhmm.models._sequences import Sequences, contradicts
from harhmm.transitions import Dense, Transitions

_DENSE = ("initial_logits", "transition_logits")


def _dense_keys_on_top(hmm: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in _DENSE:
        state[prefix + name] = state.pop(f"{prefix}transitions.{name}")


class Core(nn.Module):
    """Holds the parts of an `HMM`, scores data with them, and takes the two steps of EM."""

    _TRANSITIONS = "transitions"  # the name under which they are stored
    _STORED_FLAGS: tuple[str, ...] = ()  # attributes that a file keeps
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
        n_init: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        require_range("n_states", n_states, 1)
        given = transitions is not None
        transitions = Dense(n_states) if transitions is None else transitions
        if not isinstance(transitions, Transitions):
            raise InputError("transitions must be of a subclass of harhmm.transitions.Transitions")
        if transitions.n_states != n_states:
            raise InputError(f"the transitions have {transitions.n_states} states, not {n_states}")
        require_range("n_init", 1 if n_init is None else n_init, 1)
        self.n_states, self.seed, self.n_init = n_states, seed, n_init
        self.history: list[Any] = []
        self._kind, self._options = emission if isinstance(emission, str) else None, options
        if self._kind is not None:
            _kinds.check(self._kind, n_states, options)
        elif options:
            raise InputError(f"give {', '.join(options)} to the emission module itself")
        self._own_transitions = given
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
        if self.emission is None and self._kind:
            own = {key: value for key, value in own.items() if key not in state}
            self.emission = _kinds.like(self._kind, self.n_states, own, self._options)
            if self.emission is not None:
                self.to(self._device, next(self.emission.parameters()).dtype)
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
        return self.transitions._over_states().log_initial().exp()

    @initial.setter
    def initial(self, value: Any) -> None:
        self._dense().initial = value

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; dense ones may be assigned. Fitting keeps a zero at zero."""
        return self.transitions._over_states().log_transition().exp()

    @transition.setter
    def transition(self, value: Any) -> None:
        self._dense().transition = value

    def _dense(self) -> Dense:
        if not isinstance(own := self.transitions._over_states(), Dense):
            raise InputError(f"the chances of {type(own).__name__} cannot be assigned")
        return own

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

    @torch.no_grad()
    def _statistics(self, data: Sequences, unlabelled_weight: float = 1.0) -> Statistics:
        """The E step. In the emission's sums, steps without a label have this weight."""
        features = self._project(data.steps)
        arrays = self._arrays(data, features)
        scores, posteriors, counts = data.ragged.smooth(*arrays, counts=True, weights=data.weights)
        if data.weights is not None:
            posteriors = posteriors * data.weights.repeat_interleave(data.ragged.lengths)[:, None]
        lengths, firsts = data.ragged.lengths, data.ragged.firsts.clamp(max=len(features) - 1)
        statistics = {
            "log_likelihood": data.weighted(to_float64(scores)).sum(),
            "transition_counts": to_float64(counts),
            "start_counts": to_float64(posteriors[firsts] * (lengths > 0)[:, None]).sum(0),
        }
        if isinstance(self.emission, Emission) and has_em_update(self.emission):
            if data.labels is not None and unlabelled_weight != 1:
                posteriors = (
                    posteriors * torch.where(data.labels >= 0, 1.0, unlabelled_weight)[:, None]
                )
            features = as_taken(self.emission, features, data.ragged)
            statistics = self.emission.statistics(features, posteriors) | statistics
        return statistics

    @torch.no_grad()
    def _update(self, statistics: Statistics) -> None:
        """The M step, of the parts that have one and are not frozen."""
        with keeping_frozen(self):
            self.transitions.update(statistics["transition_counts"], statistics["start_counts"])
            if isinstance(self.emission, Emission) and not is_frozen(self.emission):
                self.emission.update(statistics)
