"""Attributes such as `means`, which show a part's parameters in the form that users know."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from harhmm._errors import InputError
from harhmm._torch.tracing import is_transformed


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
