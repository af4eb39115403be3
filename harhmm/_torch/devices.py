"""What code may do with a tensor, given its device and whether torch is tracing it."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PROXY = torch._C._TorchDispatchModeKey.PROXY  # noqa: SLF001
_FAKE = torch._C._TorchDispatchModeKey.FAKE  # noqa: SLF001
# Apple's GPUs have no float64, and little linear algebra. They share their memory with the CPU.
_WITHOUT_FLOAT64 = {"mps"}
_Result = TypeVar("_Result")
_PENDING: ContextVar[list[Tensor] | None] = ContextVar("pending_checks", default=None)
CPU = torch.device("cpu")


def is_recorded() -> bool:
    """Whether `torch.compile`, `torch.export`, `make_fx` or `torch.jit.trace` is tracing."""
    return (
        torch.compiler.is_compiling()
        or torch._C._get_tracing_state() is not None  # noqa: SLF001
        or torch._C._get_dispatch_mode(_PROXY) is not None  # noqa: SLF001
        or torch._C._get_dispatch_mode(_FAKE) is not None  # noqa: SLF001
    )


def is_transformed(tensor: Tensor) -> bool:
    """Whether code must not read the tensor's values, or branch on them.

    That holds while it is recorded, and under `torch.func` or forward-mode differentiation.
    """
    return (
        is_recorded()
        or torch._C._are_functorch_transforms_active()  # noqa: SLF001
        or forward_ad._current_level >= 0  # noqa: SLF001
        or tensor.is_meta
    )


def lacks_float64(device: torch.device) -> bool:
    """Say whether exact inference and linear algebra must leave this device for the CPU."""
    return device.type in _WITHOUT_FLOAT64


def dtype_of(module: torch.nn.Module) -> torch.dtype:
    """Return the dtype of a module's first parameter, or torch's default if it has none."""
    return next(module.parameters(), torch.empty(0)).dtype


def to_float64(tensor: Tensor) -> Tensor:
    """Convert to float64, or to float32 on a device that lacks it."""
    return tensor.float() if lacks_float64(tensor.device) else tensor.double()


def linear_algebra(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call a factorisation or a solver, on the CPU if the tensors' device may lack it."""
    if not lacks_float64(device := tensors[0].device):
        return function(*tensors)
    return function(*(tensor.cpu() for tensor in tensors)).to(device)


def may_hold_nan(tensor: Tensor) -> bool:
    """Rule out NaN by one sum on the CPU, which is several times quicker than replacing it."""
    return not tensor.is_cpu or is_transformed(tensor) or bool(tensor.detach().sum().isnan())


def column_medians(values: Tensor) -> Tensor:
    """Return the lower median of each column, without NaN. CUDA's own is not deterministic."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(0).values
    middle = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(0).values.gather(0, middle)[0]


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to a device. Unlike a plain `to`, that does not wait for the queued work."""
    if not tensor.is_cpu or device.type == "cpu" or lacks_float64(device):
        return tensor.to(device)
    if device.type == "cuda" and not is_transformed(tensor) and not tensor.requires_grad:
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)


def memory_of(device: torch.device) -> int:
    """Return an accelerator's memory in bytes, or 8 GiB for a kind that does not say."""
    is_cuda = device.type == "cuda"
    return int(torch.cuda.get_device_properties(device).total_memory) if is_cuda else 1 << 33


def synchronize(device: torch.device) -> None:
    """Wait for a device's queued work, before a clock is read."""
    if device.type in ("cuda", "mps"):
        torch.accelerator.synchronize(device)


def _all_true(conditions: Sequence[Tensor]) -> bool:
    if conditions[0].is_cpu:
        return all(condition.all() for condition in conditions)
    return bool(torch.cat([condition.reshape(-1) for condition in conditions]).all())


def holds(*conditions: Tensor) -> bool:
    """Say whether all elements are true; within `with_deferred_checks`, assume so on a GPU."""
    if conditions[0].is_cpu or (pending := _PENDING.get()) is None:
        return _all_true(conditions)
    pending += conditions
    return True


def with_deferred_checks(compute: Callable[[], _Result]) -> _Result:
    """Run `compute` with one synchronisation. If a check fails, run it again without deferring.

    To branch on a value that lives on a GPU, the host must wait for all queued work. A training
    step therefore assumes that its checks pass, and verifies them all at once at its end.
    """
    pending: list[Tensor] = []
    token = _PENDING.set(pending)
    try:
        result = compute()
    finally:
        _PENDING.reset(token)
    return result if not pending or _all_true(pending) else compute()
