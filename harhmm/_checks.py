"""Checks of tensor values that do not stall an accelerator.

To branch on a value that lives on a GPU, the host must wait for all queued work. A training step
therefore assumes that its checks pass, and verifies them all at once at its end.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

_Result = TypeVar("_Result")
_PENDING: ContextVar[list[Tensor] | None] = ContextVar("pending_checks", default=None)


def holds(condition: Tensor) -> bool:
    """Return a scalar condition; within `with_deferred_checks`, assume it on an accelerator."""
    if condition.is_cpu or (pending := _PENDING.get()) is None:
        return bool(condition)
    pending.append(condition)
    return True


def with_deferred_checks(compute: Callable[[], _Result]) -> _Result:
    """Run `compute` with one synchronisation. If a check fails, run it again without deferring."""
    pending: list[Tensor] = []
    token = _PENDING.set(pending)
    try:
        result = compute()
    finally:
        _PENDING.reset(token)
    return result if not pending or torch.stack(pending).all() else compute()
