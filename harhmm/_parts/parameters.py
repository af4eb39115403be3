"""Parameters as users know them, such as means and probabilities, and as they train."""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._parts.part import Part
from harhmm._torch.devices import is_transformed


def estimate(values: Tensor, *sources: Tensor) -> Tensor:
    """Make `values.requires_grad_()` freeze or unfreeze the parameters that the values come from.

    They stay a plain tensor, since `nn.Parameter` would refuse a subclass.
    """
    if not is_transformed(values):
        parameters = [source for source in sources if isinstance(source, nn.Parameter)]
        vars(values)["requires_grad_"] = partial(_set_trainable, values.detach(), parameters)
        vars(values)["__getstate__"] = dict  # a pickle holds the values alone
    return values


def _set_trainable(
    values: Tensor, parameters: list[nn.Parameter], requires_grad: bool = True
) -> Tensor:
    if requires_grad and not parameters:
        raise InputError("these values are fixed: no parameter stands behind them")
    for parameter in parameters:
        parameter.requires_grad_(requires_grad)
    return values


def checked_values(name: str, value: Any, like: Tensor) -> Tensor:
    """Convert to the dtype and device of `like`; it must be finite, and of that shape."""
    given = value if isinstance(value, Tensor) else np.array(value, float)
    tensor = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
    if tensor.shape != like.shape or not tensor.isfinite().all():
        raise InputError(f"{name} must be finite, and of shape {list(like.shape)}")
    return tensor


def checked_probabilities(name: str, value: Any, like: Tensor) -> Tensor:
    """Convert to the dtype and device of `like`; its last axis must hold distributions."""
    given = value if isinstance(value, Tensor) else np.array(value)
    tensor = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
    if (
        tensor.shape != like.shape
        or (tensor < 0).any()
        or not ((tensor.sum(-1) - 1).abs() < 1e-4).all()
    ):
        raise InputError(f"{name} must be of shape {list(like.shape)}, with rows that sum to 1")
    return tensor


class WithLogits(Part):
    """Keeps a zero probability as a mask beside a finite logit.

    A parameter of -inf would turn NaN under weight decay or a prior. The `state_dict` has the -inf.
    """

    def _add_logits(self, name: str, logits: Tensor) -> None:
        self.register_parameter(name, nn.Parameter(logits))
        self.register_buffer(f"_zero_{name}", torch.zeros_like(logits).bool(), persistent=False)

    def n_free_values(self, name: str) -> int:
        if name not in self._logit_names():
            return super().n_free_values(name)
        return int(((~getattr(self, f"_zero_{name}")).sum(-1) - 1).sum())

    def copy_zeros(self, other: Self) -> None:
        saved = other.state_dict()
        for name in self._logit_names():
            logits = getattr(self, name)
            self._set_logits(
                name, logits.masked_fill(saved[name].isneginf().to(logits.device), -torch.inf)
            )

    def _logit_names(self) -> list[str]:
        return [name for name in self._parameters if f"_zero_{name}" in self._buffers]

    def _logits(self, name: str) -> Tensor:
        """The named logits, with -inf where the probability is zero."""
        logits: Tensor = getattr(self, name)
        return logits.masked_fill(getattr(self, f"_zero_{name}"), -torch.inf)

    def _begin_logits(self, name: str, counts: Tensor) -> None:
        """Initialise from counts [from, to], unless the user has set or frozen the logits."""
        if getattr(self, name).requires_grad and not self._logits(name).any():
            # EM is slow to revive a transition that the search's sample did not show.
            rows = (counts + 1e-9) / (counts + 1e-9).sum(1, keepdim=True)
            self._set_logits(name, (0.8 * rows + 0.2 / len(rows)).log())

    def _reorder_logits(self, name: str, order: Tensor, axes: int) -> None:
        """Permute the states along the first axis, or the first two."""
        logits = self._logits(name)[order]
        self._set_logits(name, logits if axes == 1 else logits[:, order])

    def _set_logits(self, name: str, logits: Tensor) -> None:
        zero = logits == -torch.inf
        getattr(self, name).data.copy_(logits.detach().masked_fill(zero, 0))
        getattr(self, f"_zero_{name}").copy_(zero)

    def _set_probabilities(self, name: str, public_name: str, value: Any) -> None:
        self._set_logits(name, checked_probabilities(public_name, value, getattr(self, name)).log())

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        for name in () if keep_vars else self._logit_names():
            if getattr(self, f"_zero_{name}").any():
                state[prefix + name] = self._logits(name).detach()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, *rest)
        for name in self._logit_names():
            if prefix + name in state:
                self._set_logits(name, getattr(self, name).detach().clone())
