"""A configuration becomes folds, runs and result files. Only this package knows Hydra."""

from ._main import main as main

__all__: list[str] = []
