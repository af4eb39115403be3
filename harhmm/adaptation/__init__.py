"""Fit a general model to one wearer. Every function leaves the model that it is given untouched."""

__all__: list[str] = []
