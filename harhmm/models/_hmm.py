"""A hidden Markov model for any sequence data."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_choice, require_range
from harhmm.emissions import Categorical, Emission, Examples, Gaussian, GaussianMixture
from harhmm.emissions._base import checked_probabilities, kmeans, wide
from harhmm.models._sequences import Sequences, under_labels
from harhmm.models._spec import check_options

_KINDS: dict[str, type[Emission]] = {
    "gaussian": Gaussian,
    "mixture": GaussianMixture,
    "categorical": Categorical,
}
_START_STEPS = 20_000  # clustered to start a fit


class HMM(nn.Module):
    """A start distribution, a transition matrix and an emission, with hmmlearn's verbs.

    Data may be [time, feature] with optional `lengths` as in hmmlearn, a list of arrays of unequal
    length, or a padded [batch, time, feature] with `lengths`. Results come back in the same form,
    as NumPy arrays or tensors. NaN is a missing value.

    Args:
        n_states: the number of hidden states.
        emission: "gaussian", "mixture" or "categorical", which the first `fit` builds for the
            data; or a module that maps [..., feature] to log scores [..., state].
        seed: for the start of a fit.
        options: for the emission that `fit` builds, such as `covariance` or `n_components`.
    """

    def __init__(
        self,
        n_states: int,
        emission: str | nn.Module = "gaussian",
        *,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        require_range("n_states", n_states, 1)
        self.n_states, self.seed = n_states, seed
        self.history: list[float] = []
        self.initial_logits = nn.Parameter(torch.zeros(n_states))
        self.transition_logits = nn.Parameter(torch.zeros(n_states, n_states))
        self._kind = emission if isinstance(emission, str) else None
        self._options = options
        self.emission = None if isinstance(emission, str) else emission
        if self._kind is not None:
            require_choice("emission", self._kind, _KINDS)
            check_options(
                _KINDS[self._kind], options, "HMM", fixed=1 if self._kind == "categorical" else 2
            )
            self._new_emission(1, 1)  # so that a wrong option fails here
        elif options:
            raise InputError(f"give {', '.join(options)} to the emission module itself")

    def _new_emission(self, n_features: int, n_symbols: int) -> Emission:
        with torch.random.fork_rng([]):
            if self._kind == "categorical":
                return Categorical(self.n_states, **{"n_symbols": n_symbols} | self._options)
            return _KINDS[str(self._kind)](self.n_states, n_features, **self._options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # An unfitted model learns the size of its emission from what it loads.
        names = ("offsets", "components.offsets", "logits")
        saved = [state[key] for name in names if (key := f"{prefix}emission.{name}") in state]
        if self.emission is None and saved:
            self.emission = self._new_emission(saved[0].shape[1], saved[0].shape[1])
            self.to(self.initial_logits.device, saved[0].dtype)
        super()._load_from_state_dict(state, prefix, *rest)

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}"

    @property
    def initial(self) -> Tensor:
        """[state] probabilities; may be assigned."""
        return self.initial_logits.softmax(0)

    @initial.setter
    def initial(self, value: Any) -> None:
        self.initial_logits.data.copy_(
            checked_probabilities("initial", value, self.initial_logits).log()
        )

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; may be assigned. Fitting keeps a zero at zero."""
        return self.transition_logits.softmax(1)

    @transition.setter
    def transition(self, value: Any) -> None:
        self.transition_logits.data.copy_(
            checked_probabilities("transition", value, self.transition_logits).log()
        )

    def _arrays(
        self, data: Sequences, labels: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        if self.emission is None:
            raise InputError("this HMM has no emission yet: call fit, or pass an emission module")
        scores = self.emission(data.steps.to(_dtype(self.emission, data.steps)))
        if labels is not None:
            scores = under_labels(scores, labels)
        return scores, self.transition_logits.log_softmax(1), self.initial_logits.log_softmax(0)

    def _read(self, data: Any, lengths: Any) -> Sequences:
        return Sequences(data, lengths).to(self.initial_logits)

    def forward(self, data: Any, lengths: Any = None) -> Tensor:
        """The log-likelihood of each sequence, with gradients."""
        sequences = self._read(data, lengths)
        return sequences.ragged.log_likelihood(*self._arrays(sequences))

    @torch.no_grad()
    def score(self, data: Any, lengths: Any = None) -> float:
        """The log-likelihood of all the data."""
        return float(wide(self(data, lengths)).sum())

    @torch.no_grad()
    def decode(self, data: Any, lengths: Any = None) -> tuple[float, Any]:
        """The log probability of the likeliest paths, and their states."""
        sequences = self._read(data, lengths)
        scores, states = sequences.ragged.best_paths(*self._arrays(sequences))
        return float(wide(scores).sum()), sequences.like_input(states, -1)

    def predict(self, data: Any, lengths: Any = None) -> Any:
        """The states of the likeliest paths."""
        return self.decode(data, lengths)[1]

    @torch.no_grad()
    def predict_proba(self, data: Any, lengths: Any = None) -> Any:
        """The posterior of each state at each step."""
        sequences = self._read(data, lengths)
        return sequences.like_input(sequences.ragged.smooth(*self._arrays(sequences))[1], 0)

    @torch.no_grad()
    def sample(self, n_steps: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Draw one sequence: its features [time, feature] and states [time]."""
        from harhmm.models._walk import walk

        require_range("n_steps", n_steps, 1)
        if not isinstance(self.emission, Emission):
            raise InputError("sampling needs a fitted emission that is a distribution")
        generator = None if seed is None else torch.Generator().manual_seed(seed)
        table = torch.vstack([self.transition, self.initial]).cpu().double().cumsum(1)
        states = torch.empty(n_steps, dtype=torch.int64)
        draws = torch.rand(n_steps, dtype=torch.float64, generator=generator)
        walk((table / table[:, -1:]).numpy(), draws.numpy(), states.numpy())
        states = states.to(self.initial_logits.device)
        return self.emission.sample(states, generator), states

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

        Args:
            labels: the state at each step, or -1 where it is not known.
            method: "em", or "gradient" for Adam, which also trains a module of your own.
            tol: stop when the log-likelihood of a step changes by less. `history` holds the totals.
        """
        require_choice("method", method, ("em", "gradient"))
        sequences = self._read(data, lengths)
        known = None if labels is None else sequences.labels(labels, self.n_states)
        if self.emission is None:
            self._start(sequences, known)
        if method == "em" and not isinstance(self.emission, Emission):
            raise InputError('this emission has no EM update; use method="gradient"')
        optimizer = (
            torch.optim.Adam(self.parameters(), learning_rate) if method == "gradient" else None
        )
        self.history = []
        for _ in range(max_iter):
            self.history.append(
                self._em_step(sequences, known)
                if optimizer is None
                else self._gradient_step(sequences, known, optimizer)
            )
            before = self.history[-2] if len(self.history) > 1 else -math.inf
            if abs(self.history[-1] - before) < tol * len(sequences.steps):
                break
        return self

    @torch.no_grad()
    def _start(self, data: Sequences, labels: Tensor | None) -> None:
        steps = data.steps
        emission = self._new_emission(
            steps.shape[1], int(steps.nan_to_num(0).max().clamp(0, 1e7)) + 1
        )
        dtype = torch.promote_types(steps.dtype, self.initial_logits.dtype)
        emission.to(steps.device, dtype)
        generator = torch.Generator().manual_seed(self.seed)
        chosen = torch.randperm(len(steps), generator=generator).to(steps.device)
        if labels is not None and len(labels[labels >= 0].unique()) == self.n_states:
            chosen = chosen[labels[chosen] >= 0]
            sample, states = steps[chosen], labels[chosen]
        else:
            sample = steps[chosen[:_START_STEPS]].to(dtype)
            if self._kind == "categorical":  # symbols have no distance; deal them out
                symbols = sample[:, 0].nan_to_num(-1).unique(return_inverse=True)[1]
                states = (
                    torch.randperm(int(symbols.max()) + 1, generator=generator).to(symbols)[symbols]
                    % self.n_states
                )
            else:
                states = kmeans(sample, self.n_states, self.seed)[1]
        emission.initialize(Examples(sample, states, seed=self.seed))
        self.emission = emission
        self.to(dtype)

    @torch.no_grad()
    def _em_step(self, data: Sequences, labels: Tensor | None) -> float:
        assert isinstance(self.emission, Emission)
        scores, posteriors, moves = data.ragged.smooth(*self._arrays(data, labels), counts=True)
        total = _total(scores)
        starts = posteriors[data.ragged.firsts[data.ragged.lengths > 0]].sum(0)
        for logits, counts in ((self.initial_logits, starts), (self.transition_logits, moves)):
            # A count that underflowed must not forbid its transition for good.
            shares = (counts / counts.sum(-1, keepdim=True)).clamp(min=1e-30).log()
            logits.copy_(
                shares.where((counts.sum(-1, keepdim=True) > 0) & (logits > -torch.inf), logits)
            )
        self.emission.update(self.emission.statistics(data.steps, posteriors))
        return total

    def _gradient_step(
        self, data: Sequences, labels: Tensor | None, optimizer: torch.optim.Optimizer
    ) -> float:
        optimizer.zero_grad()
        scores = data.ragged.log_likelihood(*self._arrays(data, labels))
        total = _total(scores.detach())
        torch.autograd.backward(-scores.sum() / len(data.steps))
        optimizer.step()
        return total


def _dtype(module: nn.Module, default: Tensor) -> torch.dtype:
    """What a user's module computes in. Ours take any precision, and centre before they round."""
    own = isinstance(module, Gaussian | GaussianMixture)
    return default.dtype if own else next(module.parameters(), default).dtype


def _total(scores: Tensor) -> float:
    if (lost := scores == -torch.inf).any():
        raise InputError(f"no path of the model allows sequence {int(lost.nonzero()[0, 0])}")
    return float(wide(scores).sum())
