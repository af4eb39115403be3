"""The hidden Markov model: transitions and an emission."""

from collections.abc import Iterable
from typing import Any, Self

from torch import nn

from harhmm._files import PathLike
from harhmm.models import _fitting, _hmm_file
from harhmm.models._estimator import Estimator
from harhmm.models._paths import Paths


class HMM(Paths, Estimator):
    """Transitions and an emission, with hmmlearn's verbs.

    Data may be [time, feature] with optional `lengths` as in hmmlearn, a list of arrays of unequal
    length, or a padded [batch, time, feature] with `lengths`. Results come back in the same form,
    as NumPy arrays or tensors. NaN is a missing value. Labels count the activities of an
    `ActivityGraph`, or else the states; -1 is unknown.

    Args:
        n_states: the number of hidden states.
        emission: "gaussian", "mixture", "categorical", "poisson", "bernoulli", "student" or
            "autoregressive", which the first `fit` builds for the data; or a module that maps
            [batch, time, feature] to log scores [batch, time, state]. It also gets `lengths`, if
            its `forward` takes that.
        transitions: one of `harhmm.transitions`, or your own; by default `Dense`.
        projection: a module that each step's features pass before the emission.
        seed: for the start of a fit.
        n_init: how many starts compete in the first `fit`; by default 12, or fewer for a large
            model. 1 is a single k-means start. An emission that you pass as a module starts from
            its own values, unless this is given.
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

        Under EM a classifier, such as `Logistic` or `Hydrocarbon`, is fitted to the labels first. A
        part that the method cannot train is refused, unless `requires_grad_(False)` has frozen it.
        A `FitWarning` says if it did not converge, the likelihood fell, or the data is too little.

        Args:
            data, lengths, labels: as in `forward`. Gradients do not reach back into the data.
            weights: [batch]; a sequence of weight 2 counts as if it were there twice.
            method: "em", or "gradient" for Adam, which also trains a module of your own.
            max_iter: the most iterations, after the search for a start.
            tol: stop when the log-likelihood of a step changes by less; 0 runs all iterations.
            learning_rate: Adam's.

        Returns:
            The model itself.
        """
        sequences = self._read(data, lengths, labels).with_weights(weights)
        _fitting.fit(self, sequences, method, max_iter, tol, learning_rate)
        return self

    def save(self, path: PathLike) -> None:
        """Write the model to a safetensors file, atomically.

        Args:
            path: the file.
        """
        _hmm_file.save(self, path)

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
        model: Self = _hmm_file.load(cls, path, classes)
        return model
