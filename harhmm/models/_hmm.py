"""The hidden Markov model: transitions and an emission."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm import storage
from harhmm._devices import to_float64
from harhmm._errors import InputError, require_choice, require_range
from harhmm._files import PathLike
from harhmm._modes import differentiable, evaluating, is_frozen
from harhmm._part import n_free_parameters
from harhmm.emissions import Emission, Statistics, lagged_for, log_scores
from harhmm.inference import (
    DECODERS,
    Sequences,
    Supervision,
    Trellis,
    by_state,
    require_possible,
    squared,
)
from harhmm.models import _estimator, _fitting, _kinds, _simulation, _sorting, _standard_errors
from harhmm.transitions import Dense, Transitions

# An HMM with dense transitions has these two parameters under its own name as well.
_DENSE = ("initial_logits", "transition_logits")


def _dense_keys_on_top(hmm: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in _DENSE:
        if name in hmm._parameters:
            state[prefix + name] = state.pop(f"{prefix}transitions.{name}")


class HMM(nn.Module):
    """A hidden Markov model, with the methods of hmmlearn and a `Trellis` for everything else.

        p(x, z) = initial[z_1] * prod_t transition[z_t-1, z_t] * prod_t emission(x_t)[z_t]

    Data may be [time, feature] with optional `lengths` as in hmmlearn, a list of arrays of unequal
    length, or a padded [batch, time, feature] with `lengths`. Results come back in the same form,
    as NumPy arrays or tensors. NaN is a missing value. Labels count the activities of an
    `ActivityGraph`, or else the states; -1 is unknown.

    `forward`, `trellis` and `posteriors` follow the module's mode and carry gradients. The other
    queries run in evaluation mode, without gradients.

    Args:
        n_states: the number of hidden states.
        emission: "gaussian", "mixture", "categorical", "poisson", "bernoulli", "student" or
            "autoregressive", which the first `fit` builds for the data; or a module that maps
            [batch, time, feature] to log scores [batch, time, state]. It also gets `lengths`, if
            its `forward` takes that.
        transitions: one of `harhmm.transitions`, or your own; by default `Dense`.
        projection: a module that each step's features pass before the emission.
        encoder: a module that maps samples [batch, time, channel] and their lengths to steps
            [batch, step, feature] and theirs, such as `harhmm.encoders.Convolutional`. The data is
            then samples, and results are by step. Labels may be by step, or by sample.
        decoder: what `classify` uses by default; see `Trellis.decode`.
        seed: for the initialisation of a fit.
        n_init: how many initialisations compete in the first `fit`; by default 12, or fewer for a
            large model. 1 is a single k-means. An emission that you pass as a module keeps its
            values, unless this is given.
        options: for the emission that `fit` builds, such as `covariance` or `n_components`.

    Attributes:
        history: the log-likelihood at each iteration of the last `fit`.

    Examples:
        >>> import numpy as np
        >>> x = np.repeat([0.0, 5.0, 0.0], 20) + np.random.default_rng(0).normal(size=60)
        >>> states = HMM(2).fit(x).predict(x)
        >>> np.flatnonzero(np.diff(states)).tolist()
        [19, 39]
    """

    _STORED_FLAGS: tuple[str, ...] = ()  # attributes that a file keeps
    _kind: str | None  # the name of an emission that `fit` builds, with its `_options`
    emission: nn.Module | None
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
        encoder: nn.Module | None = None,
        decoder: str = "posterior",
        seed: int = 0,
        n_init: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        require_range("n_states", n_states, 1)
        self._unfitted: dict[str, nn.Module] = {}  # the modules as they were before the first fit
        self.n_states, self.decoder, self.seed, self.n_init = n_states, decoder, seed, n_init
        self.history: list[Any] = []
        self.encoder, self.projection = encoder, projection
        self._set_emission(emission, options)
        self.transitions = transitions  # type: ignore[assignment]
        self._register_state_dict_hook(_dense_keys_on_top)  # type: ignore[no-untyped-call]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _estimator.ROLES:
            self._unfitted.pop(name, None)
        if name == "emission":
            return self._set_emission(value, {})
        if name == "transitions":
            value = self._checked_transitions(value)
        elif name == "decoder":
            require_choice("decoder", value, DECODERS)
        elif name == "n_init":
            require_range("n_init", 1 if value is None else value, 1)
        elif name == "n_states" and getattr(self, name, value) != value:
            raise InputError("n_states cannot be assigned; call set_params(n_states=)")
        elif _kinds.has_option(vars(self).get("_kind"), name):
            raise InputError(f"{name} cannot be assigned; call set_params({name}=)")
        super().__setattr__(name, value)
        if name in _DENSE:
            setattr(self.transitions, name, value)
        return None

    def _set_emission(self, emission: str | nn.Module | None, options: dict[str, Any]) -> None:
        if isinstance(emission, str):
            _kinds.check(emission, self.n_states, options)
            self._kind, self._options = emission, options
        elif options:
            raise InputError(f"give {', '.join(options)} to the emission module itself")
        elif emission is not None or not hasattr(self, "_kind"):
            self._kind, self._options = None, {}
        self._adopt(None if isinstance(emission, str) else emission)
        self.history = []

    def _checked_transitions(self, given: Transitions | None) -> Transitions:
        transitions = Dense(self.n_states) if given is None else given
        if not isinstance(transitions, Transitions):
            raise InputError("transitions must be of a subclass of harhmm.transitions.Transitions")
        if transitions.n_states != self.n_states:
            raise InputError(
                f"the transitions have {transitions.n_states} states, not {self.n_states}"
            )
        self._transitions_given = given is not None
        if (before := self._modules.get("transitions")) is not None:  # it follows the model
            assert isinstance(before, Transitions)
            dtype = torch.promote_types(before._dtype(), transitions._dtype())
            transitions.to(before.owner.device, dtype)
        for key in _DENSE:
            self._parameters.pop(key, None)
            if isinstance(transitions, Dense):
                self.register_parameter(key, getattr(transitions, key))
        return transitions

    def _adopt(self, emission: nn.Module | None) -> None:
        """Install the emission that was built for the name given to the constructor."""
        super().__setattr__("emission", emission)  # type: ignore[arg-type]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # An unfitted model learns the size of its emission from what it loads.
        if self.emission is None and self._kind:
            start = f"{prefix}emission."
            saved = {
                key.removeprefix(start): v for key, v in state.items() if key.startswith(start)
            }
            self._adopt(emission := _kinds.like(self._kind, self.n_states, saved, self._options))
            if emission is not None:
                self.to(self.device, next(emission.parameters()).dtype)
        super()._load_from_state_dict(state, prefix, *rest)
        for name in _DENSE:
            if name in self._parameters and prefix + name in state:
                state[f"{prefix}transitions.{name}"] = state[prefix + name]

    def extra_repr(self) -> str:
        return f"n_states={self.n_states}"

    @property
    def device(self) -> torch.device:
        """Where the model is. Data is moved there."""
        return self.transitions.owner.device

    @property
    def initial(self) -> Tensor:
        """[state] probabilities; those of dense transitions may be assigned."""
        return self.transitions._over_states().log_initial().exp()

    @initial.setter
    def initial(self, value: Any) -> None:
        self._assignable("initial").initial = value

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; dense ones may be assigned. Fitting keeps a zero at zero.

        Under `Durations` the diagonal shows the mean lengths; assign `mean_lengths` to change it.
        """
        return self.transitions._between_states()

    @transition.setter
    def transition(self, value: Any) -> None:
        self._assignable("transition").transition = value

    def _assignable(self, name: str) -> Any:
        transitions = self.transitions._over_states()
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

    # From data to a trellis

    def _read(self, data: Any, lengths: Any, labels: Any = None) -> Sequences:
        if isinstance(data, Sequences):
            return data
        sequences = Sequences(data, lengths)
        sequences.require_finite()
        sequences.to(self.device, self.transitions._dtype())
        if self.encoder is not None:
            sequences = sequences.encoded(self.encoder)
        if isinstance(labels, Supervision):
            sequences.supervision = labels
        elif labels is not None:
            sequences.labels = sequences.read_labels(labels, self.transitions.n_labels)
        return sequences

    def _project(self, steps: Tensor) -> Tensor:
        """Return the emission's input for steps [step, feature]."""
        steps = self.transitions.observed(steps)
        return steps if self.projection is None else self.projection(steps)

    def _score(self, features: Tensor, data: Sequences) -> Tensor:
        if self.emission is None:
            raise InputError("this HMM has no emission yet: call fit, or pass an emission module")
        return log_scores(self.emission, features, data.ragged, self.n_states)

    def _trellis(self, features: Tensor, data: Sequences) -> Trellis:
        scores, transitions = self._score(features, data), self.transitions
        transition, initial = transitions(data.steps)
        labels: Any = {"owner": transitions.owner, "n_labels": transitions.n_labels}
        trellis = Trellis(scores, transition, initial, data, **labels)
        return trellis.constrained(data.supervision or data.labels)

    def trellis(
        self, data: Any, lengths: Any = None, *, perturb: Callable[[Tensor], Tensor] | None = None
    ) -> Trellis:
        """Score the data under each state, with gradients.

        Args:
            data: [batch, time, feature], or another of the three forms.
            lengths: [batch].
            perturb: changes the emission's input [step, feature], for example by adding noise.

        Returns:
            The log emissions with the chain, which answer every query.
        """
        with differentiable(self):
            sequences = self._read(data, lengths)
            features = self._project(sequences.steps)
            return self._trellis(features if perturb is None else perturb(features), sequences)

    @torch.no_grad()
    def _evaluate(self, data: Any, lengths: Any, labels: Any = None) -> tuple[Sequences, Trellis]:
        with evaluating(self):
            sequences = self._read(data, lengths, labels)
            trellis = self.trellis(sequences)
        if labels is not None:
            require_possible(trellis.log_likelihood())
        return sequences, trellis

    # Queries

    def forward(self, data: Any, lengths: Any = None, labels: Any = None) -> Tensor:
        """Sum over the paths of each sequence, with gradients.

        Args:
            data: [batch, time, feature], or another of the three forms.
            lengths: [batch].
            labels: [batch, time], or a `Transcript`; if given,
                only the paths that agree with them count.

        Returns:
            [batch]: log p(x), or log p(x, labels).
        """
        return self.trellis(data, lengths).constrained(labels).log_likelihood()

    def posteriors(self, data: Any, lengths: Any = None, labels: Any = None) -> Any:
        """Smooth each sequence, with gradients, so that a loss can be written on the result.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences = self._read(data, lengths, labels)
        return sequences.like_input(self.trellis(sequences).posteriors())

    def score(self, data: Any, lengths: Any = None, *, labels: Any = None) -> float:
        """Say how well the model fits.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            The log-likelihood of all the data.
        """
        return float(to_float64(self._evaluate(data, lengths, labels)[1].log_likelihood()).sum())

    def decode(self, data: Any, lengths: Any = None, *, labels: Any = None) -> tuple[float, Any]:
        """Find the likeliest path of each sequence, by the Viterbi algorithm.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            The log probability of all those paths, and their states as `predict` gives them.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        states, scores = trellis.viterbi()
        return float(to_float64(scores).sum()), sequences.like_input(states)

    def predict(self, data: Any, lengths: Any = None, *, labels: Any = None) -> Any:
        """Find the states of the likeliest paths.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            [batch, time], or in the form of the data; -1 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.viterbi().states)

    @torch.no_grad()
    def predict_proba(self, data: Any, lengths: Any = None, *, labels: Any = None) -> Any:
        """Find the posterior of each state at each step.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.posteriors())

    def classify(
        self,
        data: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        scale: float = 1.0,
        decoder: str | None = None,
    ) -> tuple[Any, Any]:
        """Give each step a label: with an `ActivityGraph`, its activity.

        Args:
            data, lengths, labels: as in `forward`.
            scale: multiplies the log emissions.
            decoder: "posterior", "viterbi" or "revise", as in `Trellis.decode`; by default the
                model's.

        Returns:
            The labels [batch, time] and their posteriors [batch, time, label].
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        labels, posteriors = trellis.scaled(scale).decode(decoder or self.decoder)
        return sequences.like_input(labels), sequences.like_input(posteriors)

    def filter(self, data: Any, lengths: Any = None, *, labels: Any = None) -> Any:
        """Find the posterior of each state at each step, given the steps so far.

        Args:
            data, lengths, labels: as in `forward`.

        Returns:
            [batch, time, state], or in the form of the data; 0 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.filter())

    def forecast(
        self, data: Any, lengths: Any = None, *, labels: Any = None, n_steps: int = 1
    ) -> Any:
        """Find the probability of each state at the steps that follow each sequence.

        Args:
            data, lengths, labels: as in `forward`.
            n_steps: how far to look ahead.

        Returns:
            [batch, n_steps, state]; for a single sequence, [n_steps, state].
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.by_sequence(trellis.forecast(n_steps))

    def sample_paths(
        self,
        data: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        n_paths: int = 1,
        seed: int | None = None,
    ) -> Any:
        """Draw paths from the posterior, by filtering forward and sampling backward.

        Args:
            data, lengths, labels: as in `forward`.
            n_paths: how many for each sequence.
            seed: for a draw that can be repeated.

        Returns:
            States [batch, time, path], or in the form of the data; -1 in the padding.
        """
        sequences, trellis = self._evaluate(data, lengths, labels)
        return sequences.like_input(trellis.sample_paths(n_paths, seed))

    def best_paths(
        self, data: Any, lengths: Any = None, *, labels: Any = None, n_paths: int = 2
    ) -> tuple[Any, Any]:
        """Find the likeliest few paths of each sequence, the best first.

        Args:
            data, lengths, labels: as in `forward`.
            n_paths: how many. Memory grows with time * states * paths.

        Returns:
            Their log probabilities [batch, path], for a single sequence [path]; and their states,
            as from `sample_paths`. Where there are fewer paths, the rest are -inf and -1.
        """
        if self.transitions._repeats_paths():
            raise InputError("best_paths needs Durations(stages=1); with more, paths would repeat")
        sequences, trellis = self._evaluate(data, lengths, labels)
        scores, states = trellis.best_paths(n_paths)
        return sequences.by_sequence(scores), sequences.like_input(states)

    @torch.no_grad()
    def forecast_observations(
        self,
        data: Any,
        lengths: Any = None,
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
            data, lengths: as in `forward`.
            n_steps: how far to look ahead.
            inputs: [batch, n_steps, input], or [n_steps, input] for one sequence: the future
                values of the input columns of a `Regression` or `InputDriven`.
            level: the probability that an interval holds.
            n_samples, seed: of the simulation.

        Returns:
            The `mean`, `lower` and `upper`, each [batch, n_steps, feature] without the inputs.
        """
        with evaluating(self):
            sequences = self._read(data, lengths)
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
        """Find the share of time that the chain spends in each state, in the long run.

        Returns:
            [state]. If the chain has several closed classes, it is the limit from `initial`.
        """
        transition, initial = (to_float64(part).exp() for part in self.chain())
        # The lazy chain has the same stationary distribution, and is aperiodic.
        power = (transition + torch.eye(len(initial)).to(transition)) / 2
        for _ in range(60):
            power = squared(power)
        return by_state(initial @ power, self.n_states).to(self.transitions._dtype())

    def aic(self, data: Any, lengths: Any = None) -> float:
        """Compute Akaike's information criterion. Lower is better.

        Args:
            data, lengths: as in `forward`.

        Returns:
            2 k - 2 log p(x). Frozen parameters and forbidden transitions do not count in k.
        """
        return 2 * n_free_parameters(self) - 2 * self._comparable_score(data, lengths)

    def bic(self, data: Any, lengths: Any = None) -> float:
        """Compute the Bayesian information criterion, which prefers smaller models than `aic`.

        Args:
            data, lengths: as in `forward`.

        Returns:
            k log n - 2 log p(x), for the n steps that are not missing altogether.
        """
        n_steps = int((~self._read(data, lengths).steps.isnan().all(1)).sum())
        return math.log(max(n_steps, 1)) * n_free_parameters(self) - 2 * self._comparable_score(
            data, lengths
        )

    @torch.no_grad()
    def _comparable_score(self, data: Any, lengths: Any) -> float:
        """Count the steps that an autoregression skips as average ones, so that orders compare."""
        total, emission = self.score(data, lengths), self.emission
        if not (isinstance(emission, Emission) and emission._n_lags):
            return total
        steps, trellis = self._evaluate(self._read(data, lengths).end_to_end(), None)
        features = lagged_for(emission, self._project(steps.steps), steps.ragged)
        return total + float((trellis.posteriors() * emission._unscored(features)).sum())

    def standard_errors(
        self,
        data: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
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
        return _standard_errors.standard_errors(self, data, lengths, labels, of)

    @torch.no_grad()
    def sort_states(self, data: Any, lengths: Any = None, *, by: Any = 0) -> Self:
        """Number the states in an order that does not depend on the seed.

        Args:
            data, lengths: as in `forward`.
            by: the column whose mean is to rise from state to state; or a number for each state,
                such as its variance.

        Returns:
            The model itself.
        """
        _sorting.sort_states(self, self._read(data, lengths).end_to_end(), by)
        return self

    # Fitting

    @torch.no_grad()
    def e_step(
        self, data: Any, lengths: Any = None, labels: Any = None, *, unlabelled_weight: float = 1.0
    ) -> Statistics:
        """Take the E step of Baum-Welch on one batch, in evaluation mode.

        Args:
            data, lengths, labels: as in `forward`.
            unlabelled_weight: of the steps without a label, in the emission's statistics.

        Returns:
            Sufficient statistics by name, which add up over batches. Among them is the total
            `log_likelihood`. For a part without a closed form they are lists that hold the data.
        """
        with evaluating(self):
            data = self._read(data, lengths, labels).end_to_end()
            features = self._project(data.steps)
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
            statistics |= _fitting.gradient_step.statistics(
                self, data, features, trellis, posteriors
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
        with _fitting.keeping_frozen(self):
            self.transitions.update(statistics["transition_counts"], statistics["start_counts"])
            if isinstance(self.emission, Emission) and not is_frozen(self.emission):
                self.emission.update(statistics)
        _fitting.gradient_step.maximise(self, statistics)

    def fit(
        self,
        data: Any,
        lengths: Any = None,
        *,
        labels: Any = None,
        weights: Any = None,
        method: str = "em",
        max_iter: int = 100,
        tol: float = 2e-6,
        learning_rate: float = 0.05,
    ) -> Self:
        """Maximise the likelihood, starting from the present parameters once there are any.

        Under EM a classifier, such as `Logistic` or `Hydrocarbon`, is fitted to the labels first.
        Other parts without a closed form get a gradient M step. What is frozen stays as it is.
        A `FitWarning` says if it did not converge, the likelihood fell, or the data is too little.

        Args:
            data, lengths, labels: as in `forward`. Gradients do not reach back into the data.
            weights: [batch]; a sequence of weight 2 counts as if it were there twice.
            method: "em", or "gradient" for Adam, which also trains a projection and an encoder.
                Adam runs in training mode, so with dropout; EM runs in evaluation mode.
            max_iter: the most iterations, after the initialisation.
            tol: stop when the log-likelihood of a step changes by less; 0 runs all iterations.
            learning_rate: Adam's.

        Returns:
            The model itself.
        """
        with evaluating(self), torch.no_grad():
            sequences = self._read(data, lengths, labels).with_weights(weights).end_to_end()
        _estimator.remember_start(self)
        _fitting.fit(self, sequences, method, max_iter, tol, learning_rate)
        return self

    # Files, and scikit-learn's protocol

    def save(self, path: PathLike) -> None:
        """Write the model to a safetensors file, atomically.

        Args:
            path: the file.
        """
        if self.emission is None:
            raise InputError("this HMM has no emission yet: call fit before you save it")
        content = storage.serialize(self, self.get_params()) | {
            "history": [total for total in self.history if isinstance(total, float)],
            "flags": {name: getattr(self, name) for name in self._STORED_FLAGS},
        }
        storage.write(path, "hmm", self.state_dict(), content)

    @classmethod
    def load(cls, path: PathLike, classes: Iterable[type | nn.Module] = ()) -> Self:
        """Read a model that `save` wrote. It runs no code from the file.

        Args:
            path: the file.
            classes: your own subclasses of `Emission` or `Transitions`; and for any other module,
                such as a network, an instance of the same shape.

        Returns:
            The model, on the CPU and in evaluation mode.
        """
        with storage.read(path, "hmm") as (tensors, content, _):
            model: Self = storage.deserialize(cls, content, tensors, classes)
            model.history = content["history"]
            for name in cls._STORED_FLAGS:
                setattr(model, name, content["flags"][name])
            return model

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give what the model was built from.

        Args:
            deep: for scikit-learn; modules are given whole in any case.

        Returns:
            The constructor's arguments by name.
        """
        return {
            "n_states": self.n_states,
            "emission": self._kind or self.emission,
            "transitions": self.transitions
            if self._transitions_given or self.transitions._reassigned
            else None,
            "projection": self.projection,
            **({} if self.encoder is None else {"encoder": self.encoder}),
            "decoder": self.decoder,
            "seed": self.seed,
            "n_init": self.n_init,
            **self._options,
            **_estimator.reassigned_options(self.emission if self._kind else None),
        }

    def set_params(self, **params: Any) -> Self:
        """Build the model anew, with other arguments. What it has fitted is lost.

        Args:
            params: arguments of the constructor, or of a part, as in `transitions__stickiness`.

        Returns:
            The model itself.
        """
        if params:
            self.__dict__ = _estimator.rebuilt(self, params).__dict__
        return self

    def __sklearn_clone__(self) -> Self:
        return _estimator.rebuilt(self, {})  # type: ignore[no-any-return]

    def __sklearn_is_fitted__(self) -> bool:
        return self.emission is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags("density_estimator", TargetTags(False), input_tags=InputTags(allow_nan=True))
