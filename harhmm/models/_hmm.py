"""The hidden Markov model: how it is built, fitted, saved and cloned."""

import copy
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import nn

from harhmm import storage
from harhmm._errors import InputError, require_choice, require_range
from harhmm._io.files import PathLike
from harhmm._torch.devices import dtype_of
from harhmm._torch.modes import evaluating, is_frozen
from harhmm.emissions import Emission
from harhmm.inference import DECODERS, Sequences
from harhmm.models import _estimator, _fitting, _kinds
from harhmm.models._core import Data, Labels, Lengths, not_fitted
from harhmm.models._gradient_step import require_em_updates
from harhmm.models._queries import QueryableHMM
from harhmm.transitions import Dense, Transitions

_ROLES = ("emission", "transitions", "projection", "encoder")
_GO_ON = "raise max_iter, or fit again"
# An HMM with dense transitions has these two parameters under its own name as well.
_DENSE = ("initial_logits", "transition_logits")


def _dense_keys_on_top(hmm: nn.Module, state: dict[str, Any], prefix: str, _: Any) -> None:
    for name in _DENSE:
        if f"{prefix}{name}" in state:
            state[prefix + name] = state.pop(f"{prefix}transitions.{name}")


class HMM(QueryableHMM):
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
        initial, transition: the probabilities [state] and [from, to].
        emission: the module, or None before the first fit; a Gaussian's has `means` and
            `covariances`.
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
        if name in _ROLES:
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
            dtype = torch.promote_types(dtype_of(before), dtype_of(transitions))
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

    def fit(
        self,
        data: Data,
        lengths: Lengths = None,
        *,
        labels: Labels = None,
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
        Gradients do not reach back into the data.

        Args:
            data: sequences, as [time, feature], a list of those, or [batch, time, feature].
            lengths: [batch], the number of steps in each sequence.
            labels: each step's label or -1, or a `Transcript`. Only paths that agree count.
            weights: [batch]; a sequence of weight 2 counts as if it were there twice.
            method: "em", or "gradient" for Adam, which also trains a projection and an encoder.
                Adam runs in training mode, so with dropout; EM runs in evaluation mode.
            max_iter: the maximum number of iterations, after the initialisation.
            tol: stop when the log-likelihood of a step changes by less; 0 runs all iterations.
            learning_rate: Adam's.

        Returns:
            The model itself.
        """
        require_choice("method", method, ("em", "gradient"))
        require_range("max_iter", max_iter, 0)
        with evaluating(self), torch.no_grad():
            sequences = self.sequences(data, lengths, labels)
        if lengths is not None and (sequences.samples or sequences).cuts_off_data(data):
            _fitting.warn(
                "the second argument is lengths, and it cuts values off every sequence; if it "
                "holds classes, such as scikit-learn's y, leave it out"
            )
        sequences = sequences.with_weights(weights).end_to_end()
        sequences.steps = sequences.steps.detach()
        _fitting.check_method(self, method, _kinds.priors(self._kind, self._options))
        self._remember_start()
        self._initialize(_fitting.with_guessed_labels(self, sequences), method)
        if method == "em":
            require_em_updates(self._emission())
            step = _fitting.ExpectationMaximisation(self, sequences).step
        else:
            step = _fitting.GradientAscent(self, sequences, learning_rate).step
        _fitting.warn_of_little_data(self, sequences)
        self.history, least_gain = [], tol * _fitting.count_steps(sequences)
        for _ in range(max_iter):
            self.history.append(step())
            if len(self.history) > 1 and abs(self.history[-1] - self.history[-2]) < least_gain:
                break
        else:
            if tol and max_iter:
                _fitting.warn(f"the fit has not converged in {max_iter} iterations; {_GO_ON}")
        _fitting.warn_of_a_decrease(self, sequences, self.history, method)
        return self

    def _initialize(self, data: Sequences, method: str) -> None:
        """Search for a start by multi-start EM, unless the emission has values to start from."""
        self.transitions.adopt_units(data.steps)
        if self.emission is None and self._kind:
            with evaluating(self), torch.no_grad():
                steps = self.emission_input(data.steps)
            self._adopt(_kinds.build_for(self._kind, self.n_states, steps, self._options))
            try:
                _fitting.search_start(self, data, self.n_init)
            except BaseException:
                self._adopt(None)
                raise
        elif isinstance(self.emission, Emission) and self.emission.fit_state() == "blank":
            _fitting.search_start(self, data, self.n_init)
        elif self.n_init is not None and not (self.history or self._kind):
            _fitting.require_searchable(self._emission())
            _fitting.search_start(self, data, self.n_init)
        else:
            _fitting.start_from(self, self._emission(), data, method)

    def _remember_start(self) -> None:
        """Copy the modules that no fit has changed yet, for `set_params` and scikit-learn."""
        for role in _ROLES:
            module, is_built_by_fit = getattr(self, role), role == "emission" and self._kind
            if role not in self._unfitted and module is not None and not is_built_by_fit:
                self._unfitted[role] = module if is_frozen(module) else copy.deepcopy(module)

    def save(self, path: PathLike) -> None:
        """Write the model to a safetensors file, atomically.

        Args:
            path: the file.
        """
        if self.emission is None:
            raise not_fitted("this HMM has no emission yet: call fit before you save it")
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
        is_default = not (self._transitions_given or self.transitions.reassigned_options())
        return {
            "n_states": self.n_states,
            "emission": self._kind or self.emission,
            "transitions": None if is_default else self.transitions,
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
            self.__dict__ = self._rebuilt(params).__dict__
        return self

    def _unfitted_copy(self, role: str) -> Any:
        present, start = getattr(self, role), self._unfitted.get(role)
        module = _estimator.unfitted_copy(present, start, was_fitted=bool(self.history))
        if role == "transitions":
            _estimator.copy_zeros(present, module)
        return module

    def _rebuilt(self, changes: dict[str, Any]) -> Self:
        """Build an unfitted model like this one. A change `role__option` goes to that module."""
        arguments = {
            name: self._unfitted_copy(name)
            if isinstance(value, nn.Module)
            else copy.deepcopy(value)
            for name, value in self.get_params().items()
            if name not in changes
        }
        if (n_states := changes.get("n_states", self.n_states)) != self.n_states:
            arguments = {k: _estimator.resized(value, n_states) for k, value in arguments.items()}
        model: Self = type(self)(**arguments | {k: v for k, v in changes.items() if "__" not in k})
        if "transitions" in arguments and arguments["transitions"] is None:
            dense = self._unfitted_copy("transitions")  # with any values that were assigned
            if dense.n_states == model.n_states:
                model.transitions, model._transitions_given = dense, False
            elif not dense.log_transition().isfinite().all():
                raise InputError("n_states cannot change, since transition has been given zeros")
        for key, value in changes.items():
            role, _, option = key.partition("__")
            if option and role == "emission" and model._kind:
                kept: dict[str, Any] = {"transitions": model.transitions}
                model = type(self)(**model.get_params() | {option: value} | kept)
            elif option:
                setattr(model, role, _estimator.changed_part(model, key, value))
        return model

    def __sklearn_clone__(self) -> Self:
        return self._rebuilt({})

    def __sklearn_is_fitted__(self) -> bool:
        return self.emission is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags("density_estimator", TargetTags(False), input_tags=InputTags(allow_nan=True))
