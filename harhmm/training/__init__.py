"""LightningModules that train an `HMM`: by gradient, and by Baum-Welch.

They are imported when they are first used, since Lightning takes seconds.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harhmm.training._modules import BaumWelchModule, HMMModule

__all__ = ["BaumWelchModule", "HMMModule"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module("harhmm.training._modules"), name)
    raise AttributeError(f"module 'harhmm.training' has no attribute {name!r}")
