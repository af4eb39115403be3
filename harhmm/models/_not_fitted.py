"""The error of a model that has not been fitted."""

from sklearn.exceptions import NotFittedError

from harhmm._errors import InputError


class UnfittedError(InputError, NotFittedError):  # type: ignore[misc]
    """Code that is written for harhmm or for scikit-learn can catch it."""
