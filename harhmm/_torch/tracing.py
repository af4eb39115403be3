"""Tell ordinary calls from those that torch records or transforms."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_PROXY = torch._C._TorchDispatchModeKey.PROXY  # noqa: SLF001
_FAKE = torch._C._TorchDispatchModeKey.FAKE  # noqa: SLF001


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
