"""The CPU back end: Numba kernels with the states in vector lanes."""
