"""A chain that starts in its own stationary distribution."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._devices import linear_algebra, to_float64
from harhmm._errors import InputError
from harhmm._logits import WithLogits
from harhmm.transitions._base import Transitions


class Stationary(WithLogits, Transitions):
    """A free transition matrix, whose stationary distribution is also the initial one.

    A single series says next to nothing about a free initial distribution, so economics and ecology
    often tie it in this way. EM then has no closed form, and takes a gradient M step.

    Args:
        n_states: the number of hidden states.

    Examples:
        >>> chain = Stationary(2)
        >>> chain.transition = [[0.9, 0.1], [0.3, 0.7]]
        >>> chain.log_initial().exp().detach()
        tensor([0.7500, 0.2500])
    """

    _ESTIMATES = ("transition",)
    transition_logits: nn.Parameter

    def __init__(self, n_states: int) -> None:
        super().__init__(n_states)
        self._add_logits("transition_logits", torch.zeros(n_states, n_states))

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; may be assigned. Fitting keeps a zero at zero."""
        return self._logits("transition_logits").softmax(1)

    @transition.setter
    def transition(self, value: Any) -> None:
        before = self._logits("transition_logits").detach()
        self._set_probabilities("transition_logits", "transition", value)
        if torch.linalg.matrix_rank(self._balance().detach().cpu(), rtol=1e-12) < self.n_states:
            self._set_logits("transition_logits", before)
            raise InputError("transition must have just one stationary distribution")

    def _balance(self) -> Tensor:
        """Return the matrix that maps the stationary distribution, and no other, to all ones."""
        matrix = to_float64(self._logits("transition_logits")).softmax(1)
        return (torch.eye(self.n_states).to(matrix) - matrix + 1).T

    def log_transition(self) -> Tensor:
        return self._logits("transition_logits").log_softmax(1)

    def log_initial(self) -> Tensor:
        balance = self._balance()
        shares = linear_algebra(torch.linalg.solve, balance, torch.ones_like(balance[0]))
        return shares.clamp(min=1e-30).log().to(self._dtype())

    def _begin(self, counts: Tensor) -> None:
        self._begin_logits("transition_logits", counts)

    def _reorder(self, order: Tensor) -> None:
        self._reorder_logits("transition_logits", order, 2)
