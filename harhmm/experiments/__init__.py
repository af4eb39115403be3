"""A configuration becomes folds, runs and result files. Only this package knows Hydra."""

__all__: list[str] = []
