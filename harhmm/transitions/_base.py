"""What an HMM asks of its transitions."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from harhmm._errors import InputError, require_range
from harhmm._parts.part import Part
from harhmm._torch.devices import dtype_of


class Transitions(Part):
    """The base of all transitions. A subclass needs only `log_transition`.

    Under EM it gets a gradient M step, unless `update` has a closed form. One that depends on the
    data overrides `forward` instead.

    Args:
        n_states: the number of hidden states.

    Attributes:
        owner: [state], the label that each state stands for; by default the state itself.
        n_labels: how many labels there are.

    Examples:
        >>> import torch
        >>> class Ring(Transitions):
        ...     def log_transition(self):
        ...         return torch.eye(self.n_states).roll(1, 1).log()
        >>> Ring(3)()[0].exp()[0]
        tensor([0., 1., 0.])
    """

    owner: Tensor
    n_inputs = 0  # the last columns of the data, on which the transitions depend

    def __init__(self, n_states: int) -> None:
        super().__init__()
        require_range("n_states", n_states, 1)
        self.n_states = self.n_labels = n_states
        self.register_buffer("owner", torch.arange(n_states), persistent=False)

    def log_transition(self) -> Tensor:
        """Give the probability of each transition.

        Returns:
            [from, to] log probabilities.
        """
        raise NotImplementedError(f"{type(self).__name__} has no matrix that holds for all steps")

    def log_initial(self) -> Tensor:
        """Give the initial distribution, which is uniform by default.

        Returns:
            [state] log probabilities.
        """
        return torch.zeros_like(self.owner, dtype=dtype_of(self)).log_softmax(0)

    def forward(self, steps: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Give the chain for some data.

        Args:
            steps: [step, feature], the sequences end to end.

        Returns:
            The log transition, [from, to] or for the transition into each step [step, from, to];
            and the log initial distribution [state].
        """
        return self.log_transition(), self.log_initial()

    def observed(self, steps: Tensor) -> Tensor:
        """Leave out the columns that only drive the transitions.

        Args:
            steps: [step, feature].

        Returns:
            [step, feature], what the emission scores; by default everything.
        """
        return steps

    def membership(self) -> Tensor:
        """Say which states belong to which label.

        Returns:
            [state, label], 1 or 0.
        """
        return one_hot(self.owner, self.n_labels).to(dtype_of(self))

    def update(self, transition_counts: Tensor, start_counts: Tensor | None = None) -> None:
        """Take the M step of EM in closed form. Without this, `HMM.m_step` goes by gradient.

        Args:
            transition_counts: [from, to], the expected number of each transition.
            start_counts: [state], the expected number of sequences that begin in each state.
        """

    def initialize_from_counts(self, counts: Tensor) -> None:
        """Start from what multi-start EM has found, unless the user has set values.

        Args:
            counts: [from, to], the expected number of each transition. By default they are unused.
        """

    def adopt_units(self, steps: Tensor) -> None:
        """Before a fit, make any parameters that act on inputs relative to the data's spread.

        Args:
            steps: [step, feature]. By default nothing changes.
        """

    def over_states(self) -> "Transitions":
        """Give the transitions between the HMM's states, if these split each state into phases.

        Returns:
            By default the module itself.
        """
        return self

    def between_states(self) -> Tensor:
        """Give the probabilities that `HMM.transition` shows.

        Returns:
            [from, to], over the states and not over any phases.
        """
        return self.log_transition().exp()

    def repeats_paths(self) -> bool:
        """Say whether several paths through the phases can stand for one through the states.

        Returns:
            By default False. If True, `HMM.best_paths` refuses the model.
        """
        return False

    def reorder_states(self, order: Tensor) -> None:
        raise InputError(f"the states of {type(self).__name__} cannot be reordered")
