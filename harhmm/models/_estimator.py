"""What scikit-learn asks of an estimator, for `clone`, `Pipeline` and `GridSearchCV`."""

import copy
from typing import Any, Self

from harhmm.models._core import Core


class Estimator(Core):
    """The methods of `HMM` that scikit-learn calls."""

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
            "transitions": self.transitions if self._own_transitions else None,
            "projection": self.projection,
            "seed": self.seed,
            "n_init": self.n_init,
            **self._options,
        }

    def set_params(self, **params: Any) -> Self:
        """Build the model anew, with other arguments. What it built and fitted itself is lost.

        Args:
            params: arguments of the constructor.

        Returns:
            The model itself.
        """
        if params:
            self.__dict__ = type(self)(**self.get_params() | params).__dict__
        return self

    def __sklearn_clone__(self) -> Self:
        return type(self)(**copy.deepcopy(self.get_params()))

    def __sklearn_is_fitted__(self) -> bool:
        return self.emission is not None

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags("density_estimator", TargetTags(False), input_tags=InputTags(allow_nan=True))
