"""The back ends, which run the recursions. `run` selects one, and calls it."""
