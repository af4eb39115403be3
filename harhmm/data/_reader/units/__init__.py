"""Decide the kind and unit of each sensor, where the file leaves them open."""
