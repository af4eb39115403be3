"""A free transition matrix, with a free initial distribution or with its stationary one."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._parts.parameters import WithLogits, estimate
from harhmm._torch.devices import dtype_of, linear_algebra, to_float64
from harhmm.transitions._base import Transitions


class Dense(WithLogits, Transitions, rebuildable=True):
    """Any state may follow any other, unless its probability is set to zero. The default.

    Args:
        n_states: the number of hidden states.
        pseudocount: a Dirichlet prior; EM adds it to each allowed transition and start count.
        stickiness: added to the count of each self-transition, on top of that.

    Attributes:
        transition: [from, to] probabilities. It may be assigned, and fitting keeps a zero at zero.
        initial: [state] probabilities of the first state. It may be assigned.

    Examples:
        >>> chain = Dense(2)
        >>> chain.transition = [[0.9, 0.1], [0.0, 1.0]]
        >>> chain.log_transition()[1].tolist()
        [-inf, 0.0]
    """

    prior_options = ("pseudocount", "stickiness")
    estimate_names = ("initial", "transition")
    initial_logits: nn.Parameter
    transition_logits: nn.Parameter

    def __init__(self, n_states: int, pseudocount: float = 0.0, stickiness: float = 0.0) -> None:
        super().__init__(n_states)
        require_range("pseudocount", pseudocount, 0)
        require_range("stickiness", stickiness, 0)
        self.pseudocount, self.stickiness = pseudocount, stickiness
        self._add_logits("initial_logits", torch.zeros(n_states))
        self._add_logits("transition_logits", torch.zeros(n_states, n_states))

    @property
    def initial(self) -> Tensor:
        """[state] probabilities; may be assigned."""
        return estimate(self._logits("initial_logits").softmax(0), self.initial_logits)

    @initial.setter
    def initial(self, value: Any) -> None:
        self._set_probabilities("initial_logits", "initial", value)

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; may be assigned. Fitting keeps a zero at zero."""
        return estimate(self._logits("transition_logits").softmax(1), self.transition_logits)

    @transition.setter
    def transition(self, value: Any) -> None:
        self._set_probabilities("transition_logits", "transition", value)

    def log_initial(self) -> Tensor:
        return self._logits("initial_logits").log_softmax(0)

    def log_transition(self) -> Tensor:
        # In float32 a sticky row would miss a sum of 1 by as much as its other entries.
        logits = self._logits("transition_logits")
        return to_float64(logits).log_softmax(1).to(logits.dtype)

    def reorder_states(self, order: Tensor) -> None:
        self._reorder_logits("initial_logits", order, 1)
        self._reorder_logits("transition_logits", order, 2)

    @torch.no_grad()
    def update(self, transition_counts: Tensor, start_counts: Tensor | None = None) -> None:
        sticky = self.stickiness * torch.eye(self.n_states).to(transition_counts)
        self._set_from_counts("transition_logits", transition_counts + sticky)
        if start_counts is not None:
            self._set_from_counts("initial_logits", start_counts)

    def initialize_from_counts(self, counts: Tensor) -> None:
        self._begin_logits("transition_logits", counts)

    def _set_from_counts(self, name: str, counts: Tensor) -> None:
        old = self._logits(name)
        counts = (counts + self.pseudocount) * (old > -torch.inf)
        totals = counts.sum(-1, keepdim=True)
        # A count that underflowed must not forbid its transition permanently.
        logs = (counts / totals).clamp(min=1e-30).log().to(old)
        self._set_logits(name, logs.where((totals > 0) & (old > -torch.inf), old))


class Stationary(WithLogits, Transitions, rebuildable=True):
    """A free transition matrix, whose stationary distribution is also the initial one.

    A single series says next to nothing about a free initial distribution, so economics and ecology
    often tie it in this way. EM then has no closed form, and takes a gradient M step.

    Args:
        n_states: the number of hidden states.

    Attributes:
        transition: [from, to] probabilities. It may be assigned, and fitting keeps a zero at zero.

    Examples:
        >>> chain = Stationary(2)
        >>> chain.transition = [[0.9, 0.1], [0.3, 0.7]]
        >>> chain.log_initial().exp().detach()
        tensor([0.7500, 0.2500])
    """

    estimate_names = ("transition",)
    transition_logits: nn.Parameter

    def __init__(self, n_states: int) -> None:
        super().__init__(n_states)
        self._add_logits("transition_logits", torch.zeros(n_states, n_states))

    @property
    def transition(self) -> Tensor:
        """[from, to] probabilities; may be assigned. Fitting keeps a zero at zero."""
        return estimate(self._logits("transition_logits").softmax(1), self.transition_logits)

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
        return shares.clamp(min=1e-30).log().to(dtype_of(self))

    def initialize_from_counts(self, counts: Tensor) -> None:
        self._begin_logits("transition_logits", counts)

    def reorder_states(self, order: Tensor) -> None:
        self._reorder_logits("transition_logits", order, 2)
