"""Operations that some devices, or torch's deterministic mode, do not have."""

from collections.abc import Callable

import torch
from torch import Tensor

# Apple's GPUs have no float64, and little linear algebra. They share their memory with the CPU.
_WITHOUT_FLOAT64 = {"mps"}


def lacks_float64(device: torch.device) -> bool:
    """Say whether exact inference and linear algebra must leave this device for the CPU."""
    return device.type in _WITHOUT_FLOAT64


def to_float64(tensor: Tensor) -> Tensor:
    """Convert to float64, or to float32 on a device that lacks it."""
    return tensor.float() if lacks_float64(tensor.device) else tensor.double()


def linear_algebra(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """Call a factorisation or a solver, on the CPU if the tensors' device may lack it."""
    if not lacks_float64(device := tensors[0].device):
        return function(*tensors)
    return function(*(tensor.cpu() for tensor in tensors)).to(device)


def column_medians(values: Tensor) -> Tensor:
    """Return the lower median of each column, without NaN. CUDA's own is not deterministic."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.nanmedian(0).values
    middle = ((~values.isnan()).sum(0, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort(0).values.gather(0, middle)[0]
