"""A configuration becomes folds, runs and result files. Only this package runs Hydra."""

from typing import TYPE_CHECKING, Any

from ._job import run
from ._main import main as main
from ._overrides import compose
from ._sweep import SweepTable as SweepTable

if TYPE_CHECKING:
    from ._check import check as check

__all__ = ["compose", "run"]


def __getattr__(name: str) -> Any:
    if name == "check":  # it needs Lightning, which takes seconds to import
        from ._check import check

        return check
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
