"""Transitions that depend on inputs at each step."""

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._logits import WithLogits
from harhmm.transitions._base import Transitions


class InputDriven(Transitions, WithLogits):
    """p(z_t = j | z_t-1 = i) = softmax over j of (logits[i, j] + network(inputs at t)[i, j]).

    The inputs are the last columns of the data, and the emission sees the others. It trains by
    gradient.

    Args:
        n_states: the number of hidden states.
        n_inputs: how many columns are inputs. A missing input counts as 0.
        network: maps [step, input] to [step, from * to], or [step, from, to]; by default linear.
        shared: whether the emission sees the inputs too.

    Examples:
        >>> import torch
        >>> from harhmm import HMM
        >>> from harhmm.emissions import Gaussian
        >>> hmm = HMM(2, Gaussian(2, 3), transitions=InputDriven(2, n_inputs=1))
        >>> hmm(torch.randn(5, 40, 3 + 1)).shape
        torch.Size([5])
    """

    initial_logits: nn.Parameter
    transition_logits: nn.Parameter

    def __init__(
        self, n_states: int, n_inputs: int, network: nn.Module | None = None, shared: bool = False
    ) -> None:
        super().__init__(n_states)
        require_range("n_inputs", n_inputs, 1)
        self.n_inputs, self.shared = n_inputs, shared
        self._add_logits("initial_logits", torch.zeros(n_states))
        self._add_logits("transition_logits", 2 * torch.eye(n_states))
        if network is None:
            network = nn.Linear(n_inputs, n_states**2, bias=False)
            nn.init.zeros_(network.weight)
        self.network = network

    def log_initial(self) -> Tensor:
        return self._logits("initial_logits").log_softmax(0)

    def log_transition(self) -> Tensor:
        raise InputError("these transitions depend on their inputs; call the module with the data")

    def observed(self, steps: Tensor) -> Tensor:
        if steps.shape[-1] < self.n_inputs + (not self.shared):
            raise InputError(f"expected the features and then {self.n_inputs} inputs in each step")
        return steps if self.shared else steps[..., : -self.n_inputs]

    def forward(self, steps: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if steps is None:
            return super().forward()
        inputs = steps[..., -self.n_inputs :].nan_to_num(0.0).to(self.initial_logits.dtype)
        effects = self.network(inputs).reshape(*inputs.shape[:-1], self.n_states, self.n_states)
        return (self._logits("transition_logits") + effects).log_softmax(-1), self.log_initial()
