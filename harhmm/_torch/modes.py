"""Training mode and evaluation mode, which decide whether dropout and batch norm are at work."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


def is_trainable(part: nn.Module) -> bool:
    """Say whether a module has parameters that are not frozen."""
    return any(parameter.requires_grad and parameter.numel() for parameter in part.parameters())


def is_frozen(part: nn.Module) -> bool:
    """Say whether a module has parameters, and all of them are frozen."""
    return any(True for _ in part.parameters()) and not is_trainable(part)


def start_training(module: nn.Module) -> None:
    """Put a module into training mode. A frozen part that is in evaluation mode stays so."""
    frozen = [part for part in module.modules() if not part.training and is_frozen(part)]
    module.train()
    for part in frozen:
        part.eval()


def wake_parts(hmm: nn.Module) -> None:
    """Start training each part of a model that is in evaluation mode, as a loaded one is.

    A part that is in training mode already keeps the modes that its user has set within it.
    """
    hmm.training = True
    for part in hmm.children():
        if not part.training:
            start_training(part)


@contextmanager
def training(hmm: nn.Module) -> Iterator[None]:
    """Apply `wake_parts` for the block, and restore each part's mode after it."""
    asleep = [part for part in hmm.modules() if not part.training]
    wake_parts(hmm)
    try:
        yield
    finally:
        for part in asleep:
            part.training = False


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module into evaluation mode for the block, and restore each part's mode after it."""
    awake = [part for part in module.modules() if part.training]
    for part in awake:
        part.training = False
    try:
        yield
    finally:
        for part in awake:
            part.training = True


@contextmanager
def differentiable(module: nn.Module) -> Iterator[None]:
    """Let gradients pass through a module's recurrent layers, even in evaluation mode.

    cuDNN refuses such a backward pass, so it is turned off for the block where that would matter.
    """
    would_refuse = (
        torch.is_grad_enabled()
        and any(isinstance(part, nn.RNNBase) and not part.training for part in module.modules())
        and torch.backends.cudnn.enabled
    )
    if not would_refuse:
        yield
        return
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = True
