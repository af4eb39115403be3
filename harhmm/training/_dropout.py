"""Dropout that depends on the window, and not on the process that holds it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

_MASKS = 8191


@lru_cache(8)
def _masks(width: int, share: float, number: int, device: torch.device) -> Tensor:
    kept = torch.rand(_MASKS, width, generator=torch.Generator().manual_seed(number)) >= share
    return kept.to(device)


def _dropped(draws: Tensor, number: int, layer: nn.Dropout, _: Any, values: Tensor) -> Tensor:
    if values.ndim != 2 or len(values) != len(draws) or layer.p == 1:
        return nn.functional.dropout(values, layer.p)
    kept = _masks(values.shape[1], layer.p, number, values.device).index_select(0, draws % _MASKS)
    return values * kept.view(torch.uint8).to(values.dtype).mul_(1 / (1 - layer.p))


@contextmanager
def dropout_by(draws: Tensor | None, model: nn.Module) -> Iterator[None]:
    """Within it, each `nn.Dropout` over rows [window, value] takes the masks that `draws` name."""
    layers = [own for own in model.modules() if type(own) is nn.Dropout and own.training]
    with ExitStack() as undo:
        for number, layer in enumerate(layers if draws is not None else ()):
            assert draws is not None
            undo.enter_context(layer.eval().register_forward_hook(partial(_dropped, draws, number)))
            undo.callback(layer.train)
        yield
