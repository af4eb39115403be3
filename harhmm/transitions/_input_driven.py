"""Transitions that depend on inputs at each step."""

from typing import Any

import torch
from torch import Tensor, nn

from harhmm._errors import InputError, require_range
from harhmm._parts.parameters import WithLogits, estimate
from harhmm._torch.devices import dtype_of, to_float64
from harhmm.transitions._base import Transitions


class InputDriven(Transitions, WithLogits, rebuildable=True):
    """p(z_t = j | z_t-1 = i) = softmax over j of (logits[i, j] + network(inputs at t)[i, j]).

    The inputs are the last columns of the data, and the emission sees the others. The first fit
    standardises them by their mean and spread, unless the network is frozen, so that their units
    change nothing. Under EM it gets a gradient M step.

    Args:
        n_states: the number of hidden states.
        n_inputs: how many columns are inputs. A missing input counts as its mean.
        network: maps [step, input] to [step, from * to], or [step, from, to]; by default linear.
        shared: whether the emission sees the inputs too.

    Attributes:
        coefficients: [from, to, input], what one unit of an input adds to the log odds of a
            transition against staying.
        intercepts: [from, to], those log odds where every input is 0.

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
    origin: Tensor
    unit: Tensor
    _has_units = False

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
        self.register_buffer("origin", torch.zeros(n_inputs))
        self.register_buffer("unit", torch.ones(n_inputs))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A state without units takes its inputs as they are.
        state.setdefault(f"{prefix}origin", torch.zeros_like(self.origin))
        state.setdefault(f"{prefix}unit", torch.ones_like(self.unit))
        super()._load_from_state_dict(state, prefix, *rest)
        self._has_units = True

    def _linear(self) -> nn.Linear:
        if type(self.network) is not nn.Linear:
            raise InputError("only a linear network has coefficients and intercepts")
        return self.network

    @property
    def coefficients(self) -> Tensor:
        """[from, to, input]: what a unit of an input adds to a transition's log odds on staying."""
        slopes = (self._linear().weight / self.unit).view(self.n_states, self.n_states, -1)
        return estimate(slopes - slopes.diagonal().T[:, None], self._linear().weight)

    @property
    def intercepts(self) -> Tensor:
        """[from, to]: the log odds of a transition against staying, where every input is 0."""
        effects = self._linear()(-self.origin / self.unit).view_as(self.transition_logits)
        logits: Tensor = self.transition_logits + effects
        odds = (logits - logits.diagonal()[:, None]).masked_fill(self._forbidden(), -torch.inf)
        return estimate(odds, self.transition_logits)

    def _forbidden(self) -> Tensor:
        return self._logits("transition_logits") == -torch.inf

    def estimates(self) -> dict[str, Tensor]:
        names = ("coefficients", "intercepts") if type(self.network) is nn.Linear else ()
        return {name: getattr(self, name) for name in names}

    @torch.no_grad()
    def adopt_units(self, steps: Tensor) -> None:
        if self._has_units or not all(p.requires_grad for p in self.network.parameters()):
            return
        self.to(torch.promote_types(dtype_of(self), steps.dtype))
        inputs = to_float64(steps[:, -self.n_inputs :])
        self.origin.copy_(inputs.nanmean(0).nan_to_num(0.0))
        spread = (inputs - self.origin).square().nanmean(0).sqrt()
        self.unit.copy_(spread.where(spread > 0, 1))
        if type(linear := self.network) is nn.Linear:  # its weights keep their meaning
            self.transition_logits.add_((linear.weight @ self.origin).view(self.n_states, -1))
            linear.weight.mul_(self.unit)
        self._has_units = True

    def n_redundant_values(self) -> int:
        # These are a linear network's bias, and those of its weights that a row's sum of 1 fixes.
        if type(linear := self.network) is not nn.Linear or not linear.weight.requires_grad:
            return 0
        n_biases = sum(p.numel() for p in linear.parameters() if p.ndim == 1 and p.requires_grad)
        return (self.n_states + int(self._forbidden().sum())) * self.n_inputs + n_biases

    def reorder_states(self, order: Tensor) -> None:
        for parameter in self._linear().parameters():
            by_pair = parameter.data.unflatten(0, self.transition_logits.shape)
            parameter.data = by_pair[order][:, order].flatten(0, 1)
        self._reorder_logits("initial_logits", order, 1)
        self._reorder_logits("transition_logits", order, 2)

    def log_initial(self) -> Tensor:
        return self._logits("initial_logits").log_softmax(0)

    def log_transition(self) -> Tensor:
        raise InputError("these transitions depend on their inputs; call the module with the data")

    def observed(self, steps: Tensor) -> Tensor:
        if steps.shape[-1] < (self.n_inputs if self.shared else self.n_inputs + 1):
            raise InputError(f"expected the features and then {self.n_inputs} inputs in each step")
        return steps if self.shared else steps[..., : -self.n_inputs]

    def forward(self, steps: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if steps is None:
            return super().forward()
        inputs = (steps[..., -self.n_inputs :] - self.origin) / self.unit
        inputs = inputs.nan_to_num(0.0).to(self.initial_logits.dtype)
        effects = self.network(inputs).reshape(*inputs.shape[:-1], self.n_states, self.n_states)
        return (self._logits("transition_logits") + effects).log_softmax(-1), self.log_initial()
