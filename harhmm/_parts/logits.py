"""Probabilities that train as logits, and may be exactly zero."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from harhmm._parts.estimates import checked_probabilities
from harhmm._parts.part import Part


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
