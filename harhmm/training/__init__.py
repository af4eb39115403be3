"""Fit an activity model. Only `_stage` and `_runner` import Lightning, which takes seconds."""

__all__: list[str] = []
