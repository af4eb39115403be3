"""Explicit SIMD vectors for the Numba kernels: operations, elementary functions and memory."""
