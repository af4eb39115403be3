"""The back ends, which run the recursions. `run` calls the one that `selection` picks."""
