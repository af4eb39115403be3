"""Recursions over one sequence at a time, vectorised over its states. Start at `driver.py`."""
