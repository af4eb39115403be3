"""Random numbers that are repeatable, however a batch is split among processes.

A training batch carries one seed for each step. Dropout and noise look their values up by those
seeds in fixed tables, so several processes compute the gradient that one would.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

_TABLE_ROWS = 8191
_STEP_SEEDS: ContextVar[Tensor | None] = ContextVar("step_seeds", default=None)


@contextmanager
def private_rng(seed: int | None = None) -> Iterator[None]:
    """Restore torch's CPU generator after the block, which may start from `seed`."""
    with torch.random.fork_rng([]):
        if seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


@lru_cache(1)
def _noise_table(width: int, device: torch.device) -> Tensor:
    return torch.randn(_TABLE_ROWS, width, generator=torch.Generator().manual_seed(0)).to(device)


@lru_cache(8)
def _mask_table(width: int, rate: float, layer: int, device: torch.device) -> Tensor:
    uniform = torch.rand(_TABLE_ROWS, width, generator=torch.Generator().manual_seed(layer))
    return (uniform >= rate).to(device, torch.uint8)


def normal_like(steps: Tensor) -> Tensor:
    """Draw standard normal noise [step, feature], by the steps' seeds if there are any."""
    seeds = None if torch.compiler.is_compiling() else _STEP_SEEDS.get()
    if seeds is None or len(seeds) != len(steps):
        return torch.randn_like(steps)
    return _noise_table(steps.shape[1], steps.device)[seeds]


def _dropout(seeds: Tensor, number: int, layer: nn.Dropout, _: Any, values: Tensor) -> Tensor:
    if values.ndim != 2 or len(values) != len(seeds) or layer.p == 1:
        return nn.functional.dropout(values, layer.p)
    kept = _mask_table(values.shape[1], layer.p, number, values.device).index_select(0, seeds)
    factors = kept.to(values.dtype).mul_(1 / (1 - layer.p))
    return values * factors if values.requires_grad else factors.mul_(values)


@contextmanager
def step_seeds(seeds: Tensor | None, model: nn.Module) -> Iterator[None]:
    """Make `normal_like`, and the model's `nn.Dropout` over [step, value], follow seeds [step]."""
    with ExitStack() as undo:
        if seeds is not None:
            seeds = seeds % _TABLE_ROWS
            undo.callback(_STEP_SEEDS.reset, _STEP_SEEDS.set(seeds))
            layers = [m for m in model.modules() if type(m) is nn.Dropout and m.training]
            for number, layer in enumerate(layers):
                hook = partial(_dropout, seeds, number)
                undo.enter_context(layer.eval().register_forward_hook(hook))
                undo.callback(layer.train)
        yield
