"""A configuration becomes folds, runs and result files. Only this package runs Hydra."""

from ._job import run
from ._main import main as main
from ._overrides import compose
from ._sweep import SweepTable as SweepTable

__all__ = ["compose", "run"]
