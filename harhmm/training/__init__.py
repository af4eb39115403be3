"""Fit an activity model. Only `stage` and `runner` import Lightning, which takes seconds."""
