"""A recipe is a list of stages, each of which is one `trainer.fit`.

The stages are imported when they are first used, since they need Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from harhmm.recipes._fingerprint import named_files as named_files

from ._initialization import initialize as initialize
from ._recipe import SPEC_KEYS as SPEC_KEYS
from ._recipe import Recipe as Recipe

if TYPE_CHECKING:
    from ._compile import check_unread_arguments as check_unread_arguments
    from ._compile import check_unread_keys as check_unread_keys
    from ._compile import member_names as member_names
    from ._compile import stages_of as stages_of
    from ._context import StageContext
    from ._network_stages import EncoderStage, NetworkStage
    from ._stages import BaumWelchStage, FreeMMIEStage, GradientStage, Stage
    from ._train import Trained as Trained
    from ._train import train as train

__all__ = [
    "BaumWelchStage",
    "EncoderStage",
    "FreeMMIEStage",
    "GradientStage",
    "NetworkStage",
    "Stage",
    "StageContext",
]

_HOMES = dict.fromkeys(__all__, "_stages") | {
    "EncoderStage": "_network_stages",
    "NetworkStage": "_network_stages",
    "StageContext": "_context",
    "Trained": "_train",
    "member_names": "_compile",
    "stages_of": "_compile",
    "train": "_train",
    "check_unread_arguments": "_compile",
    "check_unread_keys": "_compile",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
